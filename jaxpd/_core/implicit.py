"""Differentiating the root of an equation instead of the iterations that found it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpd._core.arrays import LinearMap, Numeric, PyTree, eps
from jaxpd._core.reductions import totals

T = TypeVar("T")

MAX_REFINEMENTS = 200


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, with no derivative reaching it, even through values that it closes over."""
    converted, closed_over = jax.closure_convert(compute)
    return jax.lax.stop_gradient(converted(*jax.lax.stop_gradient(closed_over)))


def as_root(
    equation: Callable[[T], T],
    root: T,
    rough_inverse: Callable[[T], T],
    weights: PyTree,
    precision: Numeric,
) -> T:
    """`root`, with the derivatives of a root of `equation`.

    Args:
        equation: Zero at `root`. Derivatives are taken for everything that it closes over.
        root: The solution, with no derivative of its own.
        rough_inverse: A linear map near the inverse of the equation's Jacobian.
        weights: Squared units of the root's entries, for measuring a correction.
        precision: The relative size of a correction at which refinement stops.
    """

    # One vector, since JAX cannot transpose a solve in which only some leaves have tangents.
    vector, unravel = ravel_pytree(root)
    weight = ravel_pytree(jax.tree.map(lambda z, w: jnp.broadcast_to(w, z.shape), root, weights))[0]

    def flat(function: Callable[[PyTree], PyTree]) -> Callable[[Array], Array]:
        return lambda v: ravel_pytree(function(unravel(v)))[0]

    def transposed_inverse(cotangent: Array) -> Array:
        return jax.linear_transpose(flat(rough_inverse), vector)(cotangent)[0]

    def tangent_solve(jacobian: LinearMap, rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(
            jacobian,
            rhs,
            lambda matvec, b: _refine(matvec, flat(rough_inverse), b, weight, precision),
            lambda vecmat, b: _refine(vecmat, transposed_inverse, b, 1 / weight, precision),
        )

    return unravel(jax.lax.custom_root(flat(equation), vector, lambda _, z: z, tangent_solve))


class _Tally(NamedTuple):
    goes_on: Array
    corrections: Array
    last_change: Array
    early_step: Array
    repeats: Array


def _refine(
    matvec: LinearMap, rough_inverse: LinearMap, rhs: Array, weight: Array, precision: Numeric
) -> Array:
    """Iterative refinement that also gives an answer to a singular system.

    If the system has no solution, the corrections settle on a constant vector in its null space.
    Taking that vector out again leaves the solution for the part of `rhs` that can be met.
    If the corrections neither vanish nor settle, the answer is NaN.
    """

    def correct(carry: tuple[Array, Array, _Tally]) -> tuple[Array, Array, _Tally]:
        solution, previous, (_, count, last_change, early_step, _) = carry
        correction = rough_inverse(rhs - matvec(solution))
        solution += correction
        vectors = solution, correction, correction - previous
        size, step, change = map(jnp.sqrt, totals([weight * v * v for v in vectors]))
        count += 1
        early_step = jnp.where(count == MAX_REFINEMENTS // 2, step, early_step)
        spent, large = count == MAX_REFINEMENTS, count * step > size / 10
        # Rounding can blur a constant correction, but it does not make it shrink steadily.
        steady = early_step - step < jnp.minimum(10 * change, step / 100)
        constant = (change < eps(rhs) ** 0.5 * step) | (spent & steady)
        drifts = large & constant & (count > 2)
        at_rounding = ~large & (count > 3) & (change >= last_change)
        goes_on = (step > precision * size) & ~(at_rounding | drifts | spent)
        repeats = jnp.where(drifts, count, jnp.where(spent & large, jnp.nan, 0))
        return solution, correction, _Tally(goes_on, count, change, early_step, repeats)

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = zeros, zeros, _Tally(jnp.asarray(True), zero, zero, zero, zero)
    solution, last, tally = jax.lax.while_loop(lambda carry: carry[2].goes_on, correct, start)
    return solution - tally.repeats * last
