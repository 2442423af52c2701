"""Conjugate gradients (Hestenes and Stiefel, 1952), for a matrix known only by its products."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, divide, eps
from jaxpd._core.loops import while_in_rounds
from jaxpd._core.node import Node
from jaxpd._core.reductions import total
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


class Search(NamedTuple):
    """Conjugate gradients with a rough inverse, after `steps` steps.

    Attributes:
        squares: The squared norm, by that inverse, of the residual before the last step.
        first_squares: The same for the right-hand side b.
        gain: ⟨b, x⟩, which rises towards its value at the solution.
    """

    x: Array
    residual: Array
    direction: Array
    squares: Array
    first_squares: Array
    gain: Array
    steps: Array


def search(
    multiply: LinearMap, rough: LinearMap, rhs: Array, goes_on: Callable[[Search], Array]
) -> Search:
    """Unlike JAX's `cg`, it measures a residual by the rough inverse, which no scaling changes."""

    def step(s: Search) -> Search:
        bettered = rough(s.residual)
        squares = total(s.residual * bettered)
        direction = bettered + divide(squares, s.squares) * s.direction
        image = multiply(direction)
        length = divide(squares, jnp.maximum(total(direction * image), 0))
        moved = s.x + length * direction, s.residual - length * image, direction
        first = jnp.where(s.steps == 0, squares, s.first_squares)
        return Search(*moved, squares, first, s.gain + length * squares, s.steps + 1)

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = Search(zeros, rhs, zeros, zero, zero, zero, jnp.int32(0))
    return while_in_rounds(goes_on, step, start)


def preconditioned(multiply: LinearMap, rough: LinearMap, rhs: Array, max_steps: int) -> Array:
    """The solution, given a `rough` inverse."""

    def goes_on(s: Search) -> Array:
        is_rough = s.squares > eps(rhs) ** (2 * DIGITS) * s.first_squares
        return (s.steps == 0) | (is_rough & (s.steps < max_steps))

    return search(multiply, rough, rhs, goes_on).x
