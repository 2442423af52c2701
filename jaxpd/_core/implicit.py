"""Differentiating the root of an equation instead of the iterations that found it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, dot, eps

T = TypeVar("T")
LinearMap = Callable[[PyTree], PyTree]

MAX_REFINEMENTS = 50


def without_derivative(compute: Callable[[], T]) -> T:
    """`compute()`, with no derivative reaching it, even through values that it closes over."""
    converted, closed_over = jax.closure_convert(compute)
    return jax.lax.stop_gradient(converted(*jax.lax.stop_gradient(closed_over)))


def as_root(equation: Callable[[T], T], root: T, rough_inverse: LinearMap, weights: PyTree) -> T:
    """`root`, with the derivatives of a root of `equation`.

    Args:
        equation: Zero at `root`. Derivatives are taken for everything that it closes over.
        root: The solution, with no derivative of its own.
        rough_inverse: A linear map near the inverse of the equation's Jacobian.
        weights: Squared units of the root's entries, for measuring a correction.
    """

    dual_weights = jax.tree.map(jnp.reciprocal, weights)

    def tangent_solve(jacobian: LinearMap, rhs: PyTree) -> PyTree:
        def transposed_inverse(cotangent: PyTree) -> PyTree:
            return jax.linear_transpose(rough_inverse, root)(cotangent)[0]

        return jax.lax.custom_linear_solve(
            jacobian,
            rhs,
            lambda matvec, b: _refine(matvec, rough_inverse, b, weights),
            lambda vecmat, b: _refine(vecmat, transposed_inverse, b, dual_weights),
        )

    return jax.lax.custom_root(equation, root, lambda _, guess: guess, tangent_solve)


def _refine(matvec: LinearMap, rough_inverse: LinearMap, rhs: PyTree, weights: PyTree) -> PyTree:
    """Iterative refinement that also gives an answer to a singular system.

    If the system has no solution, the corrections settle on a constant vector in its null space.
    Taking that vector out again leaves the solution for the part of `rhs` that can be met.
    """
    precision = eps(jax.tree.leaves(rhs)[0]) ** 0.7

    def size(tree: PyTree) -> Array:
        terms = jax.tree.map(lambda leaf, weight: dot(weight * leaf, leaf), tree, weights)
        return jnp.sqrt(sum(jax.tree.leaves(terms)))

    def correct(carry: Any) -> Any:
        count, solution, previous, _ = carry
        correction = rough_inverse(jax.tree.map(jnp.subtract, rhs, matvec(solution)))
        solution = jax.tree.map(jnp.add, solution, correction)
        change = size(jax.tree.map(jnp.subtract, correction, previous))
        unsettled = jnp.minimum(change, size(correction)) > precision * size(solution)
        return count + 1, solution, correction, unsettled

    zeros = jax.tree.map(jnp.zeros_like, rhs)
    count, solution, last, _ = jax.lax.while_loop(
        lambda carry: carry[3] & (carry[0] < MAX_REFINEMENTS),
        correct,
        (jnp.asarray(0), zeros, zeros, jnp.asarray(True)),
    )
    drifts = size(last) * count.astype(size(last).dtype) > size(solution) / 2
    repeats = jnp.where(drifts & (count > 1), count, 0)
    return jax.tree.map(lambda z, n: z - repeats.astype(z.dtype) * n, solution, last)
