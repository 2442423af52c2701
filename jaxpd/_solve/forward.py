"""The program of a solve: check the data, scale, search, and put the result in the user's terms."""

import jax
import jax.numpy as jnp

from jaxpd._core.arrays import cast
from jaxpd._core.batching import in_groups
from jaxpd._core.sharding import automatic_axes
from jaxpd._packed import Point, pack, unpack_point
from jaxpd._problem import Problem
from jaxpd._solve.batches import find_solution, scale
from jaxpd._solve.minimum_norm import least_norm
from jaxpd._solve.plan import Plan
from jaxpd._solve.request import Options, Start
from jaxpd._solve.result import Answer, Details, Root
from jaxpd._solve.smoothing import with_barriers
from jaxpd._solve.task import Task
from jaxpd._termination.faults import find_fault
from jaxpd._termination.optimality import reported_gap, with_correction


@automatic_axes
def forward(problem: Problem, plan: Plan, options: Options, start: Start) -> tuple[Answer, Details]:
    """The solve itself. `pipeline.py` gives it its derivative."""
    problem, options, start = cast((problem, options, start), options.dtype)
    # Under a user's jit these may be constants, and XLA would take long to compute with them.
    problem, plan, start = jax.lax.optimization_barrier((problem, plan, start))
    if options.smoothing is not None:  # so that a missing barrier is an error at once
        with_barriers(pack(problem), options.smoothing)
    scaling = scale(pack(problem), plan.first.known)
    fault = find_fault(problem, options.method, options.tol)
    task = Task(problem, scaling, plan.solver, (start.point, start.step_sizes), fault, options)
    if options.minimum_norm:
        outcome, roots = in_groups(least_norm, plan.first.group)(task)
    else:
        outcome = find_solution(task, plan.first)
        roots = (Root(outcome.scaling or scaling, outcome.best),)

    best, weights = outcome.best, Point(*roots[0].scaling.metric)
    factors = jax.tree.map(lambda w, z: jnp.broadcast_to(jnp.sqrt(w), z.shape), weights, best.point)
    details = Details(
        (best.primal_residual, best.dual_residual, reported_gap(best, options.tol)),
        unpack_point(problem, outcome.certificate),
        outcome.steps,
        outcome.status,
        unpack_point(problem, factors),
        outcome.step_sizes,
        None if outcome.history is None else tuple(outcome.history),
        roots,
        outcome.workspace,
    )
    if options.method is None and plan.solver.limits.cheap_digits:
        # These steps only bounded their hidden error, for columns that a factorisation resolves.
        measured = with_correction(pack(problem), roots[0].scaling, roots[0].best, options.tol)
        details = details.with_error_estimate(measured.hidden, options.tol)
    return Answer(unpack_point(problem, best.point), best.objective), details
