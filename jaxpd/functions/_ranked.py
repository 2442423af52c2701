"""Weighted sums of sorted entries, whose prox is an isotonic regression.

See Bogdan, van den Berg, Sabatti, Su and Candès, "SLOPE: adaptive variable selection via convex
optimization" (2015).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, as_float, divide, dot
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._fields import check
from jaxpd.functions._structure import Structured, Traits
from jaxpd.functions._thresholds import signs_of


class _Ranked(ArrayFunction):
    """The support function of a bounded set, so its conjugate is that set."""

    def _weights(self, x: Array) -> Array:
        """A vector that does not increase, with an entry for each of x's."""
        raise NotImplementedError

    def _weighted_sum(self, x: Array) -> Array:
        return dot(self._weights(x), x.ravel()[_order(x)])

    def _pooled(self, v: Array, step: Array) -> Array:
        """The prox of `_weighted_sum`."""
        order = _order(v)
        fit = _nonincreasing_fit(v.ravel()[order] - step * self._weights(v))
        return jnp.zeros_like(fit).at[order].set(fit, unique_indices=True).reshape(v.shape)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self._value(d), d

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        # The second pass takes out rounding of the size of v, which may dwarf the set.
        one = jnp.ones((), v.dtype)
        return jax.lax.fori_loop(0, 2, lambda _, u: u - self._prox(u, one), v)

    def conjugate_value(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)


class SortedL1(_Ranked):
    """Σ weightsᵢ·(the i-th largest of |x|), the penalty of SLOPE and OSCAR.

    Args:
        weights: One for each entry of x. They must not increase, nor be negative.
    """

    weights: Numeric

    _nonnegative = ("weights",)
    jacobian = "blocks"
    traits = Traits(finite=True, bounded_below=True)

    def __post_init__(self) -> None:
        assign(self, weights=as_float(self.weights, self._label("weights")))
        if self.weights.ndim != 1:
            raise ValueError(
                f"{self._label('weights')} must be a vector, but have shape {self.weights.shape}."
            )
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        rises = self.weights[1:] > self.weights[:-1]
        return {
            "weights must not increase": rises,
            **super().broken_rules(),
        }

    def for_layout(self, layout: Layout) -> Structured:
        if self.weights.size != layout.size:
            raise ValueError(f"SortedL1 has {self.weights.size} weights")
        return self

    def _weights(self, x: Array) -> Array:
        return jnp.asarray(self.weights, x.dtype)

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(jnp.sign(x) * x)

    def _prox(self, v: Array, step: Array) -> Array:
        signs = signs_of(v)
        sizes = self._pooled(signs * v, step)
        return jnp.where(sizes < 0, 0, signs * sizes)


class SumLargest(_Ranked):
    """The sum of the k largest entries of x, with their signs.

    Args:
        k: From 0 to the number of entries. A fraction counts that share of the next entry.
    """

    k: Numeric
    _size: int | None = static(default=None, init=False)

    _scalars = ("k",)
    _nonnegative = ("k",)
    jacobian = "low_rank"
    traits = Traits(finite=True)

    def broken_rules(self) -> dict[str, Any]:
        rules = super().broken_rules()
        if self._size is not None:
            rules[f"k must not exceed the {self._size} entries"] = self.k > self._size
        return rules

    def for_layout(self, layout: Layout) -> Structured:
        check(packed := self._replace(_size=layout.size))
        return packed

    def _weights(self, x: Array) -> Array:
        k = jnp.asarray(self.k, x.dtype)
        left = k - jnp.arange(x.size, dtype=x.dtype)
        return jnp.where(k > x.size, jnp.nan, jnp.where(left > 1, 1, jnp.where(left > 0, left, 0)))

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(x)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._pooled(v, step)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        """Only the entries that tie with the k-th largest move together."""
        place = jnp.maximum(jnp.count_nonzero(self._weights(v)) - 1, 0)
        return (image != image.ravel()[_order(image)[place]]).astype(v.dtype)


def _order(x: Array) -> Array:
    return jnp.argsort(-jax.lax.stop_gradient(x).ravel())


def _nonincreasing_fit(y: Array) -> Array:
    """The nearest vector that does not increase: the slopes of the concave hull of y's sums.

    Pooling adjacent violators is sequential. Here every block splits at once, at the point that is
    highest above its chord, as in Quickhull. That takes about log n rounds, and batches well.
    """
    held, places = jax.lax.stop_gradient(y), jnp.arange(y.size)

    def means(values: Array, first: Array) -> Array:
        """The mean of each entry's block, which is named by its first place."""
        pairs = jnp.stack([values, jnp.ones_like(values)], axis=1)
        sums = jax.ops.segment_sum(pairs, first, y.size, indices_are_sorted=True)[first]
        return divide(sums[:, 0], sums[:, 1])

    def split(state: tuple) -> tuple:
        first, _ = state
        excess = held - means(held, first)
        before = jnp.cumsum(excess) - excess
        height = jnp.where(falls, before - before[first], 0)
        peak = jax.ops.segment_max(height, first, y.size, indices_are_sorted=True)[first]
        starts = (height > 0) & (height == peak)
        return jax.lax.cummax(jnp.where(starts, places, first)), starts.any()

    # The hull can bend only where y falls. Elsewhere a height would be mere rounding.
    falls = held < jnp.roll(held, 1)
    start = jnp.zeros_like(places), jnp.asarray(True)
    return means(y, jax.lax.while_loop(lambda state: state[1], split, start)[0])
