"""A line search on the directional derivative, which needs proxes but no matrix product."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

MAX_TRIALS = 30
TOO_SHORT, TOO_LONG = 0.2, 0.1
"""The shares of the first slope that may remain, downhill and uphill."""


def find_step(
    derivatives: Callable[[Array], tuple[Array, Array]], initial: Array, wanted: Array
) -> Array:
    """A step near the minimum of a convex function whose slope at zero is `initial`.

    `derivatives` gives the first and second at a step. The result is zero if there is no descent,
    or if no step is `wanted`.
    """

    def narrow(bracket: Array) -> Array:
        t, low, high, trials = bracket
        slope, curvature = derivatives(t)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        # Steps span many orders of magnitude, so the fallback halves the exponent.
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        middle = jnp.where(jnp.isinf(high), 16 * low, middle)
        newton = t - slope / curvature
        trusted = (newton > low) & (newton < high) & (trials % 5 < 4)
        found = (slope >= TOO_SHORT * initial) & (slope <= -TOO_LONG * initial)
        return jnp.where(
            found,
            jnp.stack([t, t, t, trials + MAX_TRIALS]),
            jnp.stack([jnp.where(trusted, newton, middle), low, high, trials + 1]),
        )

    # One array, since each scalar that a loop carries is a kernel of its own.
    start = jnp.array([1, 0, jnp.inf, 0], initial.dtype)
    descends = wanted & (initial < 0)
    return jax.lax.while_loop(lambda b: (b[3] < MAX_TRIALS) & descends, narrow, start)[1]
