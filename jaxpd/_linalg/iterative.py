"""Conjugate gradients (Hestenes and Stiefel, 1952), for a matrix known only by its products."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, divide, dot, eps
from jaxpd._core.node import Node
from jaxpd._linalg.protocol import Factor, System, Weight

MAX_STEPS = 2000
DIGITS = 0.4
"""The share of the precision's digits that one solve aims for. Its callers refine the rest."""


class ConjugateGradients(Node):
    direct = False

    def analyse(self, system: System) -> "_Analysis":
        return _Analysis(system)


class _Analysis(NamedTuple):
    system: System

    def workspace(self) -> None:
        return None

    def factor(
        self, diagonal: Array, weights: Sequence[Weight], workspace: None, regularisation: Array
    ) -> Factor:
        def multiply(w: Array) -> Array:
            product = diagonal * w
            if self.system.quadratic is not None:
                product += self.system.quadratic.apply(w)
            for K, weight in zip(self.system.operators, weights, strict=True):
                z = K.apply(w)
                product += K.apply_adjoint(weight(z) if callable(weight) else weight * z)
            return product

        # The diagonal carries the variable's scale, so dividing by it equilibrates the system.
        scale = jax.lax.rsqrt(diagonal)

        def iterate(_: object, rhs: Array) -> Array:
            scaled, _ = jax.scipy.sparse.linalg.cg(
                lambda w: scale * multiply(scale * w),
                scale * rhs,
                tol=eps(rhs) ** DIGITS,
                maxiter=MAX_STEPS,
            )
            return scale * scaled

        def solve(rhs: Array) -> Array:
            """`jax.linear_transpose` fails on `cg` itself."""
            return jax.lax.custom_linear_solve(multiply, rhs, iterate, symmetric=True)

        return Factor(solve, None, jnp.asarray(False))


def preconditioned(multiply: LinearMap, rough: LinearMap, rhs: Array, max_steps: int) -> Array:
    """The solution, given a `rough` inverse.

    Unlike JAX's `cg`, it measures the residual by that inverse, which no scaling of a row changes.
    """

    def step(state: tuple) -> tuple:
        count, x, residual, direction, last, first = state
        bettered = rough(residual)
        squares = dot(residual, bettered)
        direction = bettered + divide(squares, last) * direction
        image = multiply(direction)
        length = divide(squares, jnp.maximum(dot(direction, image), 0))
        moved = x + length * direction, residual - length * image
        return count + 1, *moved, direction, squares, jnp.where(count == 0, squares, first)

    def goes_on(state: tuple) -> Array:
        count, *_, squares, first = state
        return (count == 0) | ((squares > eps(rhs) ** (2 * DIGITS) * first) & (count < max_steps))

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    return jax.lax.while_loop(goes_on, step, (0, zeros, rhs, zeros, zero, zero))[1]
