"""The conjugate's prox and value, from nothing but a function's own prox and value."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import dot, eps, select


def prox_by_moreau(prox: Callable[[Array, Array], Array], v: Array, step: Array) -> Array:
    """Moreau's identity. A step of zero is taken as one too small to matter."""
    step = jnp.where(step == 0, max(eps(v) ** 2, 2.0**-36 if eps(v) > 1e-10 else 0), step)
    return v - step * prox(v / step, 1 / step)


def value_by_ascent(value: Callable[[Array], Array], prox_near: Callable, y: Array) -> Array:
    """sup of ⟨y, x⟩ − f(x), by proximal steps that grow through every scale."""

    def ascend(carry: tuple, step: Array) -> tuple[tuple, None]:
        x, best = carry
        moved = x + prox_near(x, y, jnp.zeros_like(y), step)
        x = jnp.where(jnp.isfinite(moved).all(), moved, x)
        # Far out along a flat direction, an apparent gain is only rounding.
        bound = dot(y, x) - value(x) - eps(y) ** 0.75 * jnp.sum(jnp.abs(y * x))
        return (x, select(bound > best[0], (bound, x), best)), None

    start = jnp.zeros_like(y)
    steps = 16.0 ** jnp.arange(-10, 16, dtype=y.dtype)
    (_, (_, x)), _ = jax.lax.scan(ascend, (start, (jnp.asarray(-jnp.inf, y.dtype), start)), steps)
    x = jax.lax.stop_gradient(x)
    return dot(y, x) - value(x)
