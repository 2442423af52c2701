"""A line search on the directional derivative, which needs proxes but no matrix product."""

from collections.abc import Callable
from typing import NamedTuple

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


class _Bracket(NamedTuple):
    goes_on: Array
    trials: Array
    t: Array
    low: Array
    high: Array


def find_step(
    derivatives: Callable[[Array], tuple[Array, Array, Array]], wanted: Array, dtype: jnp.dtype
) -> Array:
    """A step near the minimum of a convex function of it.

    `derivatives` gives the first at zero, and the first and second at a step. The result is zero if
    there is no descent, or if it is not `wanted`.
    """

    def narrow(bracket: _Bracket) -> _Bracket:
        _, trials, t, low, high = bracket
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
        goes_on = ~found & (initial < 0) & (trials > 1)
        t = jnp.where(trusted, newton, middle)
        return _Bracket(goes_on, trials - 1, t, low, high)

    start = _Bracket(
        wanted, *(jnp.asarray(number, dtype) for number in (MAX_TRIALS, 1, 0, jnp.inf))
    )
    return jax.lax.while_loop(lambda bracket: bracket.goes_on, narrow, start).low
