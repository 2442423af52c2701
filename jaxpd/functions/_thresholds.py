"""The sort behind the simplex, the 1-norm ball and the ∞-norm."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import with_value


def excess_over_level(values: Array, total: Array) -> tuple[Array, Array, Array]:
    """For the level at which Σ max(values − level, 0) = total: (those terms, level, who counts)."""
    # Measured from the top, the entries that count are no larger than the total.
    top = jax.lax.stop_gradient(jnp.max(values))
    values = values - top
    ranked = -jnp.sort(-jax.lax.stop_gradient(values).ravel())
    counts = jnp.arange(1, values.size + 1, dtype=values.dtype)
    last = jnp.sum(ranked * counts > jnp.cumsum(ranked) - total) - 1
    first = jnp.arange(values.size).reshape(values.shape) == jnp.argmax(values)
    above = jnp.where(total > 0, values >= ranked[jnp.maximum(last, 0)], first)
    count = jnp.sum(above, dtype=values.dtype)
    level = (jnp.sum(jnp.where(above, values, 0)) - total) / count
    excess = jnp.where(above, values - level, 0 * level)
    # Many small terms each inherit the level's rounding, which a second pass takes out.
    mended = jnp.where(above, jnp.maximum(excess - (jnp.sum(excess) - total) / count, 0), 0)
    return with_value(excess, mended), top + level, above


def signs_of(v: Array) -> Array:
    """±1, never zero, so that signs·v is |v| with a derivative that can be undone."""
    return jnp.where(v < 0, -1, jnp.ones_like(v))


def onto_l1_ball(v: Array, radius: Array) -> Array:
    signs = signs_of(v)
    inside = (jnp.sum(signs * v) <= radius) & (radius > 0)
    excess, _, _ = excess_over_level(signs * v, jnp.where(jnp.isinf(radius), 1, radius))
    return jnp.where(inside, v, signs * excess)
