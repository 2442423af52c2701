"""One Newton step on the joint subproblem, with barriers or on an active set.

With γ = δ = 1 and a large α the joint step is the proximal method of multipliers. Taking one
interior step on each subproblem follows Pougkakiotis and Gondzio (2021) and PIQP (Schwan, Jiang,
Kuhn and Jones, 2023), with the predictor and corrector of Mehrotra (1992). Each function acts as
a quadratic of curvature h, and a block whose operator is a diagonal B is eliminated:

    ⎡ Q + h + ρ           Kᵀ         ⎤ ⎡dx⎤
    ⎣     K      −1/θ − B²/(h + ρ)   ⎦ ⎣dλ⎦  =  the residuals
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps, like, select
from jaxpd._core.layout import concatenate, split
from jaxpd._core.reductions import total
from jaxpd._linalg.augmented import AugmentedAnalysis, AugmentedInverse, AugmentedSolver
from jaxpd._linalg.protocol import System
from jaxpd._packed import Metric, Packed, Point
from jaxpd._subproblems.barriers import Entrywise, Quadratic
from jaxpd._subproblems.corrector import Outlook, look_ahead, tally
from jaxpd._subproblems.flattening import (
    augmented_system,
    eliminated_block,
    flat,
    flat_expansions,
    kept_blocks,
)
from jaxpd._subproblems.intervals import AllPairs, Interval, Pairs

Tilts = tuple[Numeric, ...]

MAX_PASSES = 3
"""The most solves after the predictor's: the corrector, and then iterative refinement."""
ACCURATE = 1e-3
"""A linear system's relative residual below which nothing is refined."""
NOISE = 100
"""A residual counts as no less than this many roundings of the iterate."""


class Step(NamedTuple):
    """A direction from `origin`. Both hold each block and then the multiplier.

    Attributes:
        pairs: The direction of the barriers' pairs.
        pull: Qx + Kᵀλ at the full step, but for the last pass of refinement.
        outlook: How far the direction may go, and the complementarity that it would leave.
        inexactness: The linear system's relative residual, before the last pass.
    """

    origin: tuple[Array, ...]
    direction: tuple[Array, ...]
    pairs: AllPairs
    pull: Array
    outlook: Outlook
    inexactness: Array


class Sizes(NamedTuple):
    """The scalars of a step, in the metric.

    Attributes:
        proximal: 1 with barriers. With 0, each pass is a step of the method of multipliers.
        scale: The geometric mean of the primal and dual sizes.
    """

    proximal: Array
    rho: Array
    per_theta: Array
    weight: Array
    scale: Array


class _Pass(NamedTuple):
    """dx and dλ after some solves. `pull` and `residual` are from before the last of them."""

    dx: Array
    dl: Array
    pull: Array
    residual: Array
    number: Array
    goes_on: Array


