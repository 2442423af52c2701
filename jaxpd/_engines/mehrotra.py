"""A shortcut for a batch of LPs, QPs or entropy models: interior steps with no checks.

The interior engine checks, refines and steers at every step, which on a small problem costs twice
as much as the step. Most problems need none of that, and the engine takes over those that do.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, eps, select
from jaxpd._core.node import Node
from jaxpd._core.reductions import total
from jaxpd._engines.interior_controls import LEAST_SIZE, STABLE_DIGITS
from jaxpd._engines.interior_points import TO_BOUNDARY, Iterate, Snapped, sizes_of
from jaxpd._engines.shortcut import Attempt
from jaxpd._linalg.augmented import AugmentedSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Quadratic
from jaxpd._subproblems.corrector import look_ahead, tally
from jaxpd._subproblems.interior import Factorised, Interior
from jaxpd._subproblems.intervals import AllPairs, Pairs

MAX_BARRIER_STEPS, MAX_SET_STEPS = 30, 6
FIRST_GAP, LAST_DIGITS = 1e-4, 0.6
"""The mean of t·a, over the sizes' product, at which the active set is tried: at first, and as a
power of the precision if that set does not settle."""
EXPANSION_DIGITS = 0.4
"""As a power of the precision, a relative move whose square the judge cannot see."""
PASSES = 2
"""Of the method of multipliers on one set. Each gains the digits of the regularisation."""


class MehrotraSteps(Node):
    solver: AugmentedSolver

    description = "interior steps with no checks between them"
    factorises = True

    def shared(self, problem: Packed) -> PyTree:
        return ()

    def prepare(self, problem: Packed, scaling: Scaling) -> None:
        return None

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: None,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        return _attempt(self.solver, problem, scaling, start, max_steps)


class _Inside(NamedTuple):
    """`gap` is the mean of t·a over the product of the sizes, as the last step predicted it."""

    iterate: Iterate
    pairs: AllPairs
    gap: Array
    steps: Array


class _OnSet(NamedTuple):
    snapped: Snapped
    settled: Array
    steps: Array


def _attempt(
    solver: AugmentedSolver, problem: Packed, scaling: Scaling, start: Point, max_steps: Array
) -> Attempt:
    """The set is tried from a warm start, then from a rough interior point, then a fine one."""
    stepper = _Stepper(Interior.of(problem, scaling.metric, solver), scaling)
    is_warm = sum(total(jnp.abs(z)) for z in jax.tree.leaves(start)) > 0
    given = stepper.above_floors(Iterate.of(stepper.interior, start))
    gaps = jnp.array([jnp.inf, FIRST_GAP, eps(given.force) ** LAST_DIGITS], given.force.dtype)

    def stage(carry: tuple[Array, _Inside, _OnSet]) -> tuple[Array, _Inside, _OnSet]:
        number, inside, on_set = carry
        left = jnp.minimum(max_steps - on_set.steps, MAX_BARRIER_STEPS)
        inside = jax.lax.while_loop(
            lambda s: (s.gap > gaps[number]) & (s.steps < left), stepper.step_inside, inside
        )
        iterate = select(number == 0, given, inside.iterate)
        primal, dual = stepper.sizes(iterate)
        left = jnp.minimum(max_steps - inside.steps, on_set.steps + MAX_SET_STEPS)
        on_set = jax.lax.while_loop(
            lambda s: ~s.settled & (s.steps < left),
            lambda s: stepper.step_on_set(s, dual / primal),
            on_set._replace(snapped=stepper.snapped(iterate, dual / primal)),
        )
        return number + 1, inside, on_set

    sets = tuple(map(Entrywise.unsorted, stepper.interior.blocks, given.positions))
    untried = _OnSet(Snapped(sets, given.multiplier), jnp.asarray(False), jnp.int32(0))
    _, inside, on_set = jax.lax.while_loop(
        lambda carry: (carry[0] < len(gaps)) & ~carry[2].settled,
        stage,
        (jnp.where(is_warm, 0, 1), stepper.cold(), untried),
    )
    steps = inside.steps + on_set.steps
    return Attempt(select(steps > 0, on_set.snapped.point(stepper.interior), start), steps)


class _Stepper(NamedTuple):
    interior: Interior
    scaling: Scaling

    def sizes(self, iterate: Iterate) -> tuple[Array, Array]:
        """Primal and dual, in equilibrated units."""
        ((primal, dual),) = sizes_of(*self, (*iterate.positions, iterate.multiplier))
        return (
            jnp.maximum(primal, LEAST_SIZE) * self.scaling.primal,
            jnp.maximum(dual, LEAST_SIZE) * self.scaling.dual,
        )

    def above_floors(self, iterate: Iterate) -> Iterate:
        def raised(block: Entrywise, z: Array, floor: Numeric) -> Array:
            if floor is None:
                return z
            return jnp.where(z > floor, z, floor + self.scaling.primal * jnp.sqrt(block.per_metric))

        floors = self.interior.expanded(iterate.positions)[1]
        positions = map(raised, self.interior.blocks, iterate.positions, floors)
        return iterate._replace(positions=tuple(positions))

    def snapped(self, iterate: Iterate, weight: Array) -> Snapped:
        return Snapped.of(self.interior.expanded(iterate.positions)[0], iterate, 1 / weight)

    def cold(self) -> _Inside:
        blocks, (primal, dual) = self.interior.blocks, self.scaling[1:3]
        zeros = [jnp.zeros_like(block.metric) for block in blocks]
        positions = tuple(map(Entrywise.feasible, blocks, zeros))
        iterate = self.above_floors(Iterate(positions, 0 * self.interior.row_metric, zeros[0]))
        near = zip(
            self.interior.expanded(iterate.positions)[0].blocks, iterate.positions, strict=True
        )
        pairs = tuple(block.centred(z, jnp.zeros_like(z), primal, dual) for block, z in near)
        return _Inside(iterate, pairs, jnp.ones_like(primal), jnp.int32(0))

    def step_inside(self, s: _Inside) -> _Inside:
        """The predictor and the corrector of Mehrotra (1992)."""
        (positions, multiplier, _), (primal_size, dual_size) = s.iterate, self.sizes(s.iterate)
        interior, floors = self.interior.expanded(positions)
        blocks, scale = interior.blocks, jnp.sqrt(primal_size * dual_size)
        models = tuple(
            block.quadratic(z, own, True, block.unsorted(z), 0.0)
            for block, z, own in zip(blocks, positions, s.pairs, strict=True)
        )
        factorised = _factorised(interior, models, dual_size / primal_size)
        solve = interior.newton(factorised, models, multiplier)

        def aimed(targets: tuple) -> tuple:
            changes, dl = solve(tuple(map(Entrywise.tilt, blocks, models, targets)))
            moves = tuple(map(Entrywise.directions, blocks, models, s.pairs, targets, changes))
            return changes, dl, moves, look_ahead(map(tally, blocks, models, s.pairs, moves), scale)

        *_, moves, ahead = aimed(tuple(tuple(0.0 for _ in own) for own in s.pairs))
        changes, dl, moves, ahead = aimed(ahead.aim.targets(moves))
        primal, dual = (jnp.minimum(TO_BOUNDARY * length, 1) for length in ahead.lengths)
        positions = tuple(map(_moved, positions, [primal * dz for dz in changes], floors))
        pairs = interior.moved(s.pairs, moves, primal, dual)
        pairs = tuple(map(_at_position, blocks, pairs, positions))
        force = blocks[0].subgradient(positions[0], pairs[0])
        gap = jnp.maximum(ahead.predicted, (1 - jnp.minimum(primal, dual)) * ahead.mean)
        iterate = Iterate(positions, multiplier + dual * dl, force)
        return _Inside(iterate, pairs, gap / scale**2, s.steps + 1)

    def step_on_set(self, s: _OnSet, weight: Array) -> _OnSet:
        sets, multiplier = s.snapped
        origins = tuple(own.position for own in sets)
        interior, floors = self.interior.expanded(origins)

        def models_at(positions: tuple[Array, ...]) -> tuple[Quadratic, ...]:
            moved = (own._replace(position=z) for own, z in zip(sets, positions, strict=True))
            return tuple(map(Entrywise.on_set, interior.blocks, moved))

        factorised = _factorised(interior, models_at(origins), weight)

        def improve(_: Array, point: tuple) -> tuple:
            changes, dl = interior.newton(factorised, models_at(point[0]), point[1])((0.0, 0.0))
            return jax.tree.map(jnp.add, point, (changes, dl))

        ends, multiplier = jax.lax.fori_loop(0, PASSES, improve, (origins, multiplier))
        positions = tuple(map(_moved, origins, map(jnp.subtract, ends, origins), floors))
        force = -interior.products(positions[0], multiplier)[0]
        snapped = self.snapped(Iterate(positions, multiplier, force), weight)
        changes = sum(map(_changes, sets, snapped.sets, floors))
        return _OnSet(snapped, jnp.asarray(changes) == 0, s.steps + 1)


def _factorised(interior: Interior, models: tuple[Quadratic, ...], weight: Array) -> Factorised:
    regularisation = eps(weight) ** STABLE_DIGITS
    return interior.factor(models, regularisation * weight, regularisation / weight, weight)


def _moved(z: Array, move: Array, floor: Numeric) -> Array:
    """Towards a floor the height shrinks geometrically, which is exact for an entropy."""
    if floor is None:
        return z + move
    shrunk = floor + (z - floor) * jnp.exp(jnp.maximum(move / (z - floor), math.log(eps(z))))
    return jnp.where((move < 0) & jnp.isfinite(floor), shrunk, z + move)


def _at_position(block: Entrywise, pairs: tuple[Pairs, ...], z: Array) -> tuple[Pairs, ...]:
    """The pairs of the bounds follow a position that did not move in a straight line."""
    own = zip(block.intervals, pairs, strict=True)
    return tuple(pair if interval.is_kink else pair._replace(omega=z) for interval, pair in own)


def _changes(old: ActiveSet, new: ActiveSet, floor: Numeric) -> Array:
    """How many entries changed their piece, or moved too far for their expansion to be exact."""
    differs = new.slope != old.slope
    if floor is not None:
        reach = eps(old.position) ** EXPANSION_DIGITS * (old.position - floor)
        differs = jnp.where(jnp.isinf(floor), differs, jnp.abs(new.position - old.position) > reach)
    return total((differs | new.differs(old)).astype(old.position.dtype))
