"""The loop of a first solver, which may give up and leave the problem to the plan's main one.

A batch runs in lockstep, so it stops once the main solver would finish the open members for less.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like, select
from jaxpd._core.loops import share_of_members, when
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.optimality import assess

WAITING = 0.25
"""The batch stops when the main solver would finish the rest for this share of the work so far."""
PROGRESS, PATIENCE = 0.7, 6
"""A member gives up if its error has not fallen to this share in so many checks, and as many again
as it had before."""
GRACE = 0.4
"""The share of its budget after which a member has to keep pace with `tol`."""


def attempt(
    problem: Packed, scaling: Scaling, solver: Solver, start: Point, tol: Array, most: Array
) -> tuple[Assessment, Array]:
    """The check of the solver's last point, and its steps. It takes none from a solution."""
    stepper = solver.prepare(problem, scaling, tol)
    state = stepper.start(start, StepSizes.unknown(tol))
    if solver.stops_itself:
        state, steps = stepper.advance(state, Assessment.blank(start), most)
        return assess(problem, scaling, stepper.point(state), tol, conditioning=True), steps
    return _until_passed(problem, scaling, stepper, solver.limits, state, tol, most > 0)


class _Search(NamedTuple):
    """`last` stays once the member has passed. `milestone` is the last progress and its check."""

    state: Any
    last: Assessment
    milestone: tuple[Array, Array]
    is_open: Array
    moved: Array
    checks: Array
    goes_on: Array


def _until_passed(
    problem: Packed,
    scaling: Scaling,
    stepper: Stepper,
    limits: Limits,
    state: Any,
    tol: Array,
    wanted: Array,
) -> tuple[Assessment, Array]:
    """The whole run counts as one step, since `max_steps` counts those of Newton's method."""
    budget = limits.max_steps // limits.interval

    def check_and_step(s: _Search) -> _Search:
        now = assess(problem, scaling, stepper.point(s.state), tol, conditioning=True)
        last = select(s.is_open | (s.checks == 0), now, s.last)
        error = jnp.maximum(now.error, now.hidden)
        # The error of the start says nothing about the steps.
        progressed = ~(error > PROGRESS * s.milestone[0]) & (s.checks > 0)
        milestone = select(progressed, (error, s.checks), s.milestone)
        gives_up = (s.checks > PATIENCE + 2 * milestone[1]) | jnp.isnan(milestone[0])
        # At a steady linear rate, the share of the digits won would match that of the budget spent.
        due = like(s.checks - 1, tol) / max(budget, 1)
        gives_up |= (due > GRACE) & (now.error > tol**due)
        is_open, checks = s.is_open & ~now.is_within(tol) & ~gives_up, s.checks + 1

        rest = share_of_members(is_open) * budget
        goes_on = (rest > WAITING * like(checks, rest)) & (checks <= budget)
        interval = jnp.int32(limits.interval)
        state = when(goes_on, lambda state: stepper.advance(state, now, interval)[0], s.state)
        return _Search(state, last, milestone, is_open, s.moved | is_open, checks, goes_on)

    zero, no, unchecked = jnp.int32(0), jnp.asarray(False), Assessment.blank(stepper.point(state))
    begin = _Search(state, unchecked, (like(jnp.inf, tol), zero), wanted, no, zero, ~no)
    end = jax.lax.while_loop(lambda s: s.goes_on, check_and_step, begin)
    return end.last, end.moved.astype(jnp.int32)
