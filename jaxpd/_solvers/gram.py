"""A tall quadratic loss, from its Gram matrix: an iteration never reads the rows."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, cast, divide, eps, like, matmul
from jaxpd._core.batching import in_groups
from jaxpd._core.loops import when
from jaxpd._core.node import build, holds_code
from jaxpd._core.reductions import total
from jaxpd._linalg.gram import add_gram
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.accelerated import ROUNDING, Aim, Descending, GradientSteps, descend, point_at
from jaxpd._solvers.protocol import Stepper
from jaxpd._termination.assessment import Assessment
from jaxpd.operators import Dense

MARGIN = 1e-3
"""The share of `tol` to aim for. More digits cost little beside judging the point."""
ROUGH, REFINED = 0.3, 3e-2
"""If rounding may have left the first share of `tol`, a second descent aims for the second."""


def loss_curvature(problem: Packed) -> Array | None:
    """The loss's Hessian, as one number or one for each row, if it is constant and diagonal."""
    hessian = problem.functions[1].constant_hessian(problem.b)
    diagonal = None if hessian is None else hessian.diagonal()
    return None if diagonal is None else like(diagonal, problem.b)


class GramSteps(GradientSteps):
    """With the loss's Hessian H, the gradient is `gram` times x, plus that at zero."""

    gram: Array | None = None

    description = "accelerated steps on the loss's Gram matrix"

    def shared(self, problem: Packed) -> PyTree:
        return problem.operators[0], _factored_curvature(problem)[1]

    def set_up(self, problem: Packed) -> Self:
        M, weights = self.shared(problem)
        return self._replace(gram=in_groups(_gram, 1)(M.to_dense(problem.b.dtype), weights))

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        assert self.gram is not None
        return _Stepper(problem, scaling, tol, self.budget, self.gram)


class _Stepper(Descending):
    gram: Array

    def advance(self, state: Point, now: Assessment, most: Array) -> tuple[Point, Array]:
        problem, tol, gram = self.problem, self.tol, self.gram
        (penalty, loss), x = problem.functions, state.positions[0]
        (factor, rows), first = _factored_curvature(problem), loss.gradient_on_domain(problem.b)
        at_zero = problem.operators[0].apply_adjoint(first)
        curvatures = factor if rows is None else factor * rows
        squares = total(divide(first**2, curvatures))
        diagonal = factor * jnp.diagonal(gram)
        weights = penalty.shared_steps(jnp.where(diagonal > 0, diagonal, 1))
        aim = Aim.of(problem, weights, tol, MARGIN)

        def gradient_at(x: Array) -> tuple[Array, Array]:
            gradient = factor * matmul(x, gram) + at_zero
            # The residual's norm follows from the Gram matrix too, until it cancels.
            left = jnp.maximum(squares + total(x * (gradient + at_zero)), eps(x) * squares)
            return gradient, aim.at(jnp.sqrt(left / first.size))

        budget = jnp.where(most > 0, self.budget, 0)
        descent = descend(gradient_at, penalty.prox_in_metric, weights, x, like(1, x), budget)
        (point, steps), wide = self.ended(state, descent), jnp.result_type(float)
        if wide == x.dtype or holds_code(penalty):
            return point, steps

        # A descent stops at a step that x cannot hold. Correlated columns make that a large error.
        size = jnp.sqrt(total(divide(point.multiplier**2, curvatures)) / first.size)
        step = ROUNDING * eps(x) * jnp.sqrt(total(weights * descent.x**2) / x.size)
        is_rough = descent.curvature * step > Aim.of(problem, weights, tol, ROUGH).at(size)
        is_rough &= descent.settled & (steps > 0)
        target = Aim.of(problem, weights, tol, REFINED).at(size)

        def refined(point: Point) -> Point:
            """Only the change of x meets the Gram matrix, so its rounding shrinks with that."""
            origin = point.positions[0].astype(wide)
            at_origin = problem.operators[0].apply_adjoint(point.multiplier).astype(wide)

            def gradient_at(z: Array) -> tuple[Array, Array]:
                change = factor * matmul((z - origin).astype(x.dtype), gram)
                return at_origin + change.astype(wide), target.astype(wide)

            own, metric, curvature = cast((penalty, weights, descent.curvature), wide)
            allowed = jnp.where(is_rough, budget, 0)
            again = descend(gradient_at, own.prox_in_metric, metric, origin, curvature, allowed)
            return point_at(problem, again.x.astype(x.dtype))

        return when(is_rough, refined, point), steps


def _factored_curvature(problem: Packed) -> tuple[Array, Array | None]:
    """A number times a weight for each row, so that a sweep over the number shares the matrix."""
    curvature = loss_curvature(problem)
    assert curvature is not None
    return (like(1, curvature), curvature) if curvature.ndim else (curvature, None)


def _gram(matrix: Array, weights: Array | None) -> Array:
    if weights is None:
        return matmul(matrix.T, matrix)
    empty = jnp.zeros((matrix.shape[1],) * 2, matrix.dtype)
    return add_gram(empty, build(Dense, M=matrix), weights)  # with no weighted copy of the matrix
