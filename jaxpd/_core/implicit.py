"""Differentiating the root of an equation instead of the iterations that found it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpd._core.arrays import Numeric, PyTree
from jaxpd._core.reductions import totals

T = TypeVar("T")
LinearMap = Callable[[PyTree], PyTree]

MAX_REFINEMENTS = 50


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, with no derivative reaching it, even through values that it closes over."""
    converted, closed_over = jax.closure_convert(compute)
    return jax.lax.stop_gradient(converted(*jax.lax.stop_gradient(closed_over)))


def as_root(
    equation: Callable[[T], T],
    root: T,
    rough_inverse: LinearMap,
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


def _refine(
    matvec: LinearMap, rough_inverse: LinearMap, rhs: Array, weight: Array, precision: Numeric
) -> Array:
    """Iterative refinement that also gives an answer to a singular system.

    If the system has no solution, the corrections settle on a constant vector in its null space.
    Taking that vector out again leaves the solution for the part of `rhs` that can be met.
    """

    def correct(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, previous, (count, last_change, *_) = carry
        correction = rough_inverse(rhs - matvec(solution))
        solution += correction
        vectors = solution, correction, correction - previous
        size, step, change = jnp.sqrt(jnp.stack(totals([weight * v * v for v in vectors])))
        count += 1
        drifts = (count > 2) & (count * step > size / 2) & (change < step / 100)
        at_rounding = (count > 3) & (change >= last_change)
        goes_on = (step > precision * size) & ~at_rounding & (count < MAX_REFINEMENTS)
        tally = [count, change, drifts.astype(rhs.dtype), goes_on.astype(rhs.dtype)]
        return solution, correction, jnp.stack(tally)

    zeros = jnp.zeros_like(rhs)
    solution, last, (count, _, drifts, _) = jax.lax.while_loop(
        lambda carry: carry[2][3] > 0, correct, (zeros, zeros, jnp.array([0, 0, 0, 1], rhs.dtype))
    )
    return solution - drifts * count * last
