"""The engine for LPs, QPs and sparse piecewise-quadratic models: one Newton step at a time.

A cold solve takes a least-squares step and then interior ones. The point that it shows is always
snapped to the active set, so zeros and bounds are exact. Once that set settles, and first of all
from a warm start, it steps on the set itself (Hintermüller, Ito and Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, select, when
from jaxpd._core.node import Node
from jaxpd._core.reductions import total, totals
from jaxpd._engines.interior_controls import (
    ACTIVE_SET,
    BARRIER,
    COLD,
    LEAST_SIZE,
    Controls,
    Progress,
)
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Pairs
from jaxpd._subproblems.interior import Interior, Iterate, Model
from jaxpd._termination.optimality import Assessment

TO_BOUNDARY = 0.995
"""The share of the way to the boundary that an interior step may go."""


class InteriorPoint(Node):
    solver: AugmentedSolver

    limits = Limits(interval=1, max_steps=300, patience=50, patience_share=0.3)

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        return _Stepper(Interior.of(problem, scaling.metric, self.solver), scaling)


class _State(NamedTuple):
    """`force` is −Qx − Kᵀλ at the iterate. `sets` and `multiplier` are the point that is shown."""

    iterate: Iterate
    force: Array
    sets: tuple[ActiveSet, ...]
    multiplier: Array
    controls: Controls


class _Stepper(NamedTuple):
    interior: Interior
    scaling: Scaling

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        interior = self.interior
        positions, multiplier = interior.flattened(point)
        force = -interior.products(positions[0], multiplier)[0]
        controls = Controls.first(step_sizes.beta == 0, *self._sizes((*positions, multiplier))[0])
        sets, shown = self._snapped(positions, multiplier, force, controls.stiffness)
        pairs = tuple(
            tuple(Pairs(z, jnp.ones_like(i.ends), jnp.ones_like(i.ends)) for i in block.intervals)
            for block, z in zip(interior.blocks, positions, strict=True)
        )
        return _State(Iterate(positions, multiplier, pairs), force, sets, shown, controls)

    def point(self, state: _State) -> Point:
        return self.interior.unflattened(tuple(s.position for s in state.sets), state.multiplier)

    def step_sizes(self, state: _State) -> StepSizes:
        c = state.controls
        return StepSizes(jax.lax.rsqrt(c.decaying), c.stiffness * self.scaling.primal_weight)

    def advance(self, state: _State, assessment: Assessment, count: Array) -> _State:
        state = state._replace(controls=state.controls.decided(assessment.error))
        return when(count > 0, self._step, state)

    def _step(self, state: _State) -> _State:
        interior, scaling, c = self.interior, self.scaling, state.controls
        cold, barriers = c.kind == COLD, c.kind == BARRIER
        pairs = when(barriers & (c.shift > 0), lambda _: self._centred(state), state.iterate.pairs)
        iterate, weight = state.iterate._replace(pairs=pairs), c.step_weight * scaling.primal_weight
        anchors, springs = zip(*(block.anchored(weight) for block in interior.blocks), strict=True)
        model = Model(
            barriers,
            select(cold, anchors, state.sets),
            tuple(jnp.where(cold, spring, 0) for spring in springs),
            jnp.where(cold, 0, state.multiplier),
        )
        scale = jnp.sqrt(c.primal_size * scaling.primal) * jnp.sqrt(c.dual_size * scaling.dual)
        step = interior.step(iterate, model, weight, c.regularisation, scale)

        primal, dual = jnp.where(barriers, jnp.minimum(TO_BOUNDARY * step.lengths, 1), 1)
        moves = zip(step.origin[:-1], step.direction[:-1], strict=True)
        positions = tuple(z + primal * dz for z, dz in moves)
        multiplier = step.origin[-1] + dual * step.direction[-1]
        pairs = select(barriers, interior.moved(iterate, step, primal, dual), pairs)
        force = jnp.where(
            barriers, interior.blocks[0].subgradient(positions[0], pairs[0]), step.force
        )
        sets, shown = self._snapped(positions, multiplier, force, c.stiffness)

        flips = zip(sets, state.sets, strict=True)
        changes = sum(total((new.active != old.active).astype(scale.dtype)) for new, old in flips)
        lengths, sizes = self._sizes(step.direction, (*positions, multiplier))
        controls, taken = c.after(Progress(step.inexactness, lengths, sizes, jnp.asarray(changes)))
        moved = Iterate(positions, multiplier, pairs), force
        iterate, force = select(taken & (c.kind != ACTIVE_SET), moved, (iterate, state.force))
        sets, shown = select(taken, (sets, shown), (state.sets, state.multiplier))
        return _State(iterate, force, sets, shown, controls)

    def _sizes(self, *points: tuple[Array, ...]) -> list[tuple[Array, Array]]:
        """The primal and dual root mean squares of flat points, in units of the data."""
        metrics = [*(block.metric for block in self.interior.blocks), 1 / self.interior.row_metric]
        *primal, dual = (totals([w * p[i] ** 2 for p in points]) for i, w in enumerate(metrics))
        entries, rows = max(sum(w.size for w in metrics[:-1]), 1), max(metrics[-1].size, 1)
        return [
            (
                jnp.sqrt(sum(squares) / entries) / self.scaling.primal,
                jnp.sqrt(dual_squares / rows) / self.scaling.dual,
            )
            for *squares, dual_squares in zip(*primal, dual, strict=True)
        ]

    def _snapped(
        self, positions: tuple[Array, ...], multiplier: Array, force: Array, stiffness: Array
    ) -> tuple[tuple[ActiveSet, ...], Array]:
        """The active sets, and the multiplier with exactly the slope of each row off its set."""
        blocks, B = self.interior.blocks, self.interior.B
        subgradients = self.interior.subgradients(force, multiplier)
        stiffnesses = [stiffness * self.scaling.primal_weight] * len(blocks)
        sets = tuple(map(Entrywise.identify, blocks, positions, subgradients, stiffnesses))
        if B is not None:
            slope = sets[1].slope + blocks[1].curved_slope(sets[1].position)
            multiplier = jnp.where(sets[1].active, multiplier, divide(-slope, B, multiplier))
        return sets, multiplier

    def _centred(self, state: _State) -> tuple[tuple[Pairs, ...], ...]:
        blocks, (positions, multiplier, _) = self.interior.blocks, state.iterate
        subgradients = self.interior.subgradients(state.force, multiplier)
        count, *squares = jnp.asarray(sum(map(Entrywise.spreads, blocks, positions, subgradients)))
        units = self.scaling.primal, self.scaling.dual
        spreads = [jnp.sqrt(divide(s, count)) / u for s, u in zip(squares, units, strict=True)]
        size = state.controls.shift * jnp.maximum(jnp.maximum(*spreads), LEAST_SIZE)
        return tuple(
            block.centred(z, subgradient, size * units[0], size * units[1])
            for block, z, subgradient in zip(blocks, positions, subgradients, strict=True)
        )
