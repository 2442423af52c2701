"""The argmin that every method solves, written in increments so that small steps keep digits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd.functions import Function
from jaxpd.operators import Operator


class Part(NamedTuple):
    """One block's share: f(position + d) + ρ/2 ‖d‖² − ⟨pull, d⟩, coupled through A d."""

    function: Function
    operator: Operator
    position: Array
    rho: Array
    pull: Array


class Subproblem(NamedTuple):
    """Minimise Σ parts + ⟨multiplier, e⟩ + θ/2 ‖e‖² over the d's, where e = offset + Σ A d.

    The next multiplier is multiplier + θe. ρ and θ are scalars or have one value per entry.
    """

    parts: tuple[Part, ...]
    multiplier: Array
    offset: Array
    theta: Array


def prox_from(f: Function, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
    """prox(x + step·slope + nudge), as accurate as its increment, with kinks and bounds exact."""
    increment = f._prox_near(x, slope, nudge, step)
    plain = f._prox_tied(x + step * slope + nudge, step)
    rounding = 2 * eps(x) * (jnp.abs(x) + jnp.abs(increment))
    return jnp.where(jnp.abs(x + increment - plain) <= rounding, plain, x + increment)
