"""The threshold behind the simplex, the 1-norm ball and the ∞-norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import reductions
from jaxpd._core.arrays import with_value

MOST_PAIRED = 128
"""For so many entries, comparing all pairs in one kernel is quicker than a sort."""


def excess_over_level(values: Array, total: Array) -> tuple[Array, Array, Array]:
    """For the level at which Σ max(values − level, 0) = total: (those terms, level, who counts)."""
    # Measured from the top, the entries that count are no larger than the total.
    top = jax.lax.stop_gradient(jnp.max(values))
    values = values - top
    first = jnp.arange(values.size).reshape(values.shape) == jnp.argmax(values)
    above = jnp.where(total > 0, _are_above(jax.lax.stop_gradient(values), total), first)
    count = jnp.sum(above, dtype=values.dtype)
    level = (jnp.sum(jnp.where(above, values, 0)) - total) / count
    excess = jnp.where(above, values - level, 0 * level)
    # Many small terms each inherit the level's rounding, which a second pass takes out.
    mended = jnp.where(above, jnp.maximum(excess - (jnp.sum(excess) - total) / count, 0), 0)
    return with_value(excess, mended), top + level, above


def _are_above(values: Array, total: Array) -> Array:
    """An entry is above the level if the larger ones exceed it by less than the total."""
    flat = values.ravel()
    if flat.size <= MOST_PAIRED:
        excess = reductions.total(jnp.maximum(flat[:, None] - flat[None, :], 0), axis=0)
        return excess.reshape(values.shape) < total
    ranked, counts = -jnp.sort(-flat), jnp.arange(1, flat.size + 1, dtype=flat.dtype)
    last = jnp.sum(ranked * counts > jnp.cumsum(ranked) - total) - 1
    return values >= ranked[jnp.maximum(last, 0)]


def signs_of(v: Array) -> Array:
    """±1, never zero, so that signs·v is |v| with a derivative that can be undone."""
    return jnp.where(v < 0, -1, jnp.ones_like(v))


def onto_l1_ball(v: Array, radius: Array) -> Array:
    signs = signs_of(v)
    inside = (jnp.sum(signs * v) <= radius) & (radius > 0)
    excess, _, _ = excess_over_level(signs * v, jnp.where(jnp.isinf(radius), 1, radius))
    return jnp.where(inside, v, signs * excess)
