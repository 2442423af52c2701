"""The loop of `solve`: check, keep the best, decide, step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.progress import show_check
from jaxpd._solve.request import Options
from jaxpd._solvers.protocol import Solver, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.interior_gap import with_interior_gap
from jaxpd._termination.monitor import Monitor, Record
from jaxpd._termination.optimality import assess, reported_gap, with_correction, with_decrement
from jaxpd._termination.status import RUNNING

RECORDED = 5
"""The numbers that the history holds of a check: steps, two residuals, gap and objective."""


class Outcome(NamedTuple):
    """`scaling` may be left out if it is the one that was given."""

    scaling: Scaling | None
    best: Assessment
    status: Array
    steps: Array
    certificate: Point
    step_sizes: StepSizes
    history: Array | None
    workspace: Any = None


class _Loop(NamedTuple):
    state: Any
    record: Record
    best: Assessment
    step_sizes: StepSizes
    history: Array
    workspace: Any


def iterate(
    problem: Packed,
    scaling: Scaling,
    solver: Solver,
    start: tuple[Point, StepSizes],
    fault: Array,
    tol: Array,
    options: Options,
    taken: Numeric = 0,
) -> Outcome:
    """Run `solver` until a status is reached. `fault` is a status known beforehand, or RUNNING.

    The history and the progress count on from the steps `taken` so far.
    """
    stepper, limits = solver.prepare(problem, scaling, tol), solver.limits
    max_steps = jnp.asarray(options.max_steps, jnp.int32)
    monitor = Monitor(problem, scaling, fault, tol, max_steps)
    capacity = (blank := blank_history(solver, options, tol)).shape[0]

    def check_and_step(loop: _Loop) -> _Loop:
        point, steps = stepper.point(loop.state), loop.record.steps
        now = assess(problem, scaling, point, tol, limits.cheap_digits)
        if not limits.cheap_digits:
            now = with_decrement(problem, scaling, now, tol)
            now = with_correction(problem, scaling, now, tol)
        if (inside := stepper.interior_point(loop.state)) is not None:
            now = with_interior_gap(problem, scaling, now, inside, tol)
        record = monitor.update(limits, loop.record, point, now, options.dtype)
        row = watched(now, taken + steps, record.status, limits.interval, tol, options)
        history = loop.history
        if capacity:
            checks = jnp.minimum(jnp.sum(~jnp.isnan(history[:, 0])), capacity - 1)
            history = history.at[checks].set(row)
        best = jax.lax.cond(record.is_best, lambda: now, lambda: loop.best)
        # No branch, so that the step shares its products with the check.
        state, more = stepper.advance(loop.state, now, record.allowed)
        record = record._replace(steps=steps + more)
        step_sizes, workspace = stepper.step_sizes(loop.state), stepper.workspace(loop.state)
        return _Loop(state, record, best, step_sizes, history, workspace)

    state, unchecked = stepper.start(*start), Assessment.blank(start[0])
    zeros, unknown = unchecked.point, StepSizes.unknown(tol)
    begin = _Loop(state, monitor.start(zeros), unchecked, unknown, blank, stepper.workspace(state))
    end = jax.lax.while_loop(lambda loop: loop.record.status == RUNNING, check_and_step, begin)
    record, history = end.record, end.history.T if capacity else None
    ending = record.status, record.steps, record.certificate or zeros
    return Outcome(scaling, end.best, *ending, end.step_sizes, history, end.workspace)


def blank_history(solver: Solver, options: Options, tol: Array) -> Array:
    """A row for each check that the solver makes by default, if a history is asked for."""
    checks = solver.limits.max_steps // solver.limits.interval + 1
    return jnp.full((options.history * checks, RECORDED), jnp.nan, tol.dtype)


def watched(
    now: Assessment, steps: Array, status: Array, interval: int, tol: Array, options: Options
) -> Array:
    """A check's row of the history. It is printed if the options ask for that."""
    errors = now.primal_residual, now.dual_residual, reported_gap(now, tol), now.objective
    if options.progress:
        jax.debug.callback(show_check, steps, status, interval, *errors)
    return jnp.stack([steps.astype(tol.dtype), *errors])
