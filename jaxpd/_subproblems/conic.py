"""One interior step for a quadratic objective with bounds and second-order cones.

It is Mehrotra's predictor and corrector (1992) on the proximal subproblem, with y eliminated. A
slack s = Gy + h lies in its cone, and its multiplier z adds −Gᵀz to g's subgradient. With the
scaling W and δ = 1/θ, the cones act on y as the quadratic Gᵀ(W² + δ)⁻¹G.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import HUGE, LinearMap, divide, eps, like, select
from jaxpd._core.reductions import peak, total, totals
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._problem import Packed, Point
from jaxpd._subproblems.cone_scaling import ConeScaling, jordan_product, on_axis, radius
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd.functions import Pieces

TO_BOUNDARY, SHORT_STEP = 0.99, 0.01
"""A step goes the first share of the way to the boundary. One below the second is not taken."""
REGULARISATION_DIGITS, ROUNDINGS = 0.5, 4
"""ρ and δ as a power of the precision, and the roundings added to Newton's diagonal."""


class Units(NamedTuple):
    """The weights that equilibrate x and y, and the data's primal and dual sizes under them."""

    weights: tuple[Array, ...]
    primal: Array
    dual: Array


class _Family(NamedTuple):
    """Slacks s = `gain`·`read`(y) + `offset`, in units of the data. An absent one has no gain."""

    read: Callable[[Array], Array]
    write: Callable[[Array], Array]
    gain: Array
    offset: Array

    @property
    def present(self) -> Array:
        return self.gain[0] != 0

    def image(self, dy: Array) -> Array:
        return self.gain * self.read(dy)

    def adjoint(self, z: Array) -> Array:
        return self.write(self.gain * z)

    def residual(self, y: Array, s: Array) -> Array:
        return jnp.where(self.present[None], self.image(y) + self.offset - s, 0)


class Iterate(NamedTuple):
    """`equal` holds the equalities' multipliers. `error` is zero once no step can be taken."""

    x: Array
    equal: Array
    slacks: tuple[Array, ...]
    multipliers: tuple[Array, ...]
    error: Array
    steps: Array


class _Direction(NamedTuple):
    """`scaled` holds W⁻¹ds and W dz of each family."""

    dx: Array
    equal: Array
    scaled: tuple[tuple[Array, Array], ...]
    length: Array


