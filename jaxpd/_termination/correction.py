"""The hidden error, measured, where no bound rules it out.

A dual residual d at entries that nothing limits must be cancelled by a change δλ of the multiplier.
In least squares ‖δλ‖²/‖λ‖² is the objective's relative error. The iterates of CGLS (Hestenes and
Stiefel, 1952) grow towards the least such δλ, so what they find is there. They work on the matrix
and not on its square, so they see condition numbers that no Cholesky factor resolves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._core.reductions import total
from jaxpd._problem import Metric, Packed
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.whitening import Conditioned
from jaxpd._termination.conditioning import CLAIM, entry_bounds

MAX_ITERATIONS = 100
ROUNDINGS, LEAST_IMAGE = 4, 1e-12
"""Unit columns that cancel to so few roundings, or to this, count as dependent."""


class Doubt(NamedTuple):
    """What is left to measure.

    Attributes:
        columns: The factors that make unit vectors of the columns that nothing limits, else zero.
        residual: d in those units.
        size: The ‖δλ‖² that would be an error of 1.
        matters: Whether any condition number makes the error exceed `tol`.
    """

    columns: Array
    residual: Array
    size: Array
    matters: Array

    def only_if(self, condition: Array) -> "Doubt":
        return self._replace(matters=self.matters & condition)


class _Search(NamedTuple):
    change: Array
    direction: Array
    residual: Array
    last_squares: Array
    iterations: Array


def regressors(problem: Packed) -> int | None:
    """The block of a regression that holds its coefficients, if their penalty is known by entry."""
    for i, (f, A) in enumerate(zip(problem.functions, problem.operators, strict=True)):
        if A.diagonal() is None and f.pieces(problem.zeros()[i]) is not None:
            return i if is_always_feasible(problem) else None
    return None


def find_doubt(
    problem: Packed, metric: Metric, i: int, x: Array, d: Array, sizes: tuple[Array, ...]
) -> Doubt:
    """For block i. `sizes` are the multiplier's size, the objective's, and `tol`."""
    (dual, scale, tol), A = sizes, problem.operators[i]
    exact, share = entry_bounds(problem, i, x, d)
    loose = jnp.minimum(x.size * jnp.abs(exact) / scale, share) > jnp.sqrt(tol)
    columns = jnp.where(loose, jax.lax.rsqrt(metric.blocks[i]), 0)
    residual, size = columns * d, CLAIM * max(problem.b.size, 1) * dual**2
    is_unknown = jnp.isinf(A.squared_condition) if isinstance(A, Conditioned) else True
    return Doubt(columns, residual, size, _may_hide(jnp.where(is_unknown, residual, 0), size, tol))


def measured_error(problem: Packed, metric: Metric, doubt: Doubt, tol: Array) -> Array:
    """Zero, after no iteration, unless the doubt matters."""
    A = next(A for A in problem.operators if A.diagonal() is None)
    rows, columns = jnp.sqrt(metric.rows), doubt.columns

    def step(s: _Search) -> _Search:
        image = rows * A.apply(columns * s.residual)
        squares = total(image**2)
        squares = jnp.where(squares > _least_image(tol) ** 2 * total(s.residual**2), squares, 0)
        direction = image + squares / s.last_squares * s.direction
        cancelled = columns * A.apply_adjoint(rows * direction)
        length = divide(squares, total(cancelled**2))
        change, residual = s.change + length * direction, s.residual - length * cancelled
        return _Search(change, direction, residual, squares, s.iterations + 1)

    def found(s: _Search) -> Array:
        return total(s.change**2) / doubt.size

    def goes_on(s: _Search) -> Array:
        undecided = (found(s) <= tol) & _may_hide(s.residual, doubt.size, tol)
        return undecided & (s.last_squares > 0) & (s.iterations < MAX_ITERATIONS)

    zeros = jnp.zeros_like(problem.b)
    start = _Search(zeros, zeros, doubt.residual, doubt.matters.astype(tol.dtype), jnp.int32(0))
    return found(jax.lax.while_loop(goes_on, step, start))


def _least_image(like: Array) -> float:
    return max(ROUNDINGS * eps(like), LEAST_IMAGE)


def _may_hide(residual: Array, size: Array, tol: Array) -> Array:
    return total(residual**2) / size > tol * _least_image(tol) ** 2
