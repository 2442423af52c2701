"""One Newton step on the joint subproblem, with barriers or on an active set.

With γ = δ = 1 and a large α the joint step is the proximal method of multipliers. Taking one
interior step on each subproblem follows Pougkakiotis and Gondzio (2021) and PIQP (Schwan, Jiang,
Kuhn and Jones, 2023), with the predictor and corrector of Mehrotra (1992). Each function acts as
a quadratic of curvature h, and a block whose operator is a diagonal B is eliminated:

    ⎡ Q + h + ρ           Kᵀ         ⎤ ⎡dx⎤
    ⎣     K      −1/θ − B²/(h + ρ)   ⎦ ⎣dλ⎦  =  the residuals
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, divide, eps, like, select
from jaxpd._core.bundles import Bundle, tied, while_bundled
from jaxpd._core.layout import concatenate, split
from jaxpd._core.reductions import total
from jaxpd._linalg.augmented import AugmentedAnalysis, AugmentedInverse, AugmentedSolver
from jaxpd._linalg.protocol import System
from jaxpd._problem import Metric, Packed, Point
from jaxpd._subproblems.barriers import Entrywise, Quadratic
from jaxpd._subproblems.corrector import Aim, look_ahead, tally
from jaxpd._subproblems.flattening import (
    augmented_system,
    eliminated_block,
    flat,
    flat_expansions,
    kept_blocks,
)
from jaxpd._subproblems.intervals import AllPairs, Interval, Pairs

MAX_PASSES = 4
"""Of the solves with one factor: the predictor, the corrector, and then refinement."""
ACCURATE = 1e-3
"""A linear system's relative residual below which nothing is refined."""
NOISE = 100
"""A residual counts as no less than this many roundings of the iterate."""


class Step(NamedTuple):
    """A direction from `origin`. Both hold each block and then the multiplier.

    Attributes:
        pairs: The direction of the barriers' pairs.
        force: −Qx − Kᵀλ at the full step, nearly.
        lengths: The primal and dual lengths at which a pair would reach zero.
        inexactness: The linear system's relative residual, before the last solve.
    """

    origin: tuple[Array, ...]
    direction: tuple[Array, ...]
    pairs: AllPairs
    force: Array
    lengths: tuple[Array, Array]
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


class Factorised(NamedTuple):
    """The inverse of a step's matrix, and 1/(h + ρ) of the eliminated block."""

    inverse: AugmentedInverse
    compliance: Array | None


class _Fixed(NamedTuple):
    """What the passes of a step share."""

    models: tuple[Quadratic, ...]
    multiplier: Array
    compliance: Array | None
    sizes: Sizes


class _Pass(NamedTuple):
    """The state after some solves with one factor. Before the first, dx and dλ hold the origin.

    Attributes:
        targets: The products t·a that the last solve aimed at.
        at_origin: Qx + Kᵀλ and Kx there.
        pull: Q dx + Kᵀdλ, before the last solve.
        residual: The linear system's, before the last solve.
        reference: What that is compared with.
    """

    dx: Array
    dl: Array
    dy: Array | None
    targets: tuple[tuple[Array, ...], ...]
    at_origin: tuple[Array, Array]
    pull: Array
    number: Array
    goes_on: Array
    residual: Array
    reference: Array
    lengths: tuple[Array, Array]
    aim: Aim

    @property
    def changes(self) -> tuple[Array, ...]:
        return (self.dx,) if self.dy is None else (self.dx, self.dy)


