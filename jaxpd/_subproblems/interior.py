"""One Newton step on the joint subproblem, with barriers or on an active set.

With γ = δ = 1 and a large α the joint step is the proximal method of multipliers. Taking one
interior step on each subproblem follows Pougkakiotis and Gondzio (2021) and PIQP (Schwan, Jiang,
Kuhn and Jones, 2023), with the predictor and corrector of Mehrotra (1992). Each function acts as
a quadratic of curvature h, and a block whose operator is a diagonal B is eliminated:

    ⎡ Q + h + ρ           Kᵀ         ⎤ ⎡dx⎤
    ⎣     K      −1/θ − B²/(h + ρ)   ⎦ ⎣dλ⎦  =  the residuals
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, like, select
from jaxpd._core.layout import concatenate, split
from jaxpd._core.reductions import total, totals
from jaxpd._linalg.augmented import AugmentedAnalysis, AugmentedSolver
from jaxpd._linalg.protocol import System
from jaxpd._problem import Metric, Packed, Point
from jaxpd._subproblems.barriers import ActiveSet, Entrywise, Pairs
from jaxpd.functions import Pieces, Structured
from jaxpd.operators import Operator, Zero, hstack, vstack

MAX_PASSES = 4
"""Of the solves with one factor: the predictor, the corrector, and then refinement."""
ACCURATE = 1e-3
"""A linear system's relative residual below which nothing is refined."""
NOISE = 100
"""A residual counts as no less than this many roundings of the iterate."""
SHORT_STEP = 0.1
"""After a shorter predictor, its second-order term would swamp the corrector and is damped."""


def is_piecewise_quadratic(problem: Packed) -> bool:
    blocks = zip(problem.functions, problem.zeros(), strict=True)
    return all(f.pieces(x) is not None or f.constant_hessian(x) is not None for f, x in blocks)


def eliminated_block(problem: Packed) -> int | None:
    """The last block, if any, that is entrywise and has a diagonal operator beside another."""
    for i in (1, 0) if len(problem.functions) == 2 else ():
        if problem.functions[i].entrywise and problem.operators[i].diagonal() is not None:
            return i
    return None


def _kept_blocks(problem: Packed) -> list[int]:
    return [i for i in range(len(problem.functions)) if i != eliminated_block(problem)]


def _described(f: Structured, x: Array) -> tuple[Pieces, Operator | None]:
    """f as flat pieces, plus ½xᵀQx where its Hessian is not diagonal."""
    pieces, hessian = f.pieces(x), None
    if pieces is None:
        hessian = f.constant_hessian(x)
        assert hessian is not None
        pieces = Pieces(left=jax.grad(f.value_on_domain)(x), curvature=hessian.diagonal())
        hessian = hessian if pieces.curvature is None else None
    flat = (None if part is None else _flat(like(part, x)) for part in pieces)
    return Pieces(*flat), hessian


def _flat(array: Array) -> Array:
    return array.ravel() if array.ndim else array


def augmented_system(problem: Packed) -> System:
    """Q and K, for the blocks that are not eliminated."""
    kept, zeros = _kept_blocks(problem), problem.zeros()
    hessians = [_described(problem.functions[i], zeros[i])[1] for i in kept]
    if len(kept) == 1:
        return System(zeros[kept[0]], hessians[0], (problem.operators[kept[0]],))
    spaces = [A.source for A in problem.operators]
    rows = [
        hstack([Q if i == j and Q is not None else Zero(spaces[i], spaces[j]) for j in kept])
        for i, Q in enumerate(hessians)
    ]
    quadratic = None if all(Q is None for Q in hessians) else vstack(rows)
    return System(concatenate(list(zeros)), quadratic, (hstack(list(problem.operators)),))


