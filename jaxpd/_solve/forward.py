"""The traced stages of a solve, which `pipeline.py` compiles as one program or as several.

lay the groundwork  →  search  →  report  →  confirm, if ill conditioning leaves a doubt
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, common_dtype, when
from jaxpd._core.reductions import unhoisted
from jaxpd._core.sharding import automatic_axes
from jaxpd._problem import Packed, Point, Problem, is_composite, pack, unpack_point
from jaxpd._solve.batches import Groundwork, find_solution, lay_groundwork
from jaxpd._solve.derivatives import Root
from jaxpd._solve.loop import Found, Outcome
from jaxpd._solve.minimum_norm import project, stage_tolerance
from jaxpd._solve.plan import Plan
from jaxpd._solve.request import Options, Start
from jaxpd._solve.smoothing import with_barriers
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.correction import Doubt, coupled_blocks, find_doubt, measured_error
from jaxpd._termination.optimality import reported_gap
from jaxpd._termination.status import Status


class Answer(NamedTuple):
    """The part of a result that has derivatives, in the user's variables."""

    point: tuple[PyTree, PyTree, PyTree]
    objective: Array


class Details(NamedTuple):
    """The rest. Derivatives start from `root`, and for the least norm from `projection` too."""

    errors: tuple[Array, Array, Array]
    certificate: tuple[PyTree, PyTree, PyTree]
    steps: Array
    status: Array
    scaling: tuple[PyTree, PyTree, PyTree]
    step_sizes: tuple[Array, Array]
    history: tuple[Array, ...] | None
    root: Root
    projection: tuple[Found, Root] | None
    kept: PyTree

    def refuted_by(self, error: Array, tol: Array) -> "Details":
        """A `CONVERGED` result becomes `STALLED` if it hides an error above `tol`: its new gap."""
        refuted = (self.status == Status.CONVERGED.value) & ~(error <= tol)
        return self._replace(
            errors=(*self.errors[:2], jnp.where(refuted, error, self.errors[2])),
            status=jnp.where(refuted, Status.STALLED.value, self.status),
        )


class Report(NamedTuple):
    """`unconfirmed` is the best point's assessment, if that only bounds its hidden error."""

    answer: Answer
    details: Details
    unconfirmed: Assessment | None


class Findings(NamedTuple):
    """The first search, and for the least norm the second with the outcome of the two."""

    first: Found
    second: tuple[Found, Outcome] | None


def forward(problem: Problem, plan: Plan, options: Options, start: Start) -> Report:
    """All stages but the last."""
    # Under a user's jit these may be constants, and XLA would take long to compute with them.
    problem, plan, start = jax.lax.optimization_barrier((problem, plan, start))
    ground = lay_groundwork(problem, options, plan.shortcuts.known)
    return report(problem, plan, options, search(problem, plan, options, start, ground))


def search(
    problem: Problem, plan: Plan, options: Options, start: Start, ground: Groundwork
) -> Findings:
    tol = jnp.asarray(options.tol, common_dtype(problem))
    if options.smoothing is not None:  # so that a missing barrier is an error at once
        with_barriers(pack(problem), options.smoothing)
    if not options.minimum_norm:
        return Findings(find_solution(problem, ground, plan, options, start, tol), None)
    first = find_solution(problem, ground, plan, options, start, stage_tolerance(tol))
    return Findings(first, project(pack(problem), counted_blocks(problem), options, first, tol))


def report(problem: Problem, plan: Plan, options: Options, findings: Findings) -> Report:
    first, tol = findings.first, jnp.asarray(options.tol, common_dtype(problem))
    outcome, projection = first.outcome, None
    if findings.second is not None:
        second, outcome = findings.second
        projection = first, Root.of(second)
    best, metric = outcome.best, first.scaling.metric
    weights = Point(metric.blocks, metric.rows)
    scaling = jax.tree.map(lambda w, z: jnp.broadcast_to(jnp.sqrt(w), z.shape), weights, best.point)
    details = Details(
        (best.primal_residual, best.dual_residual, reported_gap(best, tol)),
        unpack_point(problem, outcome.certificate),
        outcome.steps,
        outcome.status,
        unpack_point(problem, scaling),
        outcome.step_sizes,
        None if outcome.history is None else tuple(outcome.history),
        Root.of(first),
        projection,
        first.outcome.kept,
    )
    answer = Answer(unpack_point(problem, best.point), best.objective)
    # Other steps have measured their hidden error as they went.
    is_bounded = options.method is None and plan.engine.limits.cheap_digits
    needs_confirming = is_bounded and coupled_blocks(pack(problem))
    return Report(answer, details, first.outcome.best if needs_confirming else None)


def is_in_doubt(problem: Problem, options: Options, result: Report) -> Array | None:
    """Whether `confirmed` could change the result."""
    if result.unconfirmed is None:
        return None
    tol = jnp.asarray(options.tol, common_dtype(problem))
    return _doubt(pack(problem), result.details, result.unconfirmed, tol).worst > tol


@jax.jit
@automatic_axes
def confirmed(
    problem: Problem, details: Details, best: Assessment, tol: Numeric
) -> tuple[tuple[Array, Array, Array], Array]:
    """The errors and the status, given columns that may be worse than a factorisation resolves."""
    packed = pack(jax.lax.optimization_barrier(problem))
    tol = jnp.asarray(tol, packed.b.dtype)
    doubt = _doubt(packed, details, best, tol)

    def measured(zero: Array) -> Array:
        return measured_error(packed, details.root.metric, unhoisted(doubt, zero), tol)

    details = details.refuted_by(when(doubt.worst > tol, measured, jnp.zeros_like(tol)), tol)
    return details.errors, details.status


def _doubt(problem: Packed, details: Details, best: Assessment, tol: Array) -> Doubt:
    doubt = find_doubt(problem, details.root.metric, best, tol)
    return doubt.only_if(details.status == Status.CONVERGED.value)


def counted_blocks(problem: Problem) -> int:
    """How many blocks count in the norm of a solution."""
    return 1 if is_composite(problem) else 2
