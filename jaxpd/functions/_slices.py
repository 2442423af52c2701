"""The sum of one function over the slices of an array, such as a simplex for each row."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.node import static
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._groups import Along
from jaxpd.functions._structure import Structured, Traits


class Slicewise(ArrayFunction):
    """Σ function(slice), over the slices that run along `axes`. Each is seen as a vector."""

    function: Structured
    axes: tuple[int, ...] = static()

    jacobian = "blocks"

    @property
    def traits(self) -> Traits:
        return self.function.traits

    def _each(self, method: Callable[..., Any], *arrays: Array) -> Any:
        def as_rows(x: Array) -> Array:
            length = math.prod(x.shape[axis] for axis in self.axes)
            return jnp.moveaxis(x, self.axes, range(-len(self.axes), 0)).reshape(-1, length)

        rows = [as_rows(a) if a.ndim else a for a in arrays]
        return jax.vmap(method, [0 if a.ndim else None for a in arrays])(*rows)

    def _laid_out(self, rows: Array, x: Array) -> Array:
        """The inverse of taking x's slices as rows."""
        others = [n for axis, n in enumerate(x.shape) if axis not in self.axes]
        moved = rows.reshape(*others, *(x.shape[axis] for axis in self.axes))
        return jnp.moveaxis(moved, range(-len(self.axes), 0), self.axes)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._each(self.function, x))

    def value_on_domain(self, x: Array) -> Array:
        return jnp.sum(self._each(self.function.value_on_domain, x))

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._laid_out(self._each(self.function.prox_in_metric, v, step), v)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._laid_out(self._each(self.function.conjugate_prox, v, step), v)

    def conjugate_value(self, y: Array) -> Array:
        return jnp.sum(self._each(self.function.conjugate_value, y))

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        rows = self._each(self.function.prox_diagonal, v, image, step)
        return None if rows is None else self._laid_out(rows, v)

    def block_labels(self, x: Array) -> np.ndarray:
        return Along(self.axes).block_labels(x)

    def shared_steps(self, weights: Array) -> Array:
        return Along(self.axes).equalised(weights)

    def typical_point(self, x: Array) -> Array:
        return self._laid_out(self._each(self.function.typical_point, x), x)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        values, rows = self._each(self.function.domain_support, v)
        return jnp.sum(values), self._laid_out(rows, v)

    def smoothed(self, mu: Array) -> Structured:
        return self._replace(function=self.function.smoothed(mu))
