"""The argmin that every method solves, and what a solver of it is.

It is written in increments from the current point, so that small steps keep their digits.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._packed import Point
from jaxpd.functions import Structured
from jaxpd.operators import Operator


class Part(NamedTuple):
    """One block's share: f(position + d) + ρ/2 ‖d‖² − ⟨linear, d⟩, coupled through A d."""

    function: Structured
    operator: Operator
    position: Array
    rho: Array
    linear: Array


class Subproblem(NamedTuple):
    """Minimise Σ parts + ⟨multiplier, e⟩ + θ/2 ‖e‖² over the d's, where e = offset + Σ A d.

    The next multiplier is multiplier + θe. ρ and θ are scalars or have one value per entry.
    """

    parts: tuple[Part, ...]
    multiplier: Array
    offset: Array
    theta: Array


class SubproblemSolver(Protocol):
    """A way to solve the subproblems of one problem, holding what they share."""

    def solve(self, sub: Subproblem) -> Point:
        """The argmin and the next multiplier."""


def prox_from(f: Structured, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
    """prox(x + step·subgradient + shift), as accurate as its increment and exact at kinks."""
    return prox_and_increment(f, x, subgradient, shift, step)[0]


def prox_and_increment(
    f: Structured, x: Array, subgradient: Array, shift: Array, step: Array
) -> tuple[Array, Array]:
    increment = f.prox_increment(x, subgradient, shift, step)
    plain, moved = f.prox_in_metric(x + step * subgradient + shift, step), x + increment
    rounding = 2 * eps(x) * (jnp.abs(x) + jnp.abs(increment))
    return jnp.where(jnp.abs(moved - plain) <= rounding, plain, moved), increment