class Interior(NamedTuple):
    """A problem as flat blocks: x, and then y if a block with the diagonal `B` is eliminated."""

    problem: Packed
    system: System
    analysis: AugmentedAnalysis
    blocks: tuple[Entrywise, ...]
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
        blocks = map(Entrywise.of, [e.pieces for e in flat_expansions(problem, zeros)], metrics)
        system, rows = augmented_system(problem), (jnp.zeros_like(b) + metric.rows).ravel()
        return cls(problem, system, solver.analyse(system), tuple(blocks), B, rows, 1 / rows)

    def expanded(self, positions: tuple[Array, ...]) -> tuple["Interior", list[Numeric]]:
        """With each function's `Expansion` at these flat positions, and each block's floor."""
        expansions = flat_expansions(self.problem, self.unflattened(positions, self.row_metric)[0])
        pairs = zip(self.blocks, expansions, strict=True)
        blocks = tuple(b if e.floor is None else b._replace(pieces=e.pieces) for b, e in pairs)
        return self._replace(blocks=blocks), [e.floor for e in expansions]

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

    def tied(self, varying: PyTree) -> "Interior":
        """For use inside a loop; see `tied`."""
        arrays = self.blocks, self.B, self.row_metric, self.per_row_metric
        return Interior(self.problem, self.system, self.analysis, *tied(arrays, varying))

    def moved(self, pairs: AllPairs, changes: AllPairs, primal: Array, dual: Array) -> AllPairs:
        """The pairs after a step of these lengths."""

        def move(interval: Interval, old: Pairs, change: Pairs) -> Pairs:
            own, other = (dual, primal) if interval.is_kink else (primal, dual)
            return Pairs(
                old.omega + own * change.omega, old.t + own * change.t, old.a + other * change.a
            )

        parts = zip(self.blocks, pairs, changes, strict=True)
        return tuple(tuple(map(move, block.intervals, *both)) for block, *both in parts)

    def factor(
        self, models: tuple[Quadratic, ...], rho: Array, per_theta: Array, weight: Array
    ) -> Factorised:
        x, compliance, e = models[0], None, per_theta * self.per_row_metric
        if self.B is not None:
            y = models[1]
            compliance = jnp.where(y.held, 0, 1 / (y.curvature + rho * self.blocks[1].metric))
            e += self.B * self.B * compliance
        d = x.curvature + jnp.where(x.held, weight * eps(e) ** -2, rho) * self.blocks[0].metric
        # The residual tells more of a breakdown than the flag does.
        return Factorised(self.analysis.factor_augmented(d, e)[0], compliance)

    def newton(
        self, elimination: Factorised, models: tuple[Quadratic, ...], multiplier: Array
    ) -> Callable[[tuple[Numeric, ...]], tuple[tuple[Array, ...], Array]]:
        """From a tilt of each model to the blocks' directions and the multiplier's, unrefined."""
        (inverse, compliance), x, B = elimination, models[0], self.B
        pull, image = self.products(x.position, multiplier)
        violation = image - self.problem.b.ravel()

        def solve(tilts: tuple[Numeric, ...]) -> tuple[tuple[Array, ...], Array]:
            top = jnp.where(x.held, 0, -(pull + x.slope + tilts[0]))
            if B is None or compliance is None:
                dx, dl = inverse(top, -violation)
                return (jnp.where(x.held, 0, dx),), dl
            unloaded = -compliance * (models[1].slope + B * multiplier + tilts[1])
            dx, dl = inverse(top, -(violation + B * (models[1].position + unloaded)))
            return (jnp.where(x.held, 0, dx), unloaded - compliance * B * dl), dl

        return solve

    def step(
        self, models: tuple[Quadratic, ...], bundle: Bundle, multiplier: Array, sizes: Sizes
    ) -> Step:
        """Factorise once, and solve for the predictor, the corrector and any refinement.

        `bundle` holds the barriers' pairs.
        """
        pairs: AllPairs = bundle.opened()
        inverse, compliance = self.factor(models, sizes.rho, sizes.per_theta, sizes.weight)
        fixed = Bundle.of(_Fixed(models, multiplier, compliance, sizes))

        def solve_once(last: _Pass, varying: Array) -> _Pass:
            shared, own_pairs = tied((fixed, bundle), varying)
            return self.tied(varying)._solve_once(
                last, shared.opened(), own_pairs.opened(), inverse
            )

        x, zero = models[0], jnp.zeros_like(sizes.rho)
        zeros = jnp.zeros_like(x.position), jnp.zeros_like(multiplier)
        targets = tuple(tuple(jnp.zeros_like(pair.t) for pair in own) for own in pairs)
        dy = None if self.B is None else zeros[1]
        scalars = zero, zero == 0, zero, zero, (zero, zero), Aim(zero, zero)
        first = _Pass(x.position, multiplier, dy, targets, zeros, zeros[0], *scalars)
        end = while_bundled(lambda last: last.goes_on, solve_once, first)
        models, multiplier, *_ = fixed.opened()
        return Step(
            (*(model.position for model in models), multiplier),
            (*end.changes, end.dl),
            tuple(map(Entrywise.directions, self.blocks, models, pairs, end.targets, end.changes)),
            -(end.at_origin[0] + end.pull),
            end.lengths,
            divide(end.residual, end.reference),
        )

    def _solve_once(
        self, last: _Pass, fixed: _Fixed, pairs: AllPairs, inverse: AugmentedInverse
    ) -> _Pass:
        (models, multiplier, compliance, sizes), blocks, B = fixed, self.blocks, self.B
        first, products = last.number == 0, self.products(last.dx, last.dl)
        at_origin = select(first, products, last.at_origin)
        dx, dl, pull, image = (jnp.where(first, 0, v) for v in (last.dx, last.dl, *products))
        violation = at_origin[1] - self.problem.b.ravel()
        if B is not None:
            violation += B * models[1].position

        def change_of_y(tilt: Array, dl: Array) -> Array:
            assert B is not None and compliance is not None
            return -compliance * ((models[1].slope + B * multiplier + tilt) + B * dl)

        def residuals(tilts: tuple[Array, ...]) -> tuple[Array, Array]:
            curvature = models[0].curvature + sizes.proximal * sizes.rho * blocks[0].metric
            top = (at_origin[0] + models[0].slope + tilts[0]) + pull + curvature * dx
            bottom = violation + image - sizes.proximal * sizes.per_theta * self.per_row_metric * dl
            if B is not None:
                bottom += B * change_of_y(tilts[1], dl)
            return -top, -bottom

        # The right-hand side holds whole slacks, so the iterate's own errors are the measure.
        own = at_origin[0] + blocks[0].subgradient(models[0].position, pairs[0]), violation
        left = residuals(tuple(map(Entrywise.tilt, blocks, models, last.targets)))
        top, bottom = select(first & (sizes.proximal > 0), own, left)
        squares = (
            total(jnp.where(models[0].held, 0, top) ** 2 * blocks[0].per_metric) / sizes.weight
        )
        residual = jnp.sqrt(squares + total(bottom**2 * self.row_metric) * sizes.weight)

        predicted = map(Entrywise.directions, blocks, models, pairs, last.targets, last.changes)
        targets = select(last.number == 1, last.aim.targets(predicted), last.targets)
        tilts = tuple(map(Entrywise.tilt, blocks, models, targets))
        top, bottom = residuals(tilts)
        more_x, more_l = inverse(jnp.where(models[0].held, 0, top), bottom)
        dx, dl = jnp.where(models[0].held, 0, dx + more_x), dl + more_l
        dy = None if B is None else change_of_y(tilts[1], dl)
        now = last._replace(dx=dx, dl=dl, dy=dy, targets=targets, at_origin=at_origin, pull=pull)

        moves = tuple(map(Entrywise.directions, blocks, models, pairs, targets, now.changes))
        ahead = look_ahead(map(tally, blocks, models, pairs, moves), sizes.scale)
        rounding = NOISE * eps(dx) * sizes.scale * (dx.size + dl.size) ** 0.5
        least = sizes.proximal * ahead.mean / sizes.scale + rounding
        reference = jnp.where(first, residual + least, last.reference)
        improves = (last.number < 2) | (residual < last.residual / 2)
        refines = (residual > ACCURATE * reference) & improves & (last.number + 1 < MAX_PASSES)
        return now._replace(
            number=last.number + 1,
            goes_on=first | refines,
            residual=residual,
            reference=reference,
            lengths=ahead.lengths,
            aim=ahead.aim,
        )
