"""Deciding the status of a solve from one check after another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.certificates import find_certificate, is_solvable
from jaxpd._termination.status import RUNNING, Status

PROGRESS = 0.9
"""The error must fall to this share of its last milestone for a step to count as progress."""
AT_ROUNDING, FEW_CHECKS = 30, 5
"""An error of so few roundings that stands for so many checks will not fall any more."""
NEARBY = 0.55
"""As a power of 1/eps, how much larger than the data a point may be and still show feasibility."""


class Limits(NamedTuple):
    """How the loop paces a solver.

    Attributes:
        interval: The least steps between two checks.
        max_steps: The default limit.
        patience: The steps that may pass without progress, …
        patience_share: … besides this share of all steps so far.
        cheap_digits: Whether its last digits come so cheaply that the check can ask for all those
            which ill conditioning may need.
    """

    interval: int
    max_steps: int
    patience: int = 50
    patience_share: float = 0.75
    cheap_digits: bool = False


class Record(NamedTuple):
    """What the checks so far have shown.

    Attributes:
        steps: Those taken so far.
        allowed: How many more may be taken.
        is_best: Whether the last point is the best so far.
        milestone: The error at the last check that counted as progress.
        was_feasible: Whether a feasible point was seen.
        previous: The last point, unless the problem's structure rules out a certificate.
    """

    status: Array
    steps: Array
    allowed: Array
    is_best: Array
    was_feasible: Array
    milestone_step: Array
    last_error: Array
    milestone: Array
    least_error: Array
    previous: Point | None
    certificate: Point | None


class Monitor(NamedTuple):
    """`fault` is a status known beforehand, or RUNNING. A negative `max_steps` is the default."""

    problem: Packed
    scaling: Scaling
    fault: Array
    tol: Array
    max_steps: Array

    def start(self, zeros: Point) -> Record:
        zero, unknown = jnp.zeros_like(self.tol), jnp.full_like(self.tol, jnp.inf)
        points = None if is_solvable(self.problem) else zeros
        counts = jnp.int32(RUNNING), jnp.int32(0), jnp.int32(0)
        flags = jnp.asarray(False), jnp.asarray(False)
        return Record(*counts, *flags, zero, unknown, unknown, unknown, points, points)

    def update(
        self, limits: Limits, record: Record, point: Point, now: Assessment, dtype: Any
    ) -> Record:
        """The record after a check of `point`. `dtype` is that of the data."""
        tol = self.tol
        max_steps = jnp.where(self.max_steps < 0, limits.max_steps, self.max_steps)
        was_feasible, milestone_step, last_error, milestone, least_error = record[4:9]
        steps = record.steps.astype(tol.dtype)
        converged, error = now.is_within(tol), now.error
        # Within `tol`, what is left to gain are the digits that the hidden error asks for.
        digits = jnp.minimum(jnp.sqrt(now.hidden * eps(tol)), tol)
        error = jnp.where(error <= tol, digits, error) if limits.cheap_digits else error
        progressed = error < PROGRESS * milestone
        milestone_step = jnp.where(progressed, steps, milestone_step)
        idle, settling = steps - milestone_step, FEW_CHECKS * limits.interval
        stalled = (milestone < AT_ROUNDING * eps(tol)) & (idle >= settling)
        stalled |= idle > limits.patience + limits.patience_share * steps

        # Once the iterate has run far off, any violation is small beside it.
        nearby = now.extent * eps(tol) ** NEARBY <= self.scaling.primal
        was_feasible = was_feasible | ((now.primal_residual <= tol) & nearby)
        suspect = (error > tol) & (error > last_error / 2) & (steps >= settling)
        infeasible, unbounded, certificate = self._certify(
            record, point, suspect, was_feasible, dtype
        )
        status = _first(
            (self.fault != RUNNING, self.fault),
            (converged, Status.CONVERGED),
            (infeasible, Status.INFEASIBLE),
            (unbounded, Status.UNBOUNDED),
            (jnp.isnan(error) & (steps <= limits.interval), Status.NON_FINITE),
            (record.steps >= max_steps, Status.MAX_STEPS),
            (jnp.isnan(error) | stalled, Status.STALLED),
        )
        is_best = (steps == 0) | converged | (error < least_error)
        return Record(
            status,
            record.steps,
            jnp.where(status == RUNNING, max_steps - record.steps, 0),
            is_best,
            was_feasible,
            milestone_step,
            error,
            jnp.where(progressed, error, milestone),
            jnp.where(is_best, error, least_error),
            record.previous and point,
            certificate,
        )

    def _certify(
        self, record: Record, point: Point, suspect: Array, was_feasible: Array, dtype: Any
    ) -> tuple[Array, Array, Point | None]:
        no = jnp.asarray(False)
        if record.previous is None:
            return no, no, None

        # The last move is the better ray while the iterates drift steadily, and the iterate itself
        # while they grow geometrically. So each is tried in turn.
        def attempt(carry: tuple) -> tuple:
            origin = jax.tree.map(lambda leaf: jnp.where(carry[0] == 2, leaf, 0), record.previous)
            found = find_certificate(self.problem, self.scaling, point, origin, was_feasible, dtype)
            return jnp.where(found[0] | found[1], 0, carry[0] - 1), *found

        start = jnp.where(suspect & (self.fault == RUNNING), 2, 0), no, no, record.certificate
        return jax.lax.while_loop(lambda carry: carry[0] > 0, attempt, start)[1:]


def _first(*rules: tuple[Array, Array | int]) -> Array:
    status = jnp.asarray(RUNNING, jnp.int32)
    for holds, outcome in reversed(rules):
        status = jnp.where(holds, jnp.asarray(outcome, jnp.int32), status)
    return status
