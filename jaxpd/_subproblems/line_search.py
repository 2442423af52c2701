"""A line search on the directional derivative, which needs proxes but no matrix product."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like

MAX_TRIALS = 30
TOO_SHORT, TOO_LONG = 0.2, 0.1
"""The shares of the first slope that may remain, downhill and uphill."""
LEAP = 16
"""The factor between two trials while one end of the bracket is unknown."""
BISECT_EVERY = 5
"""One trial in so many ignores Newton's guess, which can creep."""


def find_step(derivatives: Callable[[Array], tuple[Array, Array, Array]], wanted: Array) -> Array:
    """A step near the minimum of a convex function of it.

    `derivatives` gives the first at zero, and the first and second at a step. The result is zero if
    there is no descent, or if `wanted` is 0 and not 1.
    """

    def narrow(bracket: Array) -> Array:
        trials, t, low, high = jnp.unstack(bracket)
        initial, slope, curvature = derivatives(t)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        # Steps span many orders of magnitude, so the fallback halves the exponent.
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / LEAP)
        middle = jnp.where(jnp.isinf(high), LEAP * low, middle)
        newton = t - slope / curvature
        trusted = (
            (newton > low) & (newton < high) & (jax.lax.rem(trials, like(BISECT_EVERY, t)) != 1)
        )
        found = (slope >= TOO_SHORT * initial) & (slope <= -TOO_LONG * initial)
        low = jnp.where(initial < 0, jnp.where(found, t, low), 0)
        trials = jnp.where(found | ~(initial < 0), 0, trials - 1)
        return jnp.stack([trials, jnp.where(trusted, newton, middle), low, high])

    # One array, since each scalar that a loop carries is a kernel of its own.
    start = wanted * jnp.array([MAX_TRIALS, 0, 0, 0], wanted.dtype) + jnp.array(
        [0, 1, 0, jnp.inf], wanted.dtype
    )
    return jax.lax.while_loop(lambda bracket: bracket[0] > 0, narrow, start)[2]
