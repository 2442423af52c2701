"""One Newton step on the joint subproblem, with barriers or on an active set.

With γ = δ = 1 and a large α the joint step is the proximal method of multipliers. Taking one
interior step on each subproblem follows Pougkakiotis and Gondzio (2021) and PIQP (Schwan, Jiang,
Kuhn and Jones, 2023), with the predictor and corrector of Mehrotra (1992). Each function acts as
a quadratic of curvature h, and a block whose operator is a diagonal B is eliminated:

    ⎡ Q + h + ρ           Kᵀ         ⎤ ⎡dx⎤
    ⎣     K      −1/θ − B²/(h + ρ)   ⎦ ⎣dλ⎦  =  the residuals
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, divide, eps, like, select
from jaxpd._core.bundles import Bundle, tied, while_bundled
from jaxpd._core.layout import concatenate, split
from jaxpd._core.reductions import total, totals
from jaxpd._linalg.augmented import AugmentedAnalysis, AugmentedInverse, AugmentedSolver
from jaxpd._linalg.protocol import System
from jaxpd._problem import Metric, Packed, Point
from jaxpd._subproblems.barriers import Entrywise, Interval, Pairs, Quadratic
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


AllPairs: TypeAlias = tuple[tuple[Pairs, ...], ...]
"""Those of each interval of each block."""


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


class _Fixed(NamedTuple):
    """What the passes of a step share. `compliance` is 1/(h + ρ) of the eliminated block."""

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
        centre: The corrector aims at centre − share·dt·da.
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
    primal_length: Array
    dual_length: Array
    centre: Array
    share: Array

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
        zeros, kept, b = problem.zeros(), _kept_blocks(problem), problem.b
        pieces = [_described(f, x)[0] for f, x in zip(problem.functions, zeros, strict=True)]
        weights = [(x + weight).ravel() for x, weight in zip(zeros, metric.blocks, strict=True)]
        joined = _side_by_side([pieces[i] for i in kept], [zeros[i].size for i in kept], b.dtype)
        blocks, B = [Entrywise.of(joined, concatenate([weights[i] for i in kept]))], None
        if (last := eliminated_block(problem)) is not None:
            blocks.append(Entrywise.of(pieces[last], weights[last]))
            B = _flat(like(problem.operators[last].diagonal(), b))
        system, rows = augmented_system(problem), (jnp.zeros_like(b) + metric.rows).ravel()
        return cls(problem, system, solver.analyse(system), tuple(blocks), B, rows, 1 / rows)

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

    def step(
        self, models: tuple[Quadratic, ...], bundle: Bundle, multiplier: Array, sizes: Sizes
    ) -> Step:
        """Factorise once, and solve for the predictor, the corrector and any refinement.

        `bundle` holds the barriers' pairs.
        """
        pairs: AllPairs = bundle.opened()
        x, compliance, e = models[0], None, sizes.per_theta * self.per_row_metric
        if self.B is not None:
            y = models[1]
            compliance = jnp.where(y.held, 0, 1 / (y.curvature + sizes.rho * self.blocks[1].metric))
            e += self.B * self.B * compliance
        rigid = sizes.weight * eps(e) ** -2
        d = x.curvature + jnp.where(x.held, rigid, sizes.rho) * self.blocks[0].metric
        inverse, _ = self.analysis.factor_augmented(d, e)  # the residual tells more than the flag
        fixed = Bundle.of(_Fixed(models, multiplier, compliance, sizes))

        def solve_once(last: _Pass, varying: Array) -> _Pass:
            shared, own_pairs = tied((fixed, bundle), varying)
            return self.tied(varying)._solve_once(
                last, shared.opened(), own_pairs.opened(), inverse
            )

        zero, zeros = jnp.zeros_like(rigid), (jnp.zeros_like(d), jnp.zeros_like(e))
        targets = tuple(tuple(jnp.zeros_like(pair.t) for pair in own) for own in pairs)
        dy = None if self.B is None else zeros[1]
        first = _Pass(
            x.position, multiplier, dy, targets, zeros, zeros[0], zero, zero == 0, *[zero] * 6
        )
        end = while_bundled(lambda last: last.goes_on, solve_once, first)
        models, multiplier, *_ = fixed.opened()
        return Step(
            (*(model.position for model in models), multiplier),
            (*end.changes, end.dl),
            tuple(map(Entrywise.directions, self.blocks, models, pairs, end.targets, end.changes)),
            -(end.at_origin[0] + end.pull),
            (end.primal_length, end.dual_length),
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
        corrected = tuple(
            tuple(last.centre - last.share * d.t * d.a for d in ds) for ds in predicted
        )
        targets = select(last.number == 1, corrected, last.targets)
        tilts = tuple(map(Entrywise.tilt, blocks, models, targets))
        top, bottom = residuals(tilts)
        more_x, more_l = inverse(jnp.where(models[0].held, 0, top), bottom)
        dx, dl = jnp.where(models[0].held, 0, dx + more_x), dl + more_l
        dy = None if B is None else change_of_y(tilts[1], dl)
        now = last._replace(dx=dx, dl=dl, dy=dy, targets=targets, at_origin=at_origin, pull=pull)

        mean, now = self._with_corrector(now, models, pairs, sizes.scale)
        rounding = NOISE * eps(dx) * sizes.scale * (dx.size + dl.size) ** 0.5
        least = sizes.proximal * mean / sizes.scale + rounding
        reference = jnp.where(first, residual + least, last.reference)
        improves = (last.number < 2) | (residual < last.residual / 2)
        refines = (residual > ACCURATE * reference) & improves & (last.number + 1 < MAX_PASSES)
        return now._replace(
            number=last.number + 1, goes_on=first | refines, residual=residual, reference=reference
        )

    def _with_corrector(
        self, now: _Pass, models: tuple[Quadratic, ...], pairs: AllPairs, scale: Array
    ) -> tuple[Array, _Pass]:
        """The mean of t·a, and the pass with its lengths to the boundary and its next aim."""
        rates, sums = [jnp.zeros_like(scale)] * 2, [jnp.zeros_like(scale)] * 5
        for block, model, own, targets, dz in zip(
            self.blocks, models, pairs, now.targets, now.changes, strict=True
        ):
            changes = block.directions(model, own, targets, dz)
            for interval, per_t, (_, t, a), (_, dt, da) in zip(
                block.intervals, model.per_t, own, changes, strict=True
            ):
                order = -1 if interval.is_kink else 1
                cross, falls = [dt * a, t * da][::order], [-dt * per_t, -divide(da, a)][::order]
                found = totals([(a > 0).astype(a.dtype), t * a, *cross, dt * da], falls)
                sums, rates = (
                    list(map(jnp.add, sums, found)),
                    list(map(jnp.maximum, rates, found[5:])),
                )
        count, gap, by_primal, by_dual, by_both = sums
        mean, (primal, dual) = gap / jnp.maximum(count, 1), (1 / jnp.maximum(r, 1) for r in rates)
        predicted = gap + primal * by_primal + dual * by_dual + primal * dual * by_both
        centre = jnp.clip(divide(predicted, gap), 0, 1) ** 3 * mean
        return mean, now._replace(
            primal_length=1 / jnp.maximum(rates[0], eps(gap)),
            dual_length=1 / jnp.maximum(rates[1], eps(gap)),
            centre=jnp.maximum(centre, (eps(gap) * scale) ** 2),  # or the pairs would underflow
            share=jnp.where(jnp.minimum(primal, dual) > SHORT_STEP, 1, primal * dual),
        )
