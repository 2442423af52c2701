"""The engine for LPs, QPs and sparse piecewise-quadratic models: one Newton step at a time.

A cold solve takes a least-squares step and then interior ones. The point that it shows is always
snapped to the active set, so zeros and bounds are exact. Once that set settles, and first of all
from a warm start, it steps on the set itself (Hintermüller, Ito and Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, select
from jaxpd._core.loops import when
from jaxpd._core.node import static
from jaxpd._core.reductions import total
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.interior_controls import (
    ACTIVE_SET,
    BARRIER,
    COLD,
    LEAST_SIZE,
    Controls,
    Progress,
)
from jaxpd._solvers.interior_points import TO_BOUNDARY, Iterate, Snapped, sizes_of
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Quadratic
from jaxpd._subproblems.interior import Interior, Sizes, Step
from jaxpd._subproblems.intervals import AllPairs, Pairs
from jaxpd._termination.assessment import Assessment


class InteriorPoint(Solver):
    """The solver's settings.

    Attributes:
        solver: What factorises Newton's matrix.
        interval: The most steps between two checks. A check costs as much as a small dense step.
    """

    solver: AugmentedSolver
    interval: int = static(default=1)

    limits = Limits(interval=1, max_steps=300, patience=50, patience_share=0.3, cheap_digits=True)
    description = (
        "proximal method of multipliers, with one interior Newton step for each subproblem"
    )
    factorises = True

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return _Stepper(Interior.of(problem, scaling.metric, self.solver), scaling, self.interval)


class _State(NamedTuple):
    iterate: Iterate
    shown: Snapped
    pairs: AllPairs
    controls: Controls


class _Stepper(Stepper):
    interior: Interior
    scaling: Scaling
    interval: int

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        iterate = Iterate.of(self.interior, point, self.scaling.primal)
        (sizes,) = sizes_of(self.interior, self.scaling, (*iterate.positions, iterate.multiplier))
        controls = Controls.first(step_sizes.beta == 0, *sizes)
        shown = Snapped.of(self.interior, iterate, 1 / self._weight(controls.stiffness))
        ones = [[jnp.ones_like(i.ends) for i in block.intervals] for block in self.interior.blocks]
        pairs = tuple(tuple(Pairs(t[0], t, t) for t in own) for own in ones)
        return _State(iterate, shown, pairs, controls)

    def point(self, state: _State) -> Point:
        return state.shown.point(self.interior)

    def step_sizes(self, state: _State) -> StepSizes:
        c = state.controls
        return StepSizes(jax.lax.rsqrt(c.decaying), self._weight(c.stiffness))

    def gives_up(self, state: _State) -> Array:
        return state.controls.is_in_trouble

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        """Between two checks the error is estimated from the lengths of the steps."""

        def step(carry: tuple[_State, Array, Array, Array]) -> tuple[_State, Array, Array, Array]:
            state, steps, error, _ = carry
            state, left = self._step(state._replace(controls=state.controls.decided(error)))
            goes_on = ~state.controls.wants_check(left) & (steps + 1 < most)
            return state, steps + 1, left * error, goes_on

        most = jnp.minimum(most, self.interval)
        start = state, jnp.int32(0), now.error, most > 0
        return jax.lax.while_loop(lambda carry: carry[3], step, start)[:2]

    def _weight(self, relative: Array) -> Array:
        return relative * self.scaling.primal_weight

    def _step(self, state: _State) -> tuple[_State, Array]:
        """With the share of the error that it should leave."""
        old, old_shown, _, c = state
        barriers, on_set = c.kind == BARRIER, tuple(own.position for own in old_shown.sets)
        interior = self.interior.expanded(select(c.kind == ACTIVE_SET, on_set, old.positions))
        centred = when(
            barriers & (c.shift > 0), lambda _: self._centred(interior, state), state.pairs
        )
        step = self._direction(interior, state._replace(pairs=centred))

        lengths = (jnp.minimum(TO_BOUNDARY * length, 1) for length in step.outlook.lengths)
        primal, dual = (jnp.where(barriers, length, 1) for length in lengths)
        positions, pairs = interior.moved(step, centred, primal, dual)
        multiplier = step.origin[-1] + dual * step.direction[-1]
        force = interior.blocks[0].subgradient(positions[0], pairs[0])
        iterate = Iterate(positions, multiplier, jnp.where(barriers, force, -step.pull))
        shown = Snapped.of(interior, iterate, 1 / self._weight(c.stiffness))

        flips = zip(shown.sets, old_shown.sets, strict=True)
        changes = sum(total(s.differs(last).astype(dual.dtype)) for s, last in flips)
        move, sizes = sizes_of(interior, self.scaling, step.direction, (*positions, multiplier))
        length = jnp.minimum(primal, dual)
        controls, taken = c.after(
            Progress(step.inexactness, length, move, sizes, jnp.asarray(changes))
        )
        left = jnp.maximum(divide(step.outlook.predicted, step.outlook.mean), 1 - length)
        return _State(
            select(taken & (c.kind != ACTIVE_SET), iterate, old),
            select(taken, shown, old_shown),
            select(taken & barriers, pairs, centred),
            controls,
        ), jnp.where(taken & barriers, left, 1)

    def _direction(self, interior: Interior, state: _State) -> Step:
        """The Newton step of the kind that the controls ask for."""
        iterate, shown, pairs, c = state
        cold, barriers, weight = c.kind == COLD, c.kind == BARRIER, self._weight(c.step_weight)
        scale = jnp.sqrt(c.primal_size * self.scaling.primal * c.dual_size * self.scaling.dual)
        rho, per_theta = c.regularisation * weight, c.regularisation / weight
        sizes = Sizes(barriers.astype(scale.dtype), rho, per_theta, weight, scale)

        def model(block: Entrywise, z: Array, own: tuple[Pairs, ...], on: ActiveSet) -> Quadratic:
            anchors, springs = block.anchored(jnp.where(cold, weight, 0))
            return block.quadratic(z, own, barriers, select(cold, anchors, on), springs)

        models = map(model, interior.blocks, iterate.positions, pairs, shown.sets)
        multiplier = jnp.where(barriers, iterate.multiplier, jnp.where(cold, 0, shown.multiplier))
        return interior.step(tuple(models), pairs, multiplier, sizes)

    def _centred(self, interior: Interior, state: _State) -> AllPairs:
        """New pairs, shifted inside by a multiple of the iterate's violations (Mehrotra, 1992)."""
        (positions, multiplier, force), units = state.iterate, self.scaling
        subgradients = interior.subgradients(force, multiplier)
        blocks = list(zip(interior.blocks, positions, subgradients, strict=True))
        count, primal, dual = jnp.asarray(sum(Entrywise.spreads(*block) for block in blocks))
        spread = jnp.maximum(jnp.sqrt(primal) / units.primal, jnp.sqrt(dual) / units.dual)
        spread = jnp.maximum(spread * jax.lax.rsqrt(jnp.maximum(count, 1)), LEAST_SIZE)
        shifts = [state.controls.shift * spread * u for u in (units.primal, units.dual)]
        return tuple(Entrywise.centred(*block, *shifts) for block in blocks)
