"""Newton's equations for an interior step with cones.

Each block's `Model` gives its subgradient after a move d as slope + Hd, and the step solves

    slope + Hd + Aᵀ(λ + dλ) = 0 for each block,        A(x + dx) + B(y + dy) = b

in x or in the multiplier, with a matrix of the pattern that semismooth Newton has there.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, eps, like
from jaxpd._core.reductions import total
from jaxpd._linalg.protocol import Coupling, Weight
from jaxpd._packed import Metric, Packed, Point
from jaxpd._subproblems.cones.block import Model
from jaxpd._subproblems.semismooth import Semismooth

FIRM_DIGITS, SLIGHT_DIGITS = 0.5, 0.8
"""Regularisations, as powers of the precision. Equalities in x, and free entries in the multiplier,
have one that falls with the gap from the first to the second. The unknown has the second."""
MAX_SOLVES, ACCURATE, LAST_DIGITS = 5, 1e-3, 0.85
"""A direction is refined until it leaves this share of the iterate's own residual, or that power
of the precision."""


class Units(NamedTuple):
    """The iterate's equilibrated sizes, and the roundings by which Newton's diagonal is raised."""

    primal: Array
    dual: Array
    roundings: Array


class Solution(NamedTuple):
    """Each block's flat move, and the multiplier's."""

    moves: tuple[Array, ...]
    multiplier: Array


class Eliminated(NamedTuple):
    """The equations, with all but one unknown eliminated.

    Attributes:
        first: From the models' slopes to what follows if that unknown stays.
        residual: What the remaining equation lacks.
        correction: From that to the change which makes it up.
        weights: They put the squares of a residual in units of the iterate.
        own: The iterate's residual in that equation.
    """

    first: Callable[[list[Array]], Solution]
    residual: Callable[[Solution], Array]
    correction: Callable[[Array], Solution]
    weights: Array
    own: Array

    def _norm(self, lack: Array) -> Array:
        return jnp.sqrt(total(self.weights * lack**2) / max(lack.size, 1))

    def solve(self, slopes: list[Array], refines: Array) -> Solution:
        """Corrections add up, so that each has the rounding of its own size and not the whole's."""
        enough = ACCURATE * self._norm(self.own) + eps(self.own) ** LAST_DIGITS

        def correct(carry: tuple) -> tuple:
            found, lack, before, count, _ = carry
            found = jax.tree.map(jnp.add, found, self.correction(lack))
            left = self._norm(lack := self.residual(found))
            gains = refines & (left > enough) & (left < before / 2) & (count + 1 < MAX_SOLVES)
            return found, lack, left, count + 1, gains

        first = self.first(slopes)
        start = first, self.residual(first), like(jnp.inf, enough), jnp.int32(0), jnp.asarray(True)
        return jax.lax.while_loop(lambda carry: carry[-1], correct, start)[0]


class Linearised(NamedTuple):
    """`gap` is the mean product over the product of the sizes."""

    problem: Packed
    metric: Metric
    newton: Semismooth
    point: Point
    models: list[Model]
    units: Units
    gap: Array

    @property
    def _firm(self) -> Array:
        return jnp.clip(self.gap, eps(self.gap) ** SLIGHT_DIGITS, eps(self.gap) ** FIRM_DIGITS)

    def _inverse(self, diagonal: Array, weights: Sequence[Weight]) -> LinearMap:
        analysis = self.newton.analysis
        return analysis.factor(diagonal, weights, analysis.workspace(), self.units.roundings).solve

    def in_x(self) -> Eliminated:
        ((f, _), (A, B), b), ((x, _), multiplier), (model,) = self.problem, self.point, self.models
        (primal, dual, _), Q, held = self.units, self.newton.hessian, model.block.held
        factor = (jnp.zeros_like(b) + like(B.diagonal(), b)).ravel()
        theta = (jnp.zeros_like(b) + dual / (primal * self._firm) * self.metric.rows).ravel()
        assert Q is not None

        def following(violation: Array, slope: Array | float = 0.0) -> tuple[Array, Array]:
            """dy and dλ. Where y cannot take up the violation, that pulls on λ."""
            stuck = held(violation.ravel())
            dy = (stuck - violation.ravel()) / factor
            dl = -(slope + model.curvature.apply(dy)) / factor
            return dy, (dl - held(dl) + theta * stuck).reshape(b.shape)

        def root(violation: Array) -> Array:
            stuck = held(violation.ravel())
            free = model.curvature.root((violation.ravel() - stuck) / factor)
            if model.block.has_skew_part:
                return jnp.concatenate([free, jnp.sqrt(theta) * stuck])
            return free + jnp.pad(jnp.sqrt(theta) * stuck, (0, free.size - stuck.size))

        def bulk() -> Array:
            return jnp.where(model.block.entrywise.fixed, theta, model.bulk() / factor**2)

        slight = eps(x) ** SLIGHT_DIGITS * dual / primal * self.metric.blocks[0]
        diagonal = jnp.zeros_like(x) + slight + like(0 if (d := Q.diagonal()) is None else d, x)
        inverse = self._inverse(diagonal, [Coupling(lambda v: following(v)[1], bulk, root)])
        own = f.gradient_on_domain(x) + A.apply_adjoint(multiplier)
        violation = self.problem.residual(self.point.positions)

        def first(slopes: list[Array]) -> Solution:
            dy, dl = following(violation, slopes[0] + factor * multiplier.ravel())
            return Solution((jnp.zeros_like(x).ravel(), dy), dl)

        def residual(d: Solution) -> Array:
            return own + Q.apply(d.moves[0].reshape(x.shape)) + A.apply_adjoint(d.multiplier)

        def correction(lack: Array) -> Solution:
            dy, dl = following(A.apply(dx := -inverse(lack)))
            return Solution((dx.ravel(), dy), dl)

        return Eliminated(first, residual, correction, 1 / (self.metric.blocks[0] * dual**2), own)

    def in_multiplier(self) -> Eliminated:
        (functions, operators, b), (primal, dual, _) = self.problem, self.units
        least, shapes = self._firm * dual / primal, [x.shape for x in self.point.positions]
        compliances = [m.compliance(least * m.block.entrywise.metric) for m in self.models]

        def weight(i: int) -> Weight:
            own, model = compliances[i], self.models[i]
            if functions[i].entrywise:
                return own.diagonal.reshape(shapes[i])
            return Coupling(
                lambda v: own.apply(v.ravel()).reshape(shapes[i]),
                lambda: jnp.where(model.block.in_cones, 1 / model.bulk(), own.diagonal),
                lambda v: own.root(v.ravel()),
            )

        diagonal = jnp.zeros_like(b) + eps(b) ** SLIGHT_DIGITS * primal / dual / self.metric.rows
        inverse = self._inverse(diagonal, [weight(i) for i in range(len(functions))])
        own = self.problem.residual(self.point.positions)

        def yielding(multiplier: Array, slopes: Sequence[Array | float]) -> tuple[Array, ...]:
            parts = zip(compliances, operators, slopes, strict=False)
            return tuple(-C.apply(A.apply_adjoint(multiplier).ravel() + s) for C, A, s in parts)

        def first(slopes: list[Array]) -> Solution:
            return Solution(yielding(self.point.multiplier, slopes), jnp.zeros_like(b))

        def residual(d: Solution) -> Array:
            return sum(self.problem.products(tuple(map(jnp.reshape, d.moves, shapes))), own)

        def correction(lack: Array) -> Solution:
            return Solution(yielding(dl := inverse(lack), (0.0, 0.0)), dl)

        return Eliminated(first, residual, correction, self.metric.rows / primal**2, own)