def _side_by_side(parts: list[Pieces], sizes: list[int], dtype: jnp.dtype) -> Pieces:
    def joined(i: int) -> Array:
        filled = zip((part.filled()[i] for part in parts), sizes, strict=True)
        return concatenate([jnp.zeros(size, dtype) + value for value, size in filled])

    if len(parts) == 1:
        return parts[0]
    absent = [all(value is None for value in values) for values in zip(*parts, strict=True)]
    return Pieces(*(None if none else joined(i) for i, none in enumerate(absent)))


class Iterate(NamedTuple):
    """x and then the eliminated y, flat; the multiplier; and each block's barrier pairs."""

    positions: tuple[Array, ...]
    multiplier: Array
    pairs: tuple[tuple[Pairs, ...], ...]


class Model(NamedTuple):
    """What a step linearises: the barriers, or else `sets` with extra curvatures `springs`."""

    has_barriers: Array
    sets: tuple[ActiveSet, ...]
    springs: tuple[Array, ...]
    multiplier: Array


class Step(NamedTuple):
    """A direction from `origin`, with the multiplier last.

    Attributes:
        force: −Qx − Kᵀλ at the full step, nearly.
        lengths: The primal and dual lengths at which a pair would reach zero.
        inexactness: The linear system's relative residual, before the last solve.
    """

    origin: tuple[Array, ...]
    direction: tuple[Array, ...]
    pairs: tuple[tuple[Pairs, ...], ...]
    force: Array
    lengths: Array
    inexactness: Array


class _Pass(NamedTuple):
    number: Array
    goes_on: Array
    direction: tuple[Array, ...]
    targets: tuple[tuple[Array, ...], ...]
    slopes: tuple[Array, ...]
    pairs: tuple[tuple[Pairs, ...], ...]
    at_origin: tuple[Array, Array]
    force: Array
    lengths: Array
    first_residual: Array
    residual: Array