class ConeProgram(NamedTuple):
    """A problem with g as flat `pieces`. Its `families` are the bounds, and then the cones."""

    problem: Packed
    units: Units
    newton: Semismooth
    pieces: Pieces
    equalities: _Family
    families: tuple[_Family, ...]

    @classmethod
    def of(
        cls, problem: Packed, units: Units, linear_solver: LinearSolver, rows: Array, places: Array
    ) -> "ConeProgram":
        """`rows` has a column for each cone, and `places` is its inverse. Both pad with −1."""
        zeros = jnp.zeros_like(problem.b)
        conic = problem.functions[1].conic_form(zeros)
        assert conic is not None
        p = Pieces(*((zeros + part).ravel() for part in conic.pieces.filled()))
        unit = (zeros + jnp.sqrt(units.weights[1]) / units.primal).ravel()

        def of_bounds(ends: Array, signs: Array) -> _Family:
            gain = (signs * unit[None])[None]
            offset = jnp.where(gain == 0, 0, -gain * ends[None])
            return _Family(lambda y: y[None, None], lambda z: z[0].sum(0), gain, offset)

        def taken(values: Array, indices: Array) -> Array:
            return jnp.where(indices < 0, 0, values.ravel()[indices])

        ends, fixed = jnp.stack([p.lower, p.upper]), (p.lower >= p.upper)[None]
        inward = np.array([[1], [-1]], unit.dtype) * ((jnp.abs(ends) < HUGE) & ~fixed)
        gain = taken(unit, rows)
        cones = _Family(lambda y: taken(y, rows), lambda z: taken(z, places), gain, 0 * gain)
        newton = Semismooth.of(problem, 0, linear_solver)
        equalities = of_bounds(ends[:1], fixed.astype(unit.dtype))
        return cls(problem, units, newton, p, equalities, (of_bounds(ends, inward), cones))

    @property
    def per_factor(self) -> Array:
        """−1/B, by which Ax − b gives y and g's subgradient gives the multiplier."""
        return -1 / like(self.problem.operators[1].diagonal(), self.problem.b)

    def y_at(self, x: Array, b: Array | float) -> Array:
        return (self.per_factor * (self.problem.operators[0].apply(x) - b)).ravel()

    def subgradient(self, y: Array, equal: Array, multipliers: tuple[Array, ...]) -> Array:
        p = self.pieces
        return p.left + p.curvature * (y - p.kink) + self.force(equal, multipliers)

    def force(self, equal: Array, multipliers: tuple[Array, ...]) -> Array:
        pulls = map(_Family.adjoint, self.families, multipliers)
        return -self.units.primal * self.units.dual * sum(pulls, self.equalities.adjoint(equal))

    def start(self) -> Iterate:
        inside = tuple(on_axis(1, family.gain) for family in self.families)
        x, equal = self.problem.zeros()[0], jnp.zeros_like(self.equalities.gain)
        return Iterate(x, equal, inside, inside, like(jnp.inf, x), jnp.int32(0))

    def step(self, now: Iterate) -> Iterate:
        scalings = tuple(map(ConeScaling.of, now.slacks, now.multipliers))
        direction, first = self._direction(now, scalings), now.steps == 0
        length = jnp.where(first, 1, jnp.minimum(TO_BOUNDARY * direction.length, 1))

        def moved(family: _Family, v: Array, change: Array) -> Array:
            # The first step is a least-squares fit, from which the cones are entered.
            v += length * change
            outside = jnp.max(jnp.where(family.present, radius(v) - v[0], 0), initial=0)
            return v + on_axis(jnp.where(first & family.present, 1 + outside, 0), v)

        pairs = list(zip(scalings, direction.scaled, strict=True))
        ds = (W.apply(own) for W, (own, _) in pairs)
        dz = (W.apply(own, jnp.reciprocal) for W, (_, own) in pairs)
        new = now._replace(
            x=now.x + length * direction.dx,
            equal=now.equal + length * direction.equal,
            slacks=tuple(map(moved, self.families, now.slacks, ds)),
            multipliers=tuple(map(moved, self.families, now.multipliers, dz)),
        )
        error = self._error(new)
        taken = (length > SHORT_STEP) & jnp.isfinite(error)
        new = select(taken, new._replace(steps=now.steps + 1), now)
        return new._replace(error=jnp.where(taken, error, 0))

    def _dual_residual(self, x: Array, subgradient: Array) -> Array:
        f, A = self.problem.functions[0], self.problem.operators[0]
        multiplier = self.per_factor * subgradient.reshape(self.problem.b.shape)
        return f.gradient_on_domain(x) + A.apply_adjoint(multiplier)

    def _error(self, now: Iterate) -> Array:
        """The largest of the residuals and the mean product s·z, in units of the data."""
        y = self.y_at(now.x, self.problem.b)
        d = self._dual_residual(now.x, self.subgradient(y, now.equal, now.multipliers))
        dual = total(d**2 / self.units.weights[0]) / (d.size * self.units.dual**2)
        families, slacks = (self.equalities, *self.families), (like(0, y), *now.slacks)
        primal = sum(total(F.residual(y, s) ** 2) for F, s in zip(families, slacks, strict=True))
        pairs = zip(now.slacks, now.multipliers, strict=True)
        return jnp.maximum(jnp.sqrt(jnp.maximum(primal / y.size, dual)), self._mean_product(pairs))

    def _mean_product(self, pairs: Iterable[tuple[Array, Array]]) -> Array:
        sums = [
            totals([jnp.where(F.present, jnp.sum(s * z, 0), 0), F.present.astype(s.dtype)])
            for F, (s, z) in zip(self.families, pairs, strict=True)
        ]
        products, count = jnp.sum(jnp.array(sums), axis=0)
        return divide(products, count)

    def _inverse(self, scalings: tuple[ConeScaling, ...], rho: Array) -> LinearMap:
        """That of Newton's matrix in x."""

        def weight(image: Array) -> Array:
            dy = self.per_factor * image.ravel()
            changes = map(_response, scalings, (F.image(dy) for F in self.families))
            force = self.force(-self.equalities.image(dy) / _regularisation(dy), tuple(changes))
            return (self.per_factor * (self.pieces.curvature * dy + force)).reshape(image.shape)

        hessian, analysis = self.newton.hessian, self.newton.analysis
        diagonal = self.problem.zeros()[0] + rho
        if hessian is not None and (entries := hessian.diagonal()) is not None:
            diagonal += like(entries, diagonal)
        return analysis.factor(diagonal, [weight], analysis.workspace(), like(ROUNDINGS, rho)).solve

    def _direction(self, now: Iterate, scalings: tuple[ConeScaling, ...]) -> _Direction:
        """A solve each for the predictor and the corrector, which also refines the first."""
        families, x, (weights, primal, dual) = self.families, now.x, self.units
        rho = _regularisation(x) * dual / primal * weights[0]
        inverse, y = self._inverse(scalings, rho), self.y_at(x, self.problem.b)
        mean = self._mean_product((W.point, W.point) for W in scalings)

        def improved(number: Array, last: _Direction) -> _Direction:
            centre = jnp.where(number == 0, 0, (1 - jnp.minimum(last.length, 1)) ** 3 * mean)
            targets = list(map(partial(_target, centre), families, scalings, last.scaled))
            aims = list(map(jnp.add, now.slacks, map(ConeScaling.apply, scalings, targets)))

            def changes(dx: Array) -> tuple[Array, Array, tuple[Array, ...]]:
                dy = self.y_at(dx, 0)
                ends = zip((self.equalities, *families), (like(0, y), *aims), strict=True)
                unequal, *violations = (F.residual(y, aim) + F.image(dy) for F, aim in ends)
                return (
                    dy,
                    -unequal / _regularisation(x),
                    tuple(map(_response, scalings, violations)),
                )

            dy, equal, dz = changes(last.dx)
            ahead = self.subgradient(
                y + dy, now.equal + equal, tuple(map(jnp.add, now.multipliers, dz))
            )
            dx = last.dx - inverse(self._dual_residual(x + last.dx, ahead) + rho * last.dx)
            _, equal, dz = changes(dx)
            of_z = map(ConeScaling.apply, scalings, dz)
            scaled = tuple((target - own, own) for target, own in zip(targets, of_z, strict=True))
            moves = zip(scalings, scaled, strict=True)
            rates = (jnp.maximum(*map(W.rate, both)).clip(eps(x)) for W, both in moves)
            return _Direction(dx, equal, scaled, 1 / jnp.maximum(*map(peak, rates)))

        still = tuple((jnp.zeros_like(s), jnp.zeros_like(s)) for s in now.slacks)
        begin = _Direction(jnp.zeros_like(x), jnp.zeros_like(now.equal), still, like(0, x))
        return jax.lax.fori_loop(0, jnp.where(now.steps == 0, 1, 2), improved, begin)

    def snapped(self, end: Iterate) -> Point:
        """The point whose y and multiplier are a prox step's, and so exactly complementary."""
        g, shape = self.problem.functions[1], self.problem.b.shape
        y = self.y_at(end.x, self.problem.b)
        subgradient = self.subgradient(y, end.equal, end.multipliers).reshape(shape)
        step = self.units.primal / (self.units.dual * self.units.weights[1])
        v = y.reshape(shape) + step * subgradient
        y = g.prox_in_metric(v, step)
        return Point((end.x, y), self.per_factor * (v - y) / step)


def _regularisation(x: Array) -> float:
    return eps(x) ** REGULARISATION_DIGITS


def _response(W: ConeScaling, violation: Array) -> Array:
    """The change of a multiplier whose slack would be off by this much."""
    return W.apply(violation, lambda w: -1 / (w * w + _regularisation(w)))


def _target(centre: Array, family: _Family, W: ConeScaling, last: tuple[Array, Array]) -> Array:
    """W⁻¹ds + W dz, for a step that aims at s∘z = `centre` and corrects the `last` one."""
    target = W.quotient(on_axis(centre, W.point) - jordan_product(*last)) - W.point
    return jnp.where(family.present[None], target, 0)