class Interior(NamedTuple):
    """A problem as flat blocks: x, and then y if a block with the diagonal `B` is eliminated.

    Attributes:
        floors: For each block, `None` if it is piecewise quadratic. Otherwise it is so only near a
            point, and this is the lower end of its domain.
    """

    problem: Packed
    system: System
    analysis: AugmentedAnalysis
    blocks: tuple[Entrywise, ...]
    floors: tuple[Numeric, ...]
    B: Array | None
    row_metric: Array
    per_row_metric: Array

    @classmethod
    def of(cls, problem: Packed, metric: Metric, solver: AugmentedSolver) -> "Interior":
        zeros, kept, b = problem.zeros(), kept_blocks(problem), problem.b
        weights = [(x + weight).ravel() for x, weight in zip(zeros, metric.blocks, strict=True)]
        metrics, B = [concatenate([weights[i] for i in kept])], None
        if (last := eliminated_block(problem)) is not None:
            metrics.append(weights[last])
            B = flat(like(problem.operators[last].diagonal(), b))
        pieces, floors = zip(*flat_expansions(problem, zeros), strict=True)
        blocks = tuple(map(Entrywise.of, pieces, metrics))
        system, rows = augmented_system(problem), (jnp.zeros_like(b) + metric.rows).ravel()
        return cls(problem, system, solver.analyse(system), blocks, floors, B, rows, 1 / rows)

    def expanded(self, positions: tuple[Array, ...]) -> "Interior":
        """With each function's `Expansion` at these flat positions."""
        if all(floor is None for floor in self.floors):
            return self
        expansions = flat_expansions(self.problem, self.unflattened(positions, self.row_metric)[0])
        pairs = zip(self.blocks, expansions, strict=True)
        blocks = tuple(b if e.floor is None else b._replace(pieces=e.pieces) for b, e in pairs)
        return self._replace(blocks=blocks)

    def flattened(self, point: Point) -> tuple[tuple[Array, ...], Array]:
        x = concatenate([point.positions[i] for i in kept_blocks(self.problem)])
        last = eliminated_block(self.problem)
        positions = (x,) if last is None else (x, point.positions[last].ravel())
        return positions, point.multiplier.ravel()

    def unflattened(self, positions: tuple[Array, ...], multiplier: Array) -> Point:
        shapes = [A.source.packed_shape for A in self.problem.operators]
        parts = split(positions[0], [shapes[i] for i in kept_blocks(self.problem)])
        if (last := eliminated_block(self.problem)) is not None:
            parts.insert(last, positions[1].reshape(shapes[last]))
        return Point(tuple(parts), multiplier.reshape(self.problem.b.shape))

    def products(self, x: Array, multiplier: Array) -> tuple[Array, Array]:
        """Qx + Kᵀλ and Kx."""
        zeros, Q, (K,) = self.system
        x = x.reshape(zeros.shape)
        adjoint = K.apply_adjoint(multiplier.reshape(self.problem.b.shape))
        return (adjoint if Q is None else adjoint + Q.apply(x)).ravel(), K.apply(x).ravel()

    def subgradients(self, force: Array, multiplier: Array) -> tuple[Array, ...]:
        return (force,) if self.B is None else (force, -self.B * multiplier)

    def moved(
        self, step: Step, pairs: AllPairs, primal: Array, dual: Array
    ) -> tuple[tuple[Array, ...], AllPairs]:
        """The positions and the pairs after a step of these lengths."""
        moves = (primal * dz for dz in step.direction[:-1])
        positions = tuple(map(_above_floor, step.origin, moves, self.floors))

        def move(z: Array | None, interval: Interval, old: Pairs, change: Pairs) -> Pairs:
            own, other = (dual, primal) if interval.is_kink else (primal, dual)
            omega = old.omega + own * change.omega if interval.is_kink or z is None else z
            return Pairs(omega, old.t + own * change.t, old.a + other * change.a)

        curved = (None if end is None else z for z, end in zip(positions, self.floors, strict=True))
        parts = zip(curved, self.blocks, pairs, step.pairs, strict=True)
        return positions, tuple(
            tuple(map(partial(move, z), block.intervals, *both)) for z, block, *both in parts
        )

    def step(
        self, models: tuple[Quadratic, ...], pairs: AllPairs, multiplier: Array, sizes: Sizes
    ) -> Step:
        """Factorise once, and solve for the predictor, the corrector and any refinement."""
        blocks, x, B = self.blocks, models[0], self.B
        inverse, compliance = self._factor(models, sizes)
        pull, image = self.products(x.position, multiplier)
        violation = image - self.problem.b.ravel() + (0 if B is None else B * models[1].position)
        curvature = x.curvature + sizes.proximal * sizes.rho * blocks[0].metric
        softness = sizes.proximal * sizes.per_theta * self.per_row_metric

        def changes(tilts: Tilts, dx: Array, dl: Numeric) -> tuple[Array, ...]:
            if B is None:
                return (dx,)
            return dx, -compliance * ((models[1].slope + B * multiplier + tilts[1]) + B * dl)

        def residuals(tilts: Tilts, dx: Numeric, dl: Numeric, products: Tilts) -> list[Array]:
            top = (pull + x.slope + tilts[0]) + products[0] + curvature * dx
            bottom = violation + products[1] - softness * dl
            bottom += 0 if B is None else B * changes(tilts, dx, dl)[1]
            return [-top, -bottom]

        def solved(top: Array, bottom: Array) -> tuple[Array, Array]:
            dx, dl = inverse(jnp.where(x.held, 0, top), bottom)
            return jnp.where(x.held, 0, dx), dl

        def norm(top: Array, bottom: Array) -> Array:
            squares = total(jnp.where(x.held, 0, top) ** 2 * blocks[0].per_metric) / sizes.weight
            return jnp.sqrt(squares + total(bottom**2 * self.row_metric) * sizes.weight)

        def outlook(targets: tuple, moves: tuple[Array, ...]) -> tuple[AllPairs, Outlook]:
            directions = tuple(map(Entrywise.directions, blocks, models, pairs, targets, moves))
            return directions, look_ahead(
                map(tally, blocks, models, pairs, directions), sizes.scale
            )

        zeros = 0.0, 0.0
        predictor = solved(*(first := residuals(zeros, *zeros, zeros)))
        at_zero = tuple(tuple(0.0 for _ in own) for own in pairs)
        directions, ahead = outlook(at_zero, changes(zeros, *predictor))
        targets = ahead.aim.targets(directions)
        tilts = tuple(map(Entrywise.tilt, blocks, models, targets))

        # With barriers the right-hand side holds whole slacks, so compare with the KKT residuals.
        own = [pull + blocks[0].subgradient(x.position, pairs[0]), violation]
        reference = norm(*select(sizes.proximal > 0, own, first))
        reference += sizes.proximal * ahead.mean / sizes.scale
        reference += NOISE * eps(pull) * sizes.scale * (pull.size + image.size) ** 0.5

        def refined(last: _Pass) -> _Pass:
            dx, dl, products = last.dx, last.dl, self.products(last.dx, last.dl)
            solved_for = tuple(jnp.where(last.number > 0, tilt, 0) for tilt in tilts)
            residual = norm(*residuals(solved_for, dx, dl, products))
            more_x, more_l = solved(*residuals(tilts, dx, dl, products))
            goes_on = (residual > ACCURATE * reference) & (residual < last.residual / 2)
            goes_on &= last.number + 1 < MAX_PASSES
            return _Pass(dx + more_x, dl + more_l, products[0], residual, last.number + 1, goes_on)

        start = _Pass(*predictor, pull, like(jnp.inf, reference), jnp.int32(0), jnp.asarray(True))
        end = jax.lax.while_loop(lambda last: last.goes_on, refined, start)
        moves = changes(tilts, end.dx, end.dl)
        directions, ahead = outlook(targets, moves)
        origin = *(model.position for model in models), multiplier
        inexactness = divide(end.residual, reference)
        return Step(origin, (*moves, end.dl), directions, pull + end.pull, ahead, inexactness)

    def _factor(
        self, models: tuple[Quadratic, ...], sizes: Sizes
    ) -> tuple[AugmentedInverse, Numeric]:
        """The inverse of the step's matrix, and 1/(h + ρ) of the eliminated block."""
        x, compliance, e = models[0], None, sizes.per_theta * self.per_row_metric
        if self.B is not None:
            y = models[1]
            compliance = jnp.where(y.held, 0, 1 / (y.curvature + sizes.rho * self.blocks[1].metric))
            e += self.B * self.B * compliance
        stiffness = jnp.where(x.held, sizes.weight * eps(e) ** -2, sizes.rho)
        d = x.curvature + stiffness * self.blocks[0].metric
        # The residual tells more of a breakdown than the flag does.
        return self.analysis.factor_augmented(d, e)[0], compliance


def _above_floor(z: Array, move: Array, floor: Numeric) -> Array:
    """z + move. Towards a floor the height shrinks geometrically, which is exact for an entropy."""
    if floor is None:
        return z + move
    shrunk = floor + (z - floor) * jnp.exp(jnp.maximum(move / (z - floor), math.log(eps(z))))
    return jnp.where((move < 0) & jnp.isfinite(floor), shrunk, z + move)
