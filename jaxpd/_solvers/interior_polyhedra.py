"""Interior steps for LPs, QPs and other models whose functions act entry by entry.

A cold solve takes a least-squares step and then interior ones. The point that it shows is always
snapped to the active set, so zeros and bounds are exact. Once that set settles, and first of all
from a warm start, it steps on the set itself (Hintermüller, Ito and Kunisch, 2002).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, select
from jaxpd._core.node import Node
from jaxpd._core.reductions import total
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.interior_controls import (
    ACTIVE_SET,
    BARRIER,
    COLD,
    LEAST_SIZE,
    Controls,
    Progress,
    sizes_of,
)
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Quadratic
from jaxpd._subproblems.interior import Interior, Sizes, Step
from jaxpd._subproblems.intervals import AllPairs, Pairs
from jaxpd._termination.assessment import Assessment

TO_BOUNDARY = 0.995
"""The share of the way to the boundary that an interior step may go."""


class Polyhedral(Node):
    solver: AugmentedSolver

    description = (
        "proximal method of multipliers, with one interior Newton step for each subproblem"
    )

    def newton(self, problem: Packed, scaling: Scaling) -> "_Newton":
        return _Newton(Interior.of(problem, scaling.metric, self.solver), scaling)


class _Inside(NamedTuple):
    """The point inside the barriers. `force` is −Qx − Kᵀλ."""

    positions: tuple[Array, ...]
    multiplier: Array
    force: Array

    @classmethod
    def of(cls, interior: Interior, point: Point, size: Array) -> "_Inside":
        """Within the bounds. Where the domain is open below, the point is put `size` inside it."""

        def placed(block: Entrywise, z: Array, floor: Numeric) -> Array:
            z, height = block.feasible(z), size * jnp.sqrt(block.per_metric)
            return z if floor is None else jnp.where(z > floor, z, floor + height)

        given, multiplier = interior.flattened(point)
        positions = tuple(map(placed, interior.blocks, given, interior.floors))
        return cls(positions, multiplier, -interior.products(positions[0], multiplier)[0])


class _Snapped(NamedTuple):
    """The active sets, and the multiplier with exactly the slope of each row off its set."""

    sets: tuple[ActiveSet, ...]
    multiplier: Array

    @classmethod
    def of(cls, interior: Interior, iterate: _Inside, prox_length: Array) -> "_Snapped":
        (positions, multiplier, force), B = iterate, interior.B
        blocks = interior.expanded(positions).blocks
        subgradients = interior.subgradients(force, multiplier)
        sets = tuple(map(Entrywise.identify, blocks, positions, subgradients, [prox_length] * 2))
        if B is not None:
            (_, held, _, bend), slope = sets[1], blocks[1].slope_on(sets[1])
            if bend is not None:  # on a narrow kink the slope would magnify the position's rounding
                held |= bend > 0
            multiplier = jnp.where(held, multiplier, divide(-slope, B, multiplier))
        return cls(sets, multiplier)


class _State(NamedTuple):
    inside: _Inside
    shown: _Snapped
    pairs: AllPairs


class _Newton(NamedTuple):
    interior: Interior
    scaling: Scaling

    def start(self, point: Point, cold: Array) -> tuple[_State, Controls]:
        inside = _Inside.of(self.interior, point, self.scaling.primal)
        (sizes,) = self._sizes((*inside.positions, inside.multiplier))
        controls = Controls.first(cold, *sizes)
        shown = _Snapped.of(self.interior, inside, 1 / self._weight(controls.stiffness))
        ones = [[jnp.ones_like(i.ends) for i in block.intervals] for block in self.interior.blocks]
        pairs = tuple(tuple(Pairs(t[0], t, t) for t in own) for own in ones)
        return _State(inside, shown, pairs), controls

    def point(self, state: _State, controls: Controls) -> Point:
        sets, multiplier = state.shown
        return self.interior.unflattened(tuple(own.position for own in sets), multiplier)

    def interior_point(self, state: _State) -> None:
        return None

    def shifted_inside(self, state: _State, controls: Controls, now: Assessment) -> _State:
        """The shift is a multiple of the iterate's violations and multipliers, as Mehrotra's is."""
        (positions, multiplier, force), units = state.inside, self.scaling
        subgradients = self.interior.subgradients(force, multiplier)
        blocks = list(
            zip(self.interior.expanded(positions).blocks, positions, subgradients, strict=True)
        )
        count, primal, dual = jnp.asarray(sum(Entrywise.spreads(*block) for block in blocks))
        spread = jnp.maximum(jnp.sqrt(primal) / units.primal, jnp.sqrt(dual) / units.dual)
        spread = jnp.maximum(spread * jax.lax.rsqrt(jnp.maximum(count, 1)), LEAST_SIZE)
        shifts = [controls.shift * spread * unit for unit in (units.primal, units.dual)]
        return state._replace(pairs=tuple(Entrywise.centred(*block, *shifts) for block in blocks))

    def step(self, state: _State, controls: Controls) -> tuple[_State, Progress]:
        barriers, on_set = controls.kind == BARRIER, controls.kind == ACTIVE_SET
        snapped = tuple(own.position for own in state.shown.sets)
        interior = self.interior.expanded(select(on_set, snapped, state.inside.positions))
        step = self._direction(interior, state, controls)

        lengths = (jnp.minimum(TO_BOUNDARY * length, 1) for length in step.outlook.lengths)
        primal, dual = (jnp.where(barriers, length, 1) for length in lengths)
        positions, pairs = interior.moved(step, state.pairs, primal, dual)
        multiplier = step.origin[-1] + dual * step.direction[-1]
        force = interior.blocks[0].subgradient(positions[0], pairs[0])
        inside = _Inside(positions, multiplier, jnp.where(barriers, force, -step.pull))
        shown = _Snapped.of(interior, inside, 1 / self._weight(controls.stiffness))

        flips = zip(shown.sets, state.shown.sets, strict=True)
        changes = jnp.asarray(sum(total(s.differs(last).astype(dual.dtype)) for s, last in flips))
        moves, sizes = self._sizes(step.direction, (*positions, multiplier))
        length = jnp.minimum(primal, dual)
        progress = Progress(
            step.inexactness, length, step.outlook.left(length), moves, sizes, changes
        )
        inside, pairs = select(on_set, state.inside, inside), select(barriers, pairs, state.pairs)
        return _State(inside, shown, pairs), progress

    def _direction(self, interior: Interior, state: _State, c: Controls) -> Step:
        """The Newton step of the kind that the controls ask for."""
        inside, shown, pairs = state
        cold, barriers, weight = c.kind == COLD, c.kind == BARRIER, self._weight(c.step_weight)
        scale = jnp.sqrt(c.primal_size * self.scaling.primal * c.dual_size * self.scaling.dual)
        rho, per_theta = c.regularisation * weight, c.regularisation / weight
        sizes = Sizes(barriers.astype(scale.dtype), rho, per_theta, weight, scale)

        def model(block: Entrywise, z: Array, own: tuple[Pairs, ...], on: ActiveSet) -> Quadratic:
            anchors, springs = block.anchored(jnp.where(cold, weight, 0))
            return block.quadratic(z, own, barriers, select(cold, anchors, on), springs)

        models = map(model, interior.blocks, inside.positions, pairs, shown.sets)
        multiplier = jnp.where(barriers, inside.multiplier, jnp.where(cold, 0, shown.multiplier))
        return interior.step(tuple(models), pairs, multiplier, sizes)

    def _weight(self, relative: Array) -> Array:
        return relative * self.scaling.primal_weight

    def _sizes(self, *points: tuple[Array, ...]) -> list[tuple[Array, Array]]:
        metrics = [*(block.metric for block in self.interior.blocks), self.interior.per_row_metric]
        return sizes_of(metrics, self.scaling, points)
