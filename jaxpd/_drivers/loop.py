"""The loop of `solve`: check, keep the best, decide, step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, when
from jaxpd._drivers.certificates import is_solvable, look_for_proof
from jaxpd._drivers.engine import Engine, Pace
from jaxpd._drivers.optimality import Report, examine
from jaxpd._drivers.progress import show_check
from jaxpd._drivers.scaling import Units
from jaxpd._drivers.solution import RUNNING, History, Status
from jaxpd._problem import Packed, Point


class Watch(NamedTuple):
    """What the user asked to see: how many checks to record, and whether to print them."""

    history: int = 0
    progress: bool = False


class Outcome(NamedTuple):
    best: Report
    status: Array
    steps: Array
    certificate: Point
    pace: Pace
    history: History | None


class _Loop(NamedTuple):
    state: Any
    pace: Pace
    status: Array
    steps: Array
    best: Report
    previous: Point
    previous_error: Array
    was_feasible: Array
    milestone: Array
    milestone_step: Array
    certificate: Point
    records: Array


def iterate(
    problem: Packed,
    units: Units,
    engine: Engine,
    start: tuple[Point, Pace],
    fault: Array,
    tol: Array,
    max_steps: Array,
    watch: Watch,
) -> Outcome:
    """Run `engine` until a status is reached. `fault` is a status known beforehand, or RUNNING."""
    nothing = jax.tree.map(jnp.zeros_like, start[0])

    def check_and_step(loop: _Loop) -> _Loop:
        point = engine.point(loop.state)
        report = examine(problem, units, point, tol)
        error, first = report.error, loop.steps == 0
        # Once the iterate has run far off, any violation is small beside it.
        nearby = report.primal_size * eps(error) ** 0.7 <= units.primal
        was_feasible = loop.was_feasible | ((report.primal_residual <= tol) & nearby)
        progressed = error < 0.9 * loop.milestone
        milestone_step = jnp.where(progressed, loop.steps, loop.milestone_step)
        idle = loop.steps - milestone_step
        at_rounding = (loop.milestone < 30 * eps(error)) & (idle >= 5 * engine.interval)

        no = jnp.asarray(False)
        suspect = (error > tol) & (error > loop.previous_error / 2) & (fault == RUNNING)
        suspect &= loop.steps >= 5 * engine.interval  # the first errors fall slowly anyway
        proof = no, no, nothing
        if not is_solvable(problem):
            proof = when(
                suspect,
                lambda _: look_for_proof(problem, units, point, loop.previous, was_feasible),
                proof,
            )
        infeasible, unbounded, certificate = proof
        status = _first(
            (fault != RUNNING, fault),
            (error <= tol, Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (jnp.isnan(error) & (loop.steps <= engine.interval), Status.NON_FINITE),
            (loop.steps >= max_steps, Status.MAX_STEPS),
            (jnp.isnan(error) | at_rounding | (idle > engine.patience(loop.steps)), Status.STALLED),
        )
        row = [loop.steps.astype(error.dtype), report.primal_residual, report.dual_residual]
        row += [report.gap, report.objective]
        if watch.progress:
            jax.debug.callback(show_check, loop.steps, status, engine.interval, *row[1:])
        records = loop.records
        if watch.history:
            checks = jnp.minimum(-(-loop.steps // engine.interval), watch.history - 1)
            records = records.at[checks].set(jnp.stack(row))

        # No branch, so that the step shares its products with the check.
        count = jnp.where(
            status == RUNNING, jnp.minimum(engine.interval, max_steps - loop.steps), 0
        )
        return _Loop(
            engine.advance(loop.state, report, count),
            engine.pace(loop.state),
            status,
            loop.steps + count,
            jax.lax.cond(first | (error < loop.best.error), lambda: report, lambda: loop.best),
            point,
            error,
            was_feasible,
            jnp.where(progressed, error, loop.milestone),
            milestone_step,
            certificate,
            records,
        )

    zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(tol, jnp.inf)
    blank = Report(start[0], nothing.positions, *[unknown] * (len(Report._fields) - 2))
    records = jnp.full((watch.history, len(History._fields)), jnp.nan, tol.dtype)
    begin = _Loop(
        engine.start(*start), start[1], zero + RUNNING, zero, blank, start[0], unknown,
        jnp.asarray(False), unknown, zero, nothing, records,
    )  # fmt: skip
    end = jax.lax.while_loop(lambda loop: loop.status == RUNNING, check_and_step, begin)
    history = History(*end.records.T) if watch.history else None
    return Outcome(end.best, end.status, end.steps, end.certificate, end.pace, history)


def _first(*rules: tuple[Array, Array | int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, outcome in reversed(rules):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status
