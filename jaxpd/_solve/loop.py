"""The loop of `solve`: check, keep the best, decide, step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, when
from jaxpd._engines.protocol import Engine, StepSizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.progress import show_check
from jaxpd._solve.request import DEFAULT, Options
from jaxpd._termination.certificates import find_certificate, is_solvable
from jaxpd._termination.optimality import Assessment, assess
from jaxpd._termination.status import RUNNING, Status

RECORDED = 5
"""The numbers that the history holds of a check: steps, two residuals, gap and objective."""


class Outcome(NamedTuple):
    best: Assessment
    status: Array
    steps: Array
    certificate: Point
    step_sizes: StepSizes
    history: Array | None


class Found(NamedTuple):
    scaling: Scaling
    outcome: Outcome


class _Loop(NamedTuple):
    state: Any
    step_sizes: StepSizes
    status: Array
    steps: Array
    best: Assessment
    previous: Point
    previous_error: Array
    was_feasible: Array
    milestone: Array
    milestone_step: Array
    certificate: Point
    records: Array


def iterate(
    problem: Packed,
    scaling: Scaling,
    engine: Engine,
    start: tuple[Point, StepSizes],
    fault: Array,
    tol: Array,
    options: Options,
) -> Outcome:
    """Run `engine` until a status is reached. `fault` is a status known beforehand, or RUNNING."""
    stepper, limits = engine.prepare(problem, scaling), engine.limits
    max_steps = jnp.asarray(options.max_steps, jnp.int32)
    max_steps = jnp.where(max_steps == DEFAULT, limits.max_steps, max_steps)
    capacity = options.history * (limits.max_steps // limits.interval + 1)
    nothing = jax.tree.map(jnp.zeros_like, start[0])

    def check_and_step(loop: _Loop) -> _Loop:
        point = stepper.point(loop.state)
        assessment = assess(problem, scaling, point, tol)
        error, first = assessment.error, loop.steps == 0
        # Once the iterate has run far off, any violation is small beside it.
        nearby = assessment.primal_size * eps(error) ** 0.7 <= scaling.primal
        was_feasible = loop.was_feasible | ((assessment.primal_residual <= tol) & nearby)
        progressed = error < 0.9 * loop.milestone
        milestone_step = jnp.where(progressed, loop.steps, loop.milestone_step)
        idle = loop.steps - milestone_step
        patience = limits.patience + limits.patience_share * loop.steps.astype(error.dtype)
        at_rounding = (loop.milestone < 30 * eps(error)) & (idle >= 5 * limits.interval)

        no = jnp.asarray(False)
        suspect = (error > tol) & (error > loop.previous_error / 2) & (fault == RUNNING)
        suspect &= loop.steps >= 5 * limits.interval  # the first errors fall slowly anyway
        proof = no, no, nothing
        if not is_solvable(problem):
            proof = when(
                suspect,
                lambda _: find_certificate(problem, scaling, point, loop.previous, was_feasible),
                proof,
            )
        infeasible, unbounded, certificate = proof
        status = _first(
            (fault != RUNNING, fault),
            (error <= tol, Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (jnp.isnan(error) & (loop.steps <= limits.interval), Status.NON_FINITE),
            (loop.steps >= max_steps, Status.MAX_STEPS),
            (
                jnp.isnan(error) | at_rounding | (idle.astype(error.dtype) > patience),
                Status.STALLED,
            ),
        )
        row = [loop.steps.astype(error.dtype), assessment.primal_residual, assessment.dual_residual]
        row += [assessment.gap, assessment.objective]
        if options.progress:
            jax.debug.callback(show_check, loop.steps, status, limits.interval, *row[1:])
        records = loop.records
        if capacity:
            checks = jnp.minimum(-(-loop.steps // limits.interval), capacity - 1)
            records = records.at[checks].set(jnp.stack(row))

        # No branch, so that the step shares its products with the check.
        count = jnp.where(
            status == RUNNING, jnp.minimum(limits.interval, max_steps - loop.steps), 0
        )
        return _Loop(
            stepper.advance(loop.state, assessment, count),
            stepper.step_sizes(loop.state),
            status,
            loop.steps + count,
            jax.lax.cond(first | (error < loop.best.error), lambda: assessment, lambda: loop.best),
            point,
            error,
            was_feasible,
            jnp.where(progressed, error, loop.milestone),
            milestone_step,
            certificate,
            records,
        )

    zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(tol, jnp.inf)
    blank = Assessment(start[0], nothing.positions, *[unknown] * (len(Assessment._fields) - 2))
    records = jnp.full((capacity, RECORDED), jnp.nan, tol.dtype)
    begin = _Loop(
        stepper.start(*start), start[1], zero + RUNNING, zero, blank, start[0], unknown,
        jnp.asarray(False), unknown, zero, nothing, records,
    )  # fmt: skip
    end = jax.lax.while_loop(lambda loop: loop.status == RUNNING, check_and_step, begin)
    history = end.records.T if capacity else None
    return Outcome(end.best, end.status, end.steps, end.certificate, end.step_sizes, history)


def _first(*rules: tuple[Array, Array | int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, outcome in reversed(rules):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status
