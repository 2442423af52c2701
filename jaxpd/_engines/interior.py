"""The engine for LPs, QPs and sparse piecewise-quadratic models: one Newton step at a time.

A cold solve takes a least-squares step and then interior ones. The point that it shows is always
snapped to the active set, so zeros and bounds are exact. Once that set settles, and first of all
from a warm start, it steps on the set itself (Hintermüller, Ito and Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import select
from jaxpd._core.bundles import Bundle, computed_once, tied
from jaxpd._core.loops import when
from jaxpd._core.node import Node
from jaxpd._core.reductions import total
from jaxpd._engines.interior_controls import (
    ACTIVE_SET,
    BARRIER,
    COLD,
    LEAST_SIZE,
    Controls,
    Progress,
)
from jaxpd._engines.interior_points import TO_BOUNDARY, Iterate, Snapped, sizes_of
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Quadratic
from jaxpd._subproblems.interior import Interior, Sizes, Step
from jaxpd._subproblems.intervals import Pairs
from jaxpd._termination.assessment import Assessment


class InteriorPoint(Node):
    solver: AugmentedSolver

    limits = Limits(interval=1, max_steps=300, patience=50, patience_share=0.3, cheap_digits=True)
    factorises = True

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        return _Stepper(Interior.of(problem, scaling.metric, self.solver), scaling)


class _State(NamedTuple):
    """Bundles of an `Iterate` with the `Snapped` point, of `AllPairs`, and of `Controls`."""

    points: Bundle
    pairs: Bundle
    controls: Bundle


class _Stepper(NamedTuple):
    interior: Interior
    scaling: Scaling

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        iterate = Iterate.of(self.interior, point)
        (sizes,) = sizes_of(*self, (*iterate.positions, iterate.multiplier))
        controls = Controls.first(step_sizes.beta == 0, *sizes)
        shown = Snapped.of(self.interior, iterate, 1 / self._weight(controls.stiffness))
        ones = [[jnp.ones_like(i.ends) for i in block.intervals] for block in self.interior.blocks]
        pairs = tuple(tuple(Pairs(t[0], t, t) for t in own) for own in ones)
        return _State(*map(Bundle.of, ((iterate, shown), pairs, controls)))

    def point(self, state: _State) -> Point:
        return state.points.opened()[1].point(self.interior)

    def step_sizes(self, state: _State) -> StepSizes:
        c = state.controls.opened()
        return StepSizes(jax.lax.rsqrt(c.decaying), self._weight(c.stiffness))

    def advance(self, state: _State, assessment: Assessment, count: Array) -> _State:
        def step(state: _State) -> _State:
            stepper, error = self._tied(state.controls), tied(assessment.error, state.controls)
            controls = Bundle.of(state.controls.opened().decided(error))
            return stepper._step(state._replace(controls=jax.lax.optimization_barrier(controls)))

        return when(count > 0, step, state)

    def _tied(self, varying: Bundle) -> "_Stepper":
        return _Stepper(self.interior.tied(varying), tied(self.scaling, varying))

    def _weight(self, relative: Array) -> Array:
        return relative * self.scaling.primal_weight

    def _step(self, state: _State) -> _State:
        c, (old, old_shown) = state.controls.opened(), state.points.opened()
        barriers, centred = c.kind == BARRIER, self._centred(state)
        step, prox_length = self._direction(c, old, old_shown, centred)

        lengths = (jnp.minimum(TO_BOUNDARY * length, 1) for length in step.lengths)
        primal, dual = (jnp.where(barriers, length, 1) for length in lengths)
        moves = zip(step.origin[:-1], step.direction[:-1], strict=True)
        positions = tuple(z + primal * dz for z, dz in moves)
        multiplier = step.origin[-1] + dual * step.direction[-1]
        pairs = self.interior.moved(centred.opened(), step.pairs, primal, dual)
        force = self.interior.blocks[0].subgradient(positions[0], pairs[0])
        iterate = Iterate(positions, multiplier, jnp.where(barriers, force, step.force))
        shown = Snapped.of(self.interior, iterate, prox_length)

        flips = zip(shown.sets, old_shown.sets, strict=True)
        changes = sum(total(s.differs(last).astype(dual.dtype)) for s, last in flips)
        move, sizes = sizes_of(*self, step.direction, (*positions, multiplier))
        controls, taken = c.after(
            Progress(step.inexactness, jnp.minimum(primal, dual), move, sizes, jnp.asarray(changes))
        )
        iterate = select(taken & (c.kind != ACTIVE_SET), iterate, old)
        points = iterate, select(taken, shown, old_shown)
        pairs = select(taken & barriers, pairs, centred.opened())
        return _State(*map(Bundle.of, (points, pairs, controls)))

    def _direction(
        self, c: Controls, iterate: Iterate, shown: Snapped, pairs: Bundle
    ) -> tuple[Step, Array]:
        """The Newton step of the kind that `c` asks for, and the prox step that sorts its end."""
        cold, barriers, weight = c.kind == COLD, c.kind == BARRIER, self._weight(c.step_weight)
        scale = jnp.sqrt(c.primal_size * self.scaling.primal * c.dual_size * self.scaling.dual)
        rho, per_theta = c.regularisation * weight, c.regularisation / weight
        sizes = Sizes(barriers.astype(scale.dtype), rho, per_theta, weight, scale)
        sizes, prox_length = computed_once((sizes, 1 / self._weight(c.stiffness)))

        def model(block: Entrywise, z: Array, own: tuple[Pairs, ...], on: ActiveSet) -> Quadratic:
            anchors, springs = block.anchored(jnp.where(cold, sizes.weight, 0))
            return block.quadratic(z, own, barriers, select(cold, anchors, on), springs)

        models = map(model, self.interior.blocks, iterate.positions, pairs.opened(), shown.sets)
        multiplier = jnp.where(barriers, iterate.multiplier, jnp.where(cold, 0, shown.multiplier))
        return self.interior.step(tuple(models), pairs, multiplier, sizes), prox_length

    def _centred(self, state: _State) -> Bundle:
        """The state's pairs, or new ones that are well inside if the barriers are new."""

        def centre(pairs: Bundle) -> Bundle:
            (interior, units), (points, _, controls) = (
                self._tied(pairs),
                tied(state._replace(pairs=pairs), pairs),
            )
            positions, multiplier, force = points.opened()[0]
            subgradients = interior.subgradients(force, multiplier)
            blocks = list(zip(interior.blocks, positions, subgradients, strict=True))
            count, primal, dual = jnp.asarray(sum(Entrywise.spreads(*block) for block in blocks))
            spread = jnp.maximum(jnp.sqrt(primal) / units.primal, jnp.sqrt(dual) / units.dual)
            spread = jnp.maximum(spread * jax.lax.rsqrt(jnp.maximum(count, 1)), LEAST_SIZE)
            shifts = [controls.opened().shift * spread * u for u in (units.primal, units.dual)]
            return Bundle.of(tuple(Entrywise.centred(*block, *shifts) for block in blocks))

        c = state.controls.opened()
        return when((c.kind == BARRIER) & (c.shift > 0), centre, state.pairs)
