"""The scalars that steer the interior method, and the rules by which they change."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, select
from jaxpd._core.reductions import totals
from jaxpd._scaling.magnitudes import Scaling

COLD, BARRIER, ACTIVE_SET = range(3)
"""The kinds of step: least squares from nothing, interior, and on the active set."""
CAUTIOUS_DIGITS, STABLE_DIGITS, LEAST_DIGITS = 0.3, 0.42, 0.85
"""Regularisations, as powers of the precision. At the second, where it starts, a factor in any
order is stable, since the product of ρ and 1/θ is well above the rounding."""
DECAY, RETREAT, MOST_REGULARISATION = 0.3, 10.0, 0.1
"""How it falls after a step, and how it rises after an inexact one."""
INEXACT, USELESS = 0.1, 10.0
"""Relative residuals of the linear system: above the second, the step is not taken."""
WEIGHT_RANGE = 1e6
"""How far the ratio of ρ to 1/θ may move from what the data suggest."""
COLD_SHIFT, WARM_SHIFTS = 5.0, (0.03, 1.0)
"""How far inside a start is put, in units of its violations and multipliers. For a warm one
that is its error, within this range."""
OUTGROWN, HALF_STEP, MAX_ENTRIES = 3.0, 0.5, 3
"""A start was not far enough inside if its step multiplies a size by the first of these, and is
shorter than the second. It is put in anew with that size, up to so many times."""
SHORT, JAM, JAM_SHIFT, JAM_PAUSE = 0.05, 4, 10.0, 20
"""After so many steps this short, the iterate is jammed at the boundary and is put inside anew.
The next time takes that many short steps more."""
LEAST_SIZE = 1e-2
"""The least that a size counts for, in units of the data."""
FIRST_FINISH, NEXT_FINISH = 1e-1, 1e-2
"""The error below which a settled active set is tried, and the gain before it is tried again."""
MAX_ACTIVE_SET_STEPS, FEW_CHANGES = 8, 4
"""A set that had settled is given up at once if a step on it changes this many entries."""
GOOD_STEP, SMALL_ERROR = 0.7, 1e-6
"""Interior steps go on unchecked while each leaves less than this share, down to this error."""
LARGE = 30.0
"""Beyond this size every step is checked: on a ray, only the first points show feasibility."""
MAX_STREAK = 80
"""Interior methods take 10 to 30 steps. After this many, a second solver may take over."""
MAX_IDLE = 6
"""It may also once the error is small, and so many steps have not halved it: rounding has won."""
RUNAWAY_DIGITS, CAUTIOUS_STEPS = 0.6, 25
"""An iterate this power of the precision above the data suggests that there is no solution. The
solve then starts again with a large, fixed regularisation, under which it drifts along a ray that
is exact enough for a certificate. If that finds none, it starts a third time and goes on."""


class Progress(NamedTuple):
    """What a step did. Sizes are primal and dual root mean squares, in units of the data.

    Attributes:
        inexactness: The relative residual of its linear system.
        length: The lesser of its primal and dual lengths.
        error_ratio: The share of the error that it should leave.
        changes: How many entries joined or left the active set.
        is_last: Whether rounding leaves no room for another step.
    """

    inexactness: Array
    length: Array
    error_ratio: Array
    moves: tuple[Array, Array]
    sizes: tuple[Array, Array]
    changes: Array
    is_last: Array | bool = False


def sizes_of(
    metrics: list[Array], scaling: Scaling, points: Sequence[tuple[Array, ...]]
) -> list[tuple[Array, Array]]:
    """The sizes of points whose arrays have these weights. The multiplier comes last."""
    *primal, dual = (totals([w * p[i] ** 2 for p in points]) for i, w in enumerate(metrics))
    entries, rows = max(sum(w.size for w in metrics[:-1]), 1), max(metrics[-1].size, 1)
    return [
        (
            jnp.sqrt(sum(squares) / entries) / scaling.primal,
            jnp.sqrt(dual_squares / rows) / scaling.dual,
        )
        for *squares, dual_squares in zip(*primal, dual, strict=True)
    ]


class Controls(NamedTuple):
    """All in the problem's dtype, with sizes in units of the data.

    Attributes:
        kind: That of the last step, or of the next once it is `decided`.
        streak: How many steps of this kind there were in a row.
        shift: If not zero, the slacks and their multipliers are yet to be made, this far inside.
            For a warm start it is infinite until the first error is known.
        decaying: The regularisation of interior steps, unless `floor` is higher.
        floor: The least regularisation, which an inexact step raises.
        weight: The ratio of ρ to 1/θ. It follows that of the moves, as PDLP's primal weight does.
        finish: The error below which steps on the active set may begin.
        since_runaway: The steps since the iterate ran away, or zero.
        short_steps: How many short steps there were in a row, less `JAM_PAUSE` after a jam.
        milestone: The last error below `SMALL_ERROR` that halved the one before.
        idle: The steps since then, or infinity once no step can gain.
    """

    kind: Array
    streak: Array
    shift: Array
    decaying: Array
    floor: Array
    weight: Array
    primal_size: Array
    dual_size: Array
    changes: Array
    earlier_changes: Array
    error: Array
    finish: Array
    since_runaway: Array
    short_steps: Array
    milestone: Array
    idle: Array

    @classmethod
    def first(cls, cold: Array, primal_size: Array, dual_size: Array) -> "Controls":
        zero = jnp.zeros_like(primal_size)
        primal, dual = (
            jnp.where(cold, 1, jnp.maximum(s, LEAST_SIZE)) for s in (primal_size, dual_size)
        )
        return cls(
            kind=jnp.where(cold, zero + COLD, ACTIVE_SET),
            streak=zero,
            shift=jnp.where(cold, zero + COLD_SHIFT, jnp.inf),
            decaying=zero + eps(zero) ** STABLE_DIGITS,
            floor=zero,
            weight=dual / primal,
            primal_size=primal,
            dual_size=dual,
            changes=zero + jnp.inf,
            earlier_changes=zero + jnp.inf,
            error=zero + jnp.inf,
            finish=zero + FIRST_FINISH,
            since_runaway=zero,
            short_steps=zero,
            milestone=zero + jnp.inf,
            idle=zero,
        )

    def without_active_set(self) -> "Controls":
        """For barriers that take only interior steps."""
        return self._replace(kind=jnp.full_like(self.kind, BARRIER), finish=0 * self.finish)

    @property
    def is_cautious(self) -> Array:
        return (self.since_runaway > 0) & (self.since_runaway <= CAUTIOUS_STEPS)

    @property
    def regularisation(self) -> Array:
        precision = eps(self.floor)
        bold = jnp.where(self.kind == BARRIER, self.decaying, precision**STABLE_DIGITS)
        return jnp.maximum(
            jnp.where(self.is_cautious, precision**CAUTIOUS_DIGITS, bold), self.floor
        )

    @property
    def stiffness(self) -> Array:
        """The dual size over the primal one. A prox step of its inverse tells what is active."""
        return jnp.where(self.is_cautious, 1, self.dual_size / self.primal_size)

    @property
    def step_weight(self) -> Array:
        return jnp.where((self.kind == BARRIER) & ~self.is_cautious, self.weight, self.stiffness)

    @property
    def is_in_trouble(self) -> Array:
        """Whether the iterate has jammed near a solution, has run away, or takes too long."""
        is_slow = (self.streak >= MAX_STREAK) | (self.floor > MOST_REGULARISATION / RETREAT**2)
        is_jammed = (self.shift == JAM_SHIFT) & (self.error < NEXT_FINISH)
        return is_jammed | (self.since_runaway > 0) | is_slow | (self.idle > MAX_IDLE)

    def wants_check(self, left: Array) -> Array:
        """Whether the point may be a solution or a ray, after a step that left this share."""
        struggles = (left > GOOD_STEP) | (left * self.error < SMALL_ERROR)
        is_settled = (self.kind == ACTIVE_SET) & (self.changes == 0)
        is_large = jnp.maximum(self.primal_size, self.dual_size) > LARGE
        return ((self.kind == BARRIER) & struggles) | is_settled | is_large | self.is_in_trouble

    def decided(self, error: Array) -> "Controls":
        """With the kind of the next step, given the error that the last one left."""
        # Steps on an active set go on while the set, or else the error, keeps closing in.
        settled = (self.earlier_changes > 0) | (error < self.error / 2)
        closes_in = jnp.where(self.changes > 0, self.changes < self.earlier_changes, settled)
        goes_on = (self.kind == ACTIVE_SET) & closes_in & (self.streak < MAX_ACTIVE_SET_STEPS)
        stays = (self.streak == 0) | goes_on
        finishes = (self.kind == BARRIER) & (self.changes == 0) & (error < self.finish) & ~stays
        kind = jnp.where(stays, self.kind, jnp.where(finishes, ACTIVE_SET, BARRIER))

        size = jnp.maximum(self.primal_size, self.dual_size) * eps(error) ** RUNAWAY_DIGITS
        runs_away = (size > 1) & (error > FIRST_FINISH) & (self.streak > 1)
        since_runaway = jnp.where(runs_away | (self.since_runaway > 0), self.since_runaway + 1, 0)
        restarts = (since_runaway == 1) | (since_runaway == CAUTIOUS_STEPS + 1)
        gains = error < jnp.minimum(self.milestone / 2, SMALL_ERROR)
        going_on = self._replace(
            milestone=jnp.where(gains, error, self.milestone),
            idle=jnp.where(gains | jnp.isinf(self.milestone), 0, self.idle + 1),
            kind=kind,
            streak=jnp.where(kind == self.kind, self.streak, 0),
            shift=jnp.where(jnp.isinf(self.shift), jnp.clip(error, *WARM_SHIFTS), self.shift),
            error=error,
            finish=jnp.where(finishes, NEXT_FINISH * error, self.finish),
        )
        chosen = select(restarts, Controls.first(restarts, error, error), going_on)
        return chosen._replace(since_runaway=since_runaway)

    def after(self, progress: Progress) -> tuple["Controls", Array]:
        """The controls after a step, and whether that step is taken."""
        inexactness, length, _, moves, sizes, changes, is_last = progress
        cold, barriers = self.kind == COLD, self.kind == BARRIER
        taken = ((inexactness < USELESS) | ~barriers) & jnp.isfinite(moves[0] + moves[1])
        inexact = ~taken | (barriers & ~(inexactness < INEXACT))
        raised = jnp.where(taken, RETREAT, RETREAT**2) * self.regularisation
        lowered = jnp.maximum(DECAY * self.decaying, eps(raised) ** LEAST_DIGITS)
        weight = jnp.sqrt(self.weight * divide(moves[1], moves[0], self.weight))
        weight = jnp.clip(weight, 1 / WEIGHT_RANGE, WEIGHT_RANGE)
        allowed = jnp.where(self.shift > 0, jnp.inf, FEW_CHANGES)
        is_short = barriers & taken & (length < SHORT) & ~self.is_cautious
        short_steps = jnp.where(is_short, self.short_steps + 1, jnp.minimum(self.short_steps, 0))
        jammed, shift = short_steps >= JAM, jnp.where(barriers, 0, self.shift)
        growth = jnp.maximum(sizes[0] / self.primal_size, sizes[1] / self.dual_size)
        outgrown = barriers & taken & (self.shift > 0) & (self.streak < MAX_ENTRIES)
        outgrown &= (growth > OUTGROWN) & (length < HALF_STEP) & ~self.is_cautious
        moved = taken & (self.kind != ACTIVE_SET)
        return self._replace(
            streak=jnp.where(cold & ~taken, 0, self.streak + 1),
            shift=jnp.where(cold | outgrown, COLD_SHIFT, jnp.where(jammed, JAM_SHIFT, shift)),
            short_steps=jnp.where(jammed, -JAM_PAUSE, short_steps),
            decaying=jnp.where(barriers, lowered, self.decaying),
            floor=jnp.where(inexact, jnp.minimum(raised, MOST_REGULARISATION), DECAY * self.floor),
            weight=jnp.where(barriers & taken, weight, self.weight),
            primal_size=jnp.where(moved, jnp.maximum(sizes[0], LEAST_SIZE), self.primal_size),
            dual_size=jnp.where(moved, jnp.maximum(sizes[1], LEAST_SIZE), self.dual_size),
            changes=jnp.where(taken, changes, jnp.inf),
            earlier_changes=jnp.where(self.streak == 0, allowed, self.changes),
            idle=jnp.where(is_last, jnp.inf, self.idle),
        ), taken
