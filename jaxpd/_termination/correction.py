"""The hidden error, measured, for steps that cannot afford the digits which would rule it out.

A dual residual d at entries that nothing limits must be cancelled by a change δλ of the multiplier.
In least squares ‖δλ‖²/‖λ‖² is the objective's relative error. The iterates of CGLS (Hestenes and
Stiefel, 1952) grow towards the least such δλ, so what they find is there.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._core.reductions import total
from jaxpd._problem import Packed
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.conditioning import CLAIM, entry_bounds, worst_case

MAX_ITERATIONS = 100
ROUNDINGS = 100
"""A residual whose image is this few roundings of it lies in the null space."""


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


def measured_error(
    problem: Packed, scaling: Scaling, i: int, x: Array, d: Array, sizes: tuple[Array, ...]
) -> Array:
    """For block i. `sizes` are the multiplier's size, the objective's, and `tol`."""
    (dual, scale, tol), A, rows = sizes, problem.operators[i], jnp.sqrt(scaling.metric.rows)
    exact, share = entry_bounds(problem, i, x, d)
    loose = jnp.minimum(x.size * jnp.abs(exact) / scale, share) > jnp.sqrt(tol)
    columns = jnp.where(loose, jax.lax.rsqrt(scaling.metric.blocks[i]), 0)
    size = max(problem.b.size, 1) * dual**2

    def step(s: _Search) -> _Search:
        image = rows * A.apply(columns * s.residual)
        squares = total(image**2)
        squares = jnp.where(squares > (ROUNDINGS * eps(x)) ** 2 * total(s.residual**2), squares, 0)
        direction = image + squares / s.last_squares * s.direction
        cancelled = columns * A.apply_adjoint(rows * direction)
        length = divide(squares, total(cancelled**2))
        change, residual = s.change + length * direction, s.residual - length * cancelled
        return _Search(change, direction, residual, squares, s.iterations + 1)

    def found(s: _Search) -> Array:
        return total(s.change**2) / (CLAIM * size)

    def goes_on(s: _Search) -> Array:
        undecided = (found(s) <= tol) & (worst_case(total(s.residual**2), size) > tol)
        return undecided & (s.last_squares > 0) & (s.iterations < MAX_ITERATIONS)

    zeros = jnp.zeros_like(problem.b)
    start = _Search(zeros, zeros, columns * d, jnp.ones_like(tol), jnp.int32(0))
    return found(jax.lax.while_loop(goes_on, step, start))