class Interior(NamedTuple):
    """A problem as flat blocks: x, and then y if a block with the diagonal `B` is eliminated."""

    problem: Packed
    system: System
    analysis: AugmentedAnalysis
    blocks: tuple[Entrywise, ...]
    B: Array | None
    row_metric: Array

    @classmethod
    def of(cls, problem: Packed, metric: Metric, solver: AugmentedSolver) -> "Interior":
        zeros, kept, b = problem.zeros(), _kept_blocks(problem), problem.b
        pieces = [_described(f, x)[0] for f, x in zip(problem.functions, zeros, strict=True)]
        weights = [(x + weight).ravel() for x, weight in zip(zeros, metric.blocks, strict=True)]
        joined = _side_by_side([pieces[i] for i in kept], [zeros[i].size for i in kept], b.dtype)
        blocks, B = [Entrywise.of(joined, concatenate([weights[i] for i in kept]))], None
        if (last := eliminated_block(problem)) is not None:
            blocks.append(Entrywise.of(pieces[last], weights[last]))
            B = _flat(like(problem.operators[last].diagonal(), b))
        system, rows = augmented_system(problem), (jnp.zeros_like(b) + metric.rows).ravel()
        return cls(problem, system, solver.analyse(system), tuple(blocks), B, rows)

    def flattened(self, point: Point) -> tuple[tuple[Array, ...], Array]:
        x = concatenate([point.positions[i] for i in _kept_blocks(self.problem)])
        last = eliminated_block(self.problem)
        return (x,) if last is None else (
            x,
            point.positions[last].ravel(),
        ), point.multiplier.ravel()

    def unflattened(self, positions: tuple[Array, ...], multiplier: Array) -> Point:
        shapes = [A.source.packed_shape for A in self.problem.operators]
        parts = split(positions[0], [shapes[i] for i in _kept_blocks(self.problem)])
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

    def complementarity(self, pairs: tuple[tuple[Pairs, ...], ...]) -> tuple[Array, Array]:
        """The sum of the products t·a, and how many there are."""
        sums = jnp.zeros(2, self.row_metric.dtype)
        for t, a in (pair[1:] for own in pairs for pair in own):
            sums += jnp.stack(totals([t * a, (a > 0).astype(a.dtype)]))
        return sums[0], jnp.maximum(sums[1], 1)

    def moved(
        self, iterate: Iterate, step: Step, primal: Array, dual: Array
    ) -> tuple[tuple[Pairs, ...], ...]:
        """The pairs after a step of these lengths."""

        def move(is_kink: bool, pairs: Pairs, change: Pairs) -> Pairs:
            own, other = (dual, primal) if is_kink else (primal, dual)
            return Pairs(
                *(v + s * dv for v, s, dv in zip(pairs, (own, own, other), change, strict=True))
            )

        return tuple(
            tuple(map(move, (interval.is_kink for interval in block.intervals), own, changes))
            for block, own, changes in zip(self.blocks, iterate.pairs, step.pairs, strict=True)
        )

    def step(
        self, iterate: Iterate, model: Model, weight: Array, regularisation: Array, scale: Array
    ) -> Step:
        """The step for ρ = regularisation·weight and 1/θ = regularisation/weight, in the metric.

        `scale` is the geometric mean of the primal and dual sizes.
        """
        blocks, B, barriers = self.blocks, self.B, model.has_barriers
        positions = [
            jnp.where(barriers, z, s.position)
            for z, s in zip(iterate.positions, model.sets, strict=True)
        ]
        multiplier = jnp.where(barriers, iterate.multiplier, model.multiplier)
        held = [
            jnp.where(barriers, block.fixed, s.active)
            for block, s in zip(blocks, model.sets, strict=True)
        ]
        gap, count = self.complementarity(iterate.pairs)
        no_targets = tuple(tuple(jnp.zeros_like(pair.t) for pair in own) for own in iterate.pairs)

        def quadratic_model(i: int, targets: tuple[Array, ...]) -> tuple[Array, Array]:
            block, z = blocks[i], positions[i]
            slope, curvature = block.smoothed(z, iterate.pairs[i], targets)
            slope = jnp.where(barriers, slope, model.sets[i].slope) + block.curved_slope(z)
            return slope, jnp.where(barriers, curvature, model.springs[i]) + block.curvature

        slopes, curvatures = zip(*map(quadratic_model, range(len(blocks)), no_targets), strict=True)
        rho = [regularisation * weight * block.metric for block in blocks]
        damping = regularisation / (weight * self.row_metric)
        offset, e = -self.problem.b.ravel(), damping
        if B is not None:
            compliance = jnp.where(held[1], 0, 1 / (curvatures[1] + rho[1]))
            offset, e = offset + B * positions[1], damping + B * B * compliance
        rigid = weight * blocks[0].metric / eps(weight) ** 2
        d = jnp.where(held[0], rigid, curvatures[0] + rho[0])
        inverse, _ = self.analysis.factor_augmented(d, e)  # the residual tells more than the flag
        # On an active set each pass is a step of the method of multipliers, with a new centre.
        proximal = barriers.astype(d.dtype)

        subgradient = blocks[0].subgradient(positions[0], iterate.pairs[0])
        rounding = NOISE * eps(d) * scale * (len(d) + len(e)) ** 0.5
        least_residual = jnp.where(barriers, gap / count / scale, 0) + rounding

        def solve_once(last: _Pass) -> _Pass:
            first, dx, dl = last.number == 0, last.direction[0], last.direction[-1]
            products = self.products(
                jnp.where(first, positions[0], dx), jnp.where(first, multiplier, dl)
            )
            at_origin = tuple(
                jnp.where(first, *pair) for pair in zip(products, last.at_origin, strict=True)
            )
            pull, image = (jnp.where(first, 0, product) for product in products)

            def residuals(slopes: tuple[Array, ...]) -> tuple[Array, Array]:
                top = (at_origin[0] + slopes[0]) + pull + (curvatures[0] + proximal * rho[0]) * dx
                bottom = (at_origin[1] + offset) + image - proximal * damping * dl
                if B is not None:
                    bottom += B * change_of_y(slopes, dl)
                return jnp.where(held[0], 0, -top), -bottom

            def change_of_y(slopes: tuple[Array, ...], dl: Array) -> Array:
                assert B is not None
                return -compliance * ((slopes[1] + B * multiplier) + B * dl)

            def size(top: Array, bottom: Array) -> Array:
                squares = total(top**2 / blocks[0].metric) / weight
                return jnp.sqrt(squares + total(bottom**2 * self.row_metric) * weight)

            # The right-hand side holds whole slacks, so the iterate's own errors are the measure.
            own = jnp.where(held[0], 0, at_origin[0] + subgradient), at_origin[1] + offset
            measured = select(first & barriers, own, residuals(last.slopes))
            residual = size(*measured)
            new_slopes = tuple(quadratic_model(i, own)[0] for i, own in enumerate(last.targets))
            more_x, more_l = inverse(*residuals(new_slopes))
            dx, dl = jnp.where(held[0], 0, dx + more_x), dl + more_l
            changes = (dx,) if B is None else (dx, change_of_y(new_slopes, dl))
            pairs = tuple(
                map(Entrywise.directions, blocks, positions, iterate.pairs, last.targets, changes)
            )
            lengths, targets = self._corrector(iterate, pairs, gap, count, scale)

            reference = jnp.where(first, residual + least_residual, last.first_residual)
            improves = (last.number < 2) | (residual < last.residual / 2)
            refines = (residual > ACCURATE * reference) & improves & (last.number + 1 < MAX_PASSES)
            return _Pass(
                last.number + 1,
                first | refines,
                (*changes, dl),
                jax.tree.map(lambda new, old: jnp.where(first, new, old), targets, last.targets),
                new_slopes,
                pairs,
                (at_origin[0], at_origin[1]),
                -(at_origin[0] + pull),
                lengths,
                reference,
                residual,
            )

        origin, zero = (*positions, multiplier), jnp.zeros_like(weight)
        nothing = jax.tree.map(jnp.zeros_like, origin)
        begin = _Pass(
            jnp.zeros((), jnp.int32), jnp.asarray(True), nothing, no_targets, slopes, iterate.pairs,
            (nothing[0], nothing[-1]), nothing[0], jnp.zeros(2, zero.dtype), zero, zero,
        )  # fmt: skip
        end = jax.lax.while_loop(lambda last: last.goes_on, solve_once, begin)
        inexactness = divide(end.residual, end.first_residual)
        return Step(origin, end.direction, end.pairs, end.force, end.lengths, inexactness)

    def _corrector(
        self,
        iterate: Iterate,
        changes: tuple[tuple[Pairs, ...], ...],
        gap: Array,
        count: Array,
        scale: Array,
    ) -> tuple[Array, tuple[tuple[Array, ...], ...]]:
        """The primal and dual lengths to the boundary, and the products to aim at next."""
        rates, sums = jnp.zeros(2, gap.dtype), jnp.zeros(3, gap.dtype)
        for block, own, change in zip(self.blocks, iterate.pairs, changes, strict=True):
            for interval, (_, t, a), (_, dt, da) in zip(block.intervals, own, change, strict=True):
                order = -1 if interval.is_kink else 1
                cross, falls = [dt * a, t * da][::order], [-dt / t, -divide(da, a)][::order]
                *terms, primal, dual = totals([*cross, dt * da], falls)
                rates, sums = jnp.maximum(rates, jnp.stack([primal, dual])), sums + jnp.stack(terms)
        primal, dual = 1 / jnp.maximum(rates, 1)
        predicted = gap + primal * sums[0] + dual * sums[1] + primal * dual * sums[2]
        centre = jnp.clip(divide(predicted, gap), 0, 1) ** 3 * gap / count
        centre = jnp.maximum(centre, (eps(gap) * scale) ** 2)  # or the pairs would underflow
        share = jnp.where(jnp.minimum(primal, dual) > SHORT_STEP, 1, primal * dual)
        targets = tuple(tuple(centre - share * d.t * d.a for d in own) for own in changes)
        return 1 / jnp.maximum(rates, eps(gap)), targets
