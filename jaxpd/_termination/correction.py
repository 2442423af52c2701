"""The hidden error, measured, where no bound rules it out.

A dual residual d at entries that nothing limits must be cancelled by a change δλ of the multiplier.
In least squares ‖δλ‖²/‖λ‖² is the objective's relative error. The iterates of CGLS (Hestenes and
Stiefel, 1952) grow towards the least such δλ, so what they find is there. They work on the matrix
and not on its square, so they see condition numbers that no Cholesky factor resolves.

Under a loss, δλ is measured against each row's own slope. Equilibration would blow up a row that
the loss barely counts, and such a row would then seem to settle what the others leave open.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like
from jaxpd._core.layout import concatenate
from jaxpd._core.loops import at_most
from jaxpd._core.reductions import total, totals
from jaxpd._packed import Metric, Packed
from jaxpd._scaling.equilibration import is_always_feasible, is_uniform
from jaxpd._scaling.magnitudes import Scaling, subgradient_of
from jaxpd._scaling.whitening import Conditioned
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.conditioning import entry_bounds, sharpness
from jaxpd._termination.gap import CLAIM
from jaxpd._termination.residuals import largest_of
from jaxpd.functions import Structured
from jaxpd.operators import Operator, hstack

MAX_ITERATIONS = 100
FAR = 100
"""A bound that is this many times the point's size away limits nothing."""
ROUNDINGS, LEAST_IMAGE = 4, 1e-12
"""Unit columns that cancel to so few roundings, or to this, count as dependent."""


class ErrorEstimate(NamedTuple):
    """What dual residuals could hide, and what CGLS needs to measure it.

    Attributes:
        multiplier: λ, as a true slope of the loss if there is one.
        rows: What each row's δλ is relative to.
        loose: Which entries nothing limits.
        residual: d at those entries, else zero.
        size: The ‖δλ‖² that would be an error of 1, in equilibrated units.
        worst: The most that they hide, by what is known of the condition number.
    """

    multiplier: Array
    rows: Array
    loose: Array
    residual: Array
    size: Array
    worst: Array

    def only_if(self, condition: Array) -> "ErrorEstimate":
        return self._replace(worst=jnp.where(condition, self.worst, 0))


class _Search(NamedTuple):
    change: Array
    direction: Array
    residual: Array
    last_squares: Array
    iterations: Array


def coupled_blocks(problem: Packed) -> list[int]:
    """Those whose columns may be nearly dependent. A regression has one."""
    return [i for i, A in enumerate(problem.operators) if A.diagonal() is None]


def estimate_error(problem: Packed, scaling: Scaling, now: Assessment, tol: Array) -> ErrorEstimate:
    """For a problem that has `coupled_blocks`."""
    blocks, (positions, multiplier), metric = coupled_blocks(problem), now.point, scaling.metric
    (A, weights), residuals = _columns(problem, metric), list(now.dual_residuals)
    condition = A.squared_condition if isinstance(A, Conditioned) else jnp.inf
    rows = jnp.sqrt(metric.rows)
    if is_always_feasible(problem):
        j = 1 - (i := blocks[0])
        loss, y = problem.functions[j], positions[j]
        if not loss.traits.smooth:  # λ may be far outside the slopes of a light row's kink
            error = residuals[j] / like(problem.operators[j].diagonal(), y)
            multiplier, residuals[i] = multiplier - error, residuals[i] - A.apply_adjoint(error)
        if not is_uniform(problem):
            slopes = _slopes(loss, y, now.primal_size, metric.blocks[j]) / rows
            most, inverse_least = totals(maxima=[slopes, 1 / slopes])
            rows, condition = rows * slopes, condition * (most * inverse_least) ** 2
    elif len(blocks) < len(positions):  # a row that is far from its bounds takes no multiplier
        j = 1 - blocks[0]
        is_idle = _is_linear(problem, metric, j, now) & (problem.operators[j].diagonal() != 0)
        rows = jnp.where(is_idle, 0, rows)
    loose = _joined([_is_linear(problem, metric, i, now) for i in blocks])
    if is_always_feasible(problem):
        loose = _loose_under_a_loss(problem, i, residuals[i], loose, now, tol)
    residual = jnp.where(loose, _joined([residuals[i] for i in blocks]), 0)
    size = CLAIM * max(problem.b.size, 1) * now.dual_size**2 / sharpness(problem, tol)
    worst = total(jnp.fmin(condition, _least_image(scaling) ** -2) * residual**2 / weights) / size
    return ErrorEstimate(multiplier, rows, loose, residual, size, worst)


