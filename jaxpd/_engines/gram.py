"""A tall quadratic loss, from its Gram matrix: an iteration never reads the rows."""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, like, matmul
from jaxpd._core.batching import in_groups
from jaxpd._core.node import Node, build, static
from jaxpd._core.reductions import total
from jaxpd._engines.accelerated import concluded, descend, loss_gradient
from jaxpd._engines.shortcut import Attempt
from jaxpd._linalg.gram import add_gram
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd.operators import Dense

MARGIN = 1e-5
"""The share of `tol` to aim for. It is relative to the gradient at zero, which a close fit leaves
far behind, and iterations are cheap."""


def loss_curvature(problem: Packed) -> Array | None:
    """The loss's Hessian, as one number or one for each row, if it is constant and diagonal."""
    hessian = problem.functions[1].constant_hessian(problem.b)
    diagonal = None if hessian is None else hessian.diagonal()
    return None if diagonal is None else like(diagonal, problem.b)


class GramSteps(Node):
    """With the loss's Hessian H, the gradient is MᵀHM x plus that at zero."""

    budget: int = static()

    description = "accelerated steps on the loss's Gram matrix"

    def shared(self, problem: Packed) -> PyTree:
        return problem.operators[0], _factored_curvature(problem)[1]

    def prepare(self, problem: Packed, scaling: Scaling) -> Array:
        M, weights = self.shared(problem)
        return in_groups(_gram)(M.to_dense(problem.b.dtype), weights)

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: Array,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        (penalty, loss), factor = problem.functions, _factored_curvature(problem)[0]
        at_zero = problem.operators[0].apply_adjoint(loss_gradient(loss, problem.b))
        diagonal = factor * jnp.diagonal(prepared)
        weights = penalty.shared_steps(jnp.where(diagonal > 0, diagonal, 1))
        target = MARGIN * tol * jnp.sqrt(total(at_zero**2 / weights) / at_zero.size)
        descent = descend(
            lambda x: (factor * matmul(x, prepared) + at_zero, target),
            penalty.prox_in_metric,
            weights,
            start.positions[0],
            jnp.ones_like(tol),
            jnp.where(max_steps > 0, self.budget, 0),
        )
        return concluded(problem, start, descent)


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
