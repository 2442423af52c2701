"""The engine for LPs, QPs and sparse piecewise-quadratic models: one Newton step at a time.

A cold solve takes a least-squares step and then interior ones. The point that it shows is always
snapped to the active set, so zeros and bounds are exact. Once that set settles, and first of all
from a warm start, it steps on the set itself (Hintermüller, Ito and Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, select, when
from jaxpd._core.node import Node
from jaxpd._core.reductions import total
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Pairs
from jaxpd._subproblems.interior import Interior, Iterate, Model
from jaxpd._termination.optimality import Assessment

COLD, BARRIER, ACTIVE_SET = range(3)
"""The kinds of step."""
TO_BOUNDARY = 0.995
FIRST_DIGITS, LAST_DIGITS = 0.42, 0.85
"""The regularisation falls between these powers of the precision. At the first, a factor in any
order is stable, since the product of ρ and 1/θ is well above the rounding."""
DECAY, RETREAT = 0.3, 10.0
"""How it falls after a step, and how it rises after an inexact one."""
INEXACT, USELESS = 0.1, 10.0
"""Relative residuals of the linear system: above the second, the step is not taken."""
WEIGHT_RANGE = 1e6
"""How far the ratio of ρ to 1/θ may move from what the data suggest."""
COLD_SHIFT, WARM_SHIFT, LEAST_SHIFT = 3.0, 0.1, 1e-2
"""How far inside a start is put, in units of its violations and multipliers; and the least that
those count for, in units of the data."""
FIRST_FINISH, NEXT_FINISH = 1e-1, 1e-2
"""The error below which a settled active set is tried, and the gain before it is tried again."""
MAX_ACTIVE_SET_STEPS = 8


class InteriorPoint(Node):
    solver: AugmentedSolver

    limits = Limits(interval=1, max_steps=300, patience=40, patience_share=0.3)

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        return _Stepper(Interior.of(problem, scaling.metric, self.solver), scaling)


class _Controls(NamedTuple):
    """The scalars that steer a solve.

    Attributes:
        kind: That of the last step, or of the first.
        shift: If not zero, the iterate's pairs are yet to be made, this far inside.
        floor: The least regularisation, which an inexact step raises.
        weight: The ratio of ρ to 1/θ, which follows that of the dual and primal moves.
        sizes: Those of the variables and of the multiplier.
        changes: How many entries joined or left the active set at the last step.
        streak: How many steps in a row were on an active set.
        finish: The error below which the next such steps may begin.
    """

    kind: Array
    shift: Array
    regularisation: Array
    floor: Array
    weight: Array
    sizes: Array
    changes: Array
    earlier_changes: Array
    streak: Array
    error: Array
    finish: Array

    @property
    def stiffness(self) -> Array:
        """The ratio of sizes, which tells what is active."""
        return self.sizes[1] / self.sizes[0]


class _State(NamedTuple):
    """`force` is −Qx − Kᵀλ at the iterate. `sets` and `multiplier` are the point that is shown."""

    iterate: Iterate
    force: Array
    sets: tuple[ActiveSet, ...]
    multiplier: Array
    controls: _Controls


class _Stepper(NamedTuple):
    interior: Interior
    scaling: Scaling

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        interior, cold = self.interior, step_sizes.beta == 0
        positions, multiplier = interior.flattened(point)
        force, zero = (
            -interior.products(positions[0], multiplier)[0],
            jnp.zeros_like(step_sizes.beta),
        )
        sizes = jnp.where(cold, self._usual_sizes, self._floored_sizes(positions, multiplier))
        stiffness = sizes[1] / sizes[0]
        sets, shown = self._snapped(positions, multiplier, force, stiffness)
        pairs = tuple(
            tuple(Pairs(z, jnp.ones_like(i.ends), jnp.ones_like(i.ends)) for i in block.intervals)
            for block, z in zip(interior.blocks, positions, strict=True)
        )
        controls = _Controls(
            kind=jnp.where(cold, COLD, ACTIVE_SET).astype(jnp.int32),
            shift=zero + WARM_SHIFT,
            regularisation=zero + eps(zero) ** FIRST_DIGITS,
            floor=zero,
            weight=stiffness,
            sizes=sizes,
            changes=zero + jnp.inf,
            earlier_changes=zero + jnp.inf,
            streak=zero,
            error=zero + jnp.inf,
            finish=zero + FIRST_FINISH,
        )
        return _State(Iterate(positions, multiplier, pairs), force, sets, shown, controls)

    def point(self, state: _State) -> Point:
        return self.interior.unflattened(tuple(s.position for s in state.sets), state.multiplier)

    def step_sizes(self, state: _State) -> StepSizes:
        return StepSizes(jax.lax.rsqrt(state.controls.regularisation), state.controls.stiffness)

    def advance(self, state: _State, assessment: Assessment, count: Array) -> _State:
        state = state._replace(controls=_decided(state.controls, assessment.error))
        return when(count > 0, self._step, state)

    def _step(self, state: _State) -> _State:
        interior, c = self.interior, state.controls
        cold, barriers = c.kind == COLD, c.kind == BARRIER
        pairs = when(barriers & (c.shift > 0), lambda _: self._centred(state), state.iterate.pairs)
        iterate = state.iterate._replace(pairs=pairs)
        anchors, springs = zip(
            *(block.anchored(c.weight) for block in interior.blocks), strict=True
        )
        model = Model(
            barriers,
            select(cold, anchors, state.sets),
            tuple(jnp.where(cold, spring, 0) for spring in springs),
            jnp.where(cold, 0, state.multiplier),
        )
        stable = jnp.maximum(c.floor, eps(c.floor) ** FIRST_DIGITS)
        regularisation = jnp.where(barriers, c.regularisation, stable)
        scale = jnp.sqrt(c.sizes[0]) * jnp.sqrt(c.sizes[1])
        step = interior.step(
            iterate, model, jnp.where(barriers, c.weight, c.stiffness), regularisation, scale
        )

        primal, dual = jnp.where(barriers, jnp.minimum(TO_BOUNDARY * step.lengths, 1), 1)
        *origin, origin_multiplier = step.origin
        positions = tuple(
            z + primal * dz for z, dz in zip(origin, step.direction[:-1], strict=True)
        )
        multiplier = origin_multiplier + dual * step.direction[-1]
        pairs = select(barriers, interior.moved(iterate, step, primal, dual), pairs)
        force = step.force
        if interior.blocks[0].intervals:
            force = jnp.where(
                barriers, interior.blocks[0].subgradient(positions[0], pairs[0]), force
            )
        sizes = jnp.where(c.kind == ACTIVE_SET, c.sizes, self._floored_sizes(positions, multiplier))
        sets, shown = self._snapped(positions, multiplier, force, sizes[1] / sizes[0])

        moves = self._sizes(step.direction[:-1], step.direction[-1])
        taken = ((step.inexactness < USELESS) | ~barriers) & jnp.isfinite(moves[0] + moves[1])
        inexact = ~taken | (barriers & ~(step.inexactness < INEXACT))
        raised = jnp.minimum(jnp.where(taken, RETREAT, RETREAT**2) * regularisation, 0.1)
        floor = jnp.where(inexact, raised, DECAY * c.floor)
        lowered = jnp.maximum(DECAY * c.regularisation, eps(floor) ** LAST_DIGITS)
        flips = (
            total((s.active != old.active).astype(floor.dtype))
            for s, old in zip(sets, state.sets, strict=True)
        )
        usual = self.scaling.primal_weight
        weight = jnp.sqrt(c.weight) * jnp.sqrt(divide(moves[1], moves[0], c.weight))
        weight = jnp.clip(weight, usual / WEIGHT_RANGE, usual * WEIGHT_RANGE)
        controls = c._replace(
            shift=jnp.where(cold, COLD_SHIFT, jnp.where(barriers, 0, c.shift)),
            regularisation=jnp.maximum(jnp.where(barriers, lowered, c.regularisation), floor),
            floor=floor,
            weight=jnp.where(barriers & taken, weight, c.weight),
            sizes=jnp.where(taken, sizes, c.sizes),
            changes=jnp.where(taken, sum(flips), jnp.inf),
            earlier_changes=jnp.where(c.streak == 0, jnp.inf, c.changes),
            streak=jnp.where(cold & ~taken, 0, c.streak + 1),
        )
        moved = Iterate(positions, multiplier, pairs), force
        iterate, force = select(taken & (c.kind != ACTIVE_SET), moved, (iterate, state.force))
        sets, shown = select(taken, (sets, shown), (state.sets, state.multiplier))
        return _State(iterate, force, sets, shown, controls)

    def _sizes(self, positions: tuple[Array, ...], multiplier: Array) -> tuple[Array, Array]:
        """The root mean squares of the variables and of the multiplier, equilibrated."""
        blocks = zip(self.interior.blocks, positions, strict=True)
        primal = sum(total(block.metric * z**2) for block, z in blocks)
        dual = total(multiplier**2 / self.interior.row_metric) / max(multiplier.size, 1)
        return jnp.sqrt(primal / max(sum(z.size for z in positions), 1)), jnp.sqrt(dual)

    @property
    def _usual_sizes(self) -> Array:
        return jnp.stack([self.scaling.primal, self.scaling.dual])

    def _floored_sizes(self, positions: tuple[Array, ...], multiplier: Array) -> Array:
        sizes = jnp.stack(self._sizes(positions, multiplier))
        return jnp.maximum(sizes, LEAST_SHIFT * self._usual_sizes)

    def _snapped(
        self, positions: tuple[Array, ...], multiplier: Array, force: Array, stiffness: Array
    ) -> tuple[tuple[ActiveSet, ...], Array]:
        """The active sets, and the multiplier with exactly the slope of each row off its set."""
        blocks, B = self.interior.blocks, self.interior.B
        subgradients = self.interior.subgradients(force, multiplier)
        sets = tuple(map(Entrywise.identify, blocks, positions, subgradients, [stiffness] * 2))
        if B is not None:
            slope = sets[1].slope + blocks[1].curved_slope(sets[1].position)
            multiplier = jnp.where(sets[1].active, multiplier, divide(-slope, B, multiplier))
        return sets, multiplier

    def _centred(self, state: _State) -> tuple[tuple[Pairs, ...], ...]:
        blocks, (positions, multiplier, _) = self.interior.blocks, state.iterate
        subgradients = self.interior.subgradients(state.force, multiplier)
        count, *squares = jnp.asarray(sum(map(Entrywise.spreads, blocks, positions, subgradients)))
        units = self.scaling.primal, self.scaling.dual
        spreads = [
            jnp.sqrt(divide(s, count)) / unit for s, unit in zip(squares, units, strict=True)
        ]
        size = state.controls.shift * jnp.maximum(jnp.maximum(*spreads), LEAST_SHIFT)
        return tuple(
            block.centred(z, subgradient, size * units[0], size * units[1])
            for block, z, subgradient in zip(blocks, positions, subgradients, strict=True)
        )


def _decided(c: _Controls, error: Array) -> _Controls:
    """The kind of the next step, given the error that the last one left."""
    # Steps on an active set go on while the set, or else the error, keeps closing in.
    closes_in = jnp.where(c.changes > 0, c.changes < c.earlier_changes, error < c.error / 2)
    closes_in |= (c.changes == 0) & (c.earlier_changes > 0)
    stays = (c.streak == 0) | (
        (c.kind == ACTIVE_SET) & closes_in & (c.streak < MAX_ACTIVE_SET_STEPS)
    )
    finishes = (c.kind == BARRIER) & (c.changes == 0) & (error < c.finish) & ~stays
    kind = jnp.where(stays, c.kind, jnp.where(finishes, ACTIVE_SET, BARRIER)).astype(jnp.int32)
    return c._replace(
        kind=kind,
        streak=jnp.where(kind == c.kind, c.streak, 0),
        error=error,
        finish=jnp.where(finishes, NEXT_FINISH * error, c.finish),
    )
