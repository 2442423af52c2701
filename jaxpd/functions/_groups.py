"""Ways to divide a variable's entries into groups. Each gives results entry by entry."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import sqrt
from jaxpd._core.node import Node, static

_LONGEST_UNROLLED = 4


class Grouping(Node):
    def sums(self, x: Array) -> Array:
        """One sum per group."""
        raise NotImplementedError

    def spread(self, values: Array, x: Array) -> Array:
        """One value per group, repeated over the group's entries."""
        raise NotImplementedError

    def norms(self, x: Array) -> Array:
        return sqrt(self.sums(x * x))

    def own_sum(self, x: Array) -> Array:
        """For each entry, the sum of its group."""
        return self.spread(self.sums(x), x)

    def own_norm(self, x: Array) -> Array:
        return self.spread(self.norms(x), x)

    def equalised(self, weights: Array) -> Array:
        """The geometric mean of each group."""
        return jnp.exp(self.own_sum(jnp.log(weights)) / self.own_sum(jnp.ones_like(weights)))


class Along(Grouping):
    """Groups that run along these axes. `None` makes one group of everything."""

    axes: tuple[int, ...] | None = static(default=None)

    def _of(self, x: Array) -> list[int]:
        return list(range(x.ndim)) if self.axes is None else sorted(a % x.ndim for a in self.axes)

    def sums(self, x: Array) -> Array:
        for axis in reversed(self._of(x)):
            if 0 < x.shape[axis] <= _LONGEST_UNROLLED:
                # A sum of slices fuses with its neighbours; a reduction does not.
                parts = [jax.lax.index_in_dim(x, i, axis, False) for i in range(x.shape[axis])]
                x = functools.reduce(operator.add, parts)
            else:
                x = jnp.sum(x, axis)
        return x

    def spread(self, values: Array, x: Array) -> Array:
        return jnp.broadcast_to(jnp.expand_dims(values, self._of(x)), x.shape)

    def block_labels(self, x: Array) -> np.ndarray:
        shape = [1 if axis in self._of(x) else length for axis, length in enumerate(x.shape)]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), x.shape)


class Labelled(Grouping):
    """Groups given by a label from 0 to count − 1 for each entry."""

    labels: Array
    count: int = static()

    def sums(self, x: Array) -> Array:
        return jax.ops.segment_sum(x.ravel(), self.labels.ravel(), self.count)

    def spread(self, values: Array, x: Array) -> Array:
        return values[self.labels]
