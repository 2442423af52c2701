"""A line search on the directional derivative, which needs proxes but no matrix product."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import os
MAX_TRIALS = 30
SHORT = float(os.environ.get("SHORT", 0.1))
LONG = float(os.environ.get("LONG", 0.02))


class _Bracket(NamedTuple):
    trial: Array
    low: Array
    low_value: Array
    high: Array
    high_value: Array
    count: Array
    found: Array


def find_step(derivative: Callable[[Array], Array], initial: Array) -> tuple[Array, Array]:
    """A step near the root of a nondecreasing `derivative` that is `initial` < 0 at zero."""
    zero, one = jnp.zeros_like(initial), jnp.ones_like(initial)

    def narrow(b: _Bracket) -> _Bracket:
        t = b.trial
        value, curvature = jax.jvp(derivative, (t,), (one,))
        found = (value >= SHORT * initial) & (value <= -LONG * initial)
        short = value < 0
        low, low_value = jnp.where(short, t, b.low), jnp.where(short, value, b.low_value)
        high, high_value = jnp.where(short, b.high, t), jnp.where(short, b.high_value, value)
        # Steps span many orders of magnitude, so the fallback halves the exponent.
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        middle = jnp.where(jnp.isinf(high), 16 * low, middle)
        newton = t - value / curvature
        trial = jnp.where((newton > low) & (newton < high) & (b.count % 5 < 4), newton, middle)
        trial = jnp.where(found, t, trial)
        return _Bracket(trial, low, low_value, high, high_value, b.count + 1, found)

    start = _Bracket(one, zero, initial, jnp.inf * one, jnp.inf * one, jnp.asarray(0), ~(initial < 0))
    end = jax.lax.while_loop(lambda b: ~b.found & (b.count < MAX_TRIALS), narrow, start)
    return jnp.where(end.found & (initial < 0), end.trial, end.low), end.count
