"""Summaries of magnitudes that may span many orders: the geometric mean and the least."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, like
from jaxpd._core.reductions import reduced

ABOVE_ALL = 4096
"""More than any float's binary exponent."""
TINY, DUST = 1e-9, 30
"""Tiny entries that lie this many binary digits below the others are zeros that rounding spoilt."""


class Spread(NamedTuple):
    """The count of an array's nonzero entries, and the sum and the least of their log₂."""

    entries: Array
    exponents: Array
    below_all: Array

    @classmethod
    def of(cls, arrays: Sequence[tuple[Array, Numeric]]) -> list["Spread"]:
        """For each pair of values and weights, that of √weights·|values|."""
        sums, maxima = [], []
        for values, weights in arrays:
            # XLA would take seconds to reduce a large constant, such as an indicator's subgradient.
            sizes = jnp.abs(values)
            counts = sizes > jax.lax.optimization_barrier(jnp.zeros((), values.dtype))
            exponents = _log2(sizes, like(weights, values))
            kinds = [kind.astype(values.dtype) for kind in (counts, counts & (sizes < TINY))]
            sums.append([(kind, kind * exponents) for kind in kinds])
            maxima.append(kinds[0] * (ABOVE_ALL - exponents))
        found = zip(*reduced(sums, maxima), strict=True)
        return [cls(*_without_dust(*every, *tiny), most) for (every, tiny), most in found]

    @property
    def mean(self) -> Array:
        """Of the exponents. Like `least`, it is infinite if there is no entry."""
        return jnp.where(self.entries > 0, self.exponents / jnp.maximum(self.entries, 1), jnp.inf)

    @property
    def least(self) -> Array:
        return jnp.where(self.entries > 0, ABOVE_ALL - self.below_all, jnp.inf)


def geometric_mean(spreads: Sequence[Spread]) -> Array:
    """It is 1 if there is no entry."""
    count = functools.reduce(jnp.add, (spread.entries for spread in spreads))
    exponents = functools.reduce(jnp.add, (spread.exponents for spread in spreads))
    return jnp.exp2(exponents / jnp.maximum(count, 1))


def _without_dust(count: Array, total: Array, tiny: Array, of_tiny: Array) -> tuple[Array, Array]:
    rest, of_rest = count - tiny, total - of_tiny
    is_dust = (of_rest - DUST * rest) * tiny > of_tiny * rest  # the two means, with no division
    return jax.lax.select(is_dust, rest, count), jax.lax.select(is_dust, of_rest, total)


def _log2(sizes: Array, weights: Array) -> Array:
    """Of √weights·sizes, to within 0.13, off the bits. A logarithm is far slower to compile."""
    info = jnp.finfo(sizes.dtype)
    whole, half = (
        jax.lax.bitcast_convert_type(a, f"int{info.bits}").astype(a.dtype) for a in (sizes, weights)
    )
    return (whole + half / 2) * 2.0**-info.nmant - 1.5 * (info.maxexp - 1)