def _loose_under_a_loss(
    problem: Packed, i: int, d: Array, linear: Array, now: Assessment, tol: Array
) -> Array:
    """Where f is linear, or limits an entry too little for this d.

    None is loose if weak duality bounds what they hide in all, whatever the columns are.
    """
    exact, share = entry_bounds(problem, i, now.point.positions[i], d)
    exact = jnp.abs(exact) / now.gap_scale
    loose = linear | (jnp.minimum(d.size * exact, share) ** 2 > tol)
    return loose & ~(total(jax.lax.select(loose, exact, jnp.zeros_like(d))) <= CLAIM * tol)


def _is_linear(problem: Packed, metric: Metric, i: int, now: Assessment) -> Array:
    """The entries in which block i's function is linear far around the point."""
    f, x = problem.functions[i], now.point.positions[i]
    if (p := f.pieces(x)) is None:
        return (f.hessian_diagonal(x) == 0) & (f.constant_hessian(x) is not None)
    linear = jnp.zeros_like(x) == (0 if p.curvature is None else p.curvature)
    linear &= True if p.right is None else p.left == p.right
    if p.lower is None:
        return linear
    room = jnp.minimum(x - p.lower, p.upper - x) * jnp.sqrt(metric.blocks[i])
    return linear & (room > FAR * now.primal_size)


def _columns(problem: Packed, metric: Metric) -> tuple[Operator, Array]:
    """The coupled blocks' operators side by side, and their weights."""
    blocks = coupled_blocks(problem)
    if len(blocks) == 1:
        return problem.operators[blocks[0]], metric.blocks[blocks[0]]
    weights = [x + weight for x, weight in zip(problem.zeros(), metric.blocks, strict=True)]
    return hstack(list(problem.operators)), concatenate(weights)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else concatenate(parts)


def measured_error(problem: Packed, scaling: Scaling, estimate: ErrorEstimate, tol: Array) -> Array:
    """Zero, after no iteration, unless the worst case exceeds `tol`."""
    metric, rows = scaling.metric, estimate.rows
    A, weights = _columns(problem, metric)
    squares = weights if is_uniform(problem) else A.squared_adjoint(rows**2)
    columns = jnp.where(estimate.loose & (squares > 0), jax.lax.rsqrt(squares), 0)
    first = columns * estimate.residual
    worst_per_square, masses = estimate.worst / total(first**2), estimate.multiplier**2
    before, after = totals([masses / metric.rows, jnp.where(rows > 0, masses / rows**2, 0)])
    size = estimate.size * jnp.where(after > 0, after / before, 1)

    def step(s: _Search) -> _Search:
        image = rows * A.apply(columns * s.residual)
        squares = total(image**2)
        squares = jnp.where(squares > _least_image(scaling) ** 2 * total(s.residual**2), squares, 0)
        direction = image + squares / s.last_squares * s.direction
        cancelled = columns * A.apply_adjoint(rows * direction)
        length = jnp.where(squares > 0, squares / total(cancelled**2), 0)
        change, residual = s.change + length * direction, s.residual - length * cancelled
        return _Search(change, direction, residual, squares, s.iterations + 1)

    def found(s: _Search) -> Array:
        return total(s.change**2) / size

    def goes_on(s: _Search) -> Array:
        undecided = (found(s) <= tol) & (worst_per_square * total(s.residual**2) > tol)
        return undecided & (s.last_squares > 0) & (s.iterations < MAX_ITERATIONS)

    zeros = jnp.zeros_like(problem.b)
    start = _Search(zeros, zeros, first, jnp.ones_like(tol), jnp.int32(0))
    return found(at_most(MAX_ITERATIONS, goes_on, step, start))


def _slopes(loss: Structured, y: Array, size: Array, weights: Array) -> Array:
    """For a loss with no pieces, its largest slope within a typical distance."""
    if (pieces := loss.pieces(y)) is not None:
        return pieces.steepness
    reach = size * jax.lax.rsqrt(weights)
    return largest_of(*(subgradient_of(loss, y + h) for h in (reach, -reach)))


def _least_image(scaling: Scaling) -> Array:
    return jnp.maximum(ROUNDINGS * scaling.resolution, LEAST_IMAGE)
