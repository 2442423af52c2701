"""The first-order step of `solve` and `Adaptive`: relaxed primal-dual hybrid gradient.

With the primal weight ω and L ≥ ‖A‖, in the equilibrated metric, τ = 1/(ωL) and σ = ω/L:

    x⁺ = prox_{τf}(x − τAᵀλ)          λ⁺ = prox_{σh}(λ + σ(A(2x⁺ − x) − b))

and the next step starts beyond (x⁺, λ⁺) (Chambolle and Pock, 2011; Condat, 2013). A block whose
operator is diagonal is minimised exactly, so it appears only through its conjugate h(λ) = g*(−Bλ)
and is not carried. Without such a block h is zero, and x stands for both blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, dot, like
from jaxpd._core.layout import split
from jaxpd._core.reductions import peak
from jaxpd._methods import half_steps
from jaxpd._packed import Metric, Packed, Point
from jaxpd._scaling.magnitudes import subgradient_of
from jaxpd.functions import Structured
from jaxpd.operators import Identity, Operator, spectral_norm_bound

STEP_MARGIN = 1.002
"""L over the operator's norm. At 1, a step need not converge."""
LONG_STEP = 1e3
"""How much longer than τ the prox step of an entry that no constraint holds grows in a round."""


class Constants(NamedTuple):
    """What the steps need of a problem, besides its data.

    Attributes:
        metric: The weights that equilibrate the operators.
        norm: L.
        primal_modulus: The strong convexity of f in that metric, over L.
        dual_modulus: The same for h.
        primal_weight: The ω that the data suggest.
    """

    metric: Metric
    norm: Array
    primal_modulus: Array
    dual_modulus: Array
    primal_weight: Array


class Banded(NamedTuple):
    """A point whose multiplier is cut into the rows of `Saddle.bands`."""

    positions: tuple[Array, ...]
    multipliers: list[Array]


class Saddle(NamedTuple):
    """A problem as min over x, max over λ. Its points hold only the blocks that are carried.

    Attributes:
        level: The value of b, if that is one number. A step then reads no array for it.
    """

    problem: Packed
    constants: Constants
    level: Array | None = None

    def carried(self, point: Point) -> Point:
        return Point(tuple(point.positions[i] for i in _carried(self.problem)), point.multiplier)

    def first_guess(self) -> Point:
        """The minimiser of a strongly convex f, such as the image to be denoised. Else a fit."""
        problem, is_convex = self.problem, self.constants.primal_modulus > 0
        positions = []
        for i in _carried(problem):
            minimiser = problem.functions[i].typical_point(problem.zeros()[i])
            positions.append(jnp.where(is_convex, minimiser, self._rough_fit(i)))
        return Point(tuple(positions), jnp.zeros_like(problem.b))

    def _rough_fit(self, i: int) -> Array:
        """The best gradient step from zero on the curved terms of the other block, if it has any.

        For deblurring it gives an image of the right brightness. A kinked loss is left out, since
        one outlier would throw its fit far off.
        """
        problem = self.problem
        if (j := eliminated(problem)) is None or not problem.functions[j].traits.finite:
            return problem.zeros()[i]
        g, A = problem.functions[j], problem.operators[i]
        inverse = divide(1, like(problem.operators[j].diagonal(), problem.b))
        y = inverse * problem.b
        curvature = g.hessian_diagonal(y) * inverse**2
        descent = A.apply_adjoint(jnp.where(curvature > 0, inverse * subgradient_of(g, y), 0))
        direction = descent / self.constants.metric.blocks[i]
        return divide(dot(descent, direction), dot(curvature, A.apply(direction) ** 2)) * direction

    def bands(self) -> list["Saddle"]:
        """The problem of each operator in a stack, if the other block's function splits alike."""
        (functions, operators, b), i = self.problem, eliminated(self.problem)
        if i is None or (factor := operators[i].diagonal()) is None or factor.ndim:
            return [self]
        terms, blocks = zip(*half_steps.in_bands(functions[i], operators[1 - i], b), strict=True)
        if len(blocks) == 1:
            return [self]
        shapes, metric = [A.target.packed_shape for A in blocks], self.constants.metric

        def band(g: Structured, A: Operator, b: Array, rows: Array) -> Saddle:
            problem = Packed((functions[1 - i], g), (A, like(factor, b) * Identity(b.shape)), b)
            own = Metric((metric.blocks[1 - i], rows), rows)
            return Saddle(problem, self.constants._replace(metric=own), self.level)

        rows = jnp.broadcast_to(metric.rows, b.shape)
        return list(map(band, terms, blocks, split(b, shapes), split(rows, shapes)))

    def step(self, z: Point, weight: Array) -> tuple[Point, Array]:
        """(x⁺, λ⁺), and the argument of λ⁺'s prox."""
        new, (ascended,) = self.step_in_bands([self], Banded(z.positions, [z.multiplier]), weight)
        return Point(new.positions, *new.multipliers), ascended

    def step_in_bands(
        self, bands: list["Saddle"], z: Banded, weight: Array
    ) -> tuple[Banded, list[Array]]:
        """The same with a multiplier for each band, which spares joining and splitting them."""
        moves = list(zip(_carried(self.problem), z.positions, strict=True))
        positions = tuple(
            half_steps.descend(
                self.problem.functions[i],
                x,
                self._tau(i, weight),
                [band._operators[k] for band in bands],
                z.multipliers,
            )
            for k, (i, x) in enumerate(moves)
        )
        reflected = tuple(2 * new - x for new, x in zip(positions, z.positions, strict=True))
        pairs = zip(bands, z.multipliers, strict=True)
        ascended = [band.ascend(Point(reflected, u), weight) for band, u in pairs]
        multipliers = [band._dual_prox(v, weight) for band, v in zip(bands, ascended, strict=True)]
        return Banded(positions, multipliers), ascended

    @property
    def _operators(self) -> list[Operator]:
        return [self.problem.operators[i] for i in _carried(self.problem)]

    def ascend(self, z: Point, weight: Array) -> Array:
        """λ + σ(Ax − b)."""
        b = self.problem.b if self.level is None else self.level
        return half_steps.ascend(z.multiplier, self._sigma(weight), self._operators, z.positions, b)

    def completed(
        self, z: Point, ascended: Array, weight: Array, before: Point, rounds: Array | float
    ) -> Point:
        """`z` with the block that is not carried, and the multiplier that belongs to it.

        An entry that the constraint does not hold takes a long prox step from `before`.
        """
        if (i := eliminated(self.problem)) is None:
            return z
        d, sigma = like(self.problem.operators[i].diagonal(), ascended), self._sigma(weight)
        long = LONG_STEP * rounds * self._tau(i, self.constants.primal_weight)
        centre = divide(-ascended, sigma * d, before.positions[i])
        y = self.problem.functions[i].prox_in_metric(centre, divide(1, sigma * d**2, long))
        return self.joined(Point(z.positions, self._dual_prox(ascended, weight)), (y, y))

    def joined(self, z: Point, others: tuple[Array, ...]) -> Point:
        """The inverse of `carried`, with the block that is missing taken from `others`."""
        i, own = eliminated(self.problem), z.positions
        return z if i is None else Point((*own[:i], others[i], *own[i:]), z.multiplier)

    def _dual_prox(self, v: Array, weight: Array) -> Array:
        if (i := eliminated(self.problem)) is None:
            return v
        d = like(self.problem.operators[i].diagonal(), v)
        safe = jnp.where(d == 0, 1, d)
        slope = self.problem.functions[i].conjugate_prox(-safe * v, self._sigma(weight) * safe**2)
        return jnp.where(d == 0, v, slope * (-1 / safe))

    def _tau(self, i: int, weight: Array) -> Array:
        return 1 / (weight * self.constants.norm) * (1 / self.constants.metric.blocks[i])

    def _sigma(self, weight: Array) -> Array:
        return weight / self.constants.norm * self.constants.metric.rows

    @property
    def squared_scales(self) -> Point:
        """The weights of the norm in which a point's entries are equilibrated."""
        metric = self.constants.metric
        return self.carried(Point(metric.blocks, 1 / metric.rows))


def eliminated(problem: Packed) -> int | None:
    """The block that one prox minimises exactly, if there is one and it leaves another."""
    for i in reversed(range(len(problem.functions))) if len(problem.functions) > 1 else ():
        diagonal = problem.operators[i].diagonal()
        if diagonal is not None and (not diagonal.ndim or problem.functions[i].entrywise):
            return i
    return None


def _carried(problem: Packed) -> list[int]:
    return [i for i in range(len(problem.functions)) if i != eliminated(problem)]


def find_constants(problem: Packed, metric: Metric, primal_weight: Array) -> Constants:
    blocks = [
        (problem.functions[i], problem.operators[i], metric.blocks[i]) for i in _carried(problem)
    ]
    squares = sum(_norm(A, columns, metric.rows) ** 2 for _, A, columns in blocks)
    norm = jnp.where(squares > 0, STEP_MARGIN * jnp.sqrt(squares), 1)
    moduli = [_modulus(f, columns) for f, _, columns in blocks]
    primal, dual = jnp.min(jnp.stack(moduli)), jnp.zeros_like(norm)
    if (i := eliminated(problem)) is not None and problem.functions[i].traits.smooth:
        d = like(problem.operators[i].diagonal(), problem.b)
        curvature = problem.functions[i].hessian_diagonal(problem.b)
        dual = divide(1, peak(divide(curvature, metric.rows * d**2)))
    return Constants(metric, norm, primal / norm, dual / norm, primal_weight)


def _modulus(f: Structured, columns: Array) -> Array:
    return divide(like(f.strong_convexity, columns), peak(columns) if columns.ndim else columns)


def _norm(A: Operator, columns: Array, rows: Array) -> Array:
    """A bound on the norm of the equilibrated operator."""
    if not (columns.ndim or rows.ndim):
        return like(A.norm_bound, rows) * jnp.sqrt(rows / columns)
    zeros = A.source.zeros(rows.dtype)
    if (diagonal := A.diagonal()) is not None:
        return peak(like(diagonal, zeros) * jnp.sqrt(rows / columns))
    parts = A.row_blocks()
    if all(part.traits.uniform for part in parts):
        # Each part's weights are nearly equal, and its norm is known without a single product.
        weights = split(rows.ravel(), [(part.target.size,) for part in parts])
        pairs = zip(parts, weights, strict=True)
        squares = sum(peak(weight) * like(part.norm_bound, rows) ** 2 for part, weight in pairs)
        return jnp.sqrt(squares * peak(1 / columns))
    left, right = jnp.sqrt(rows), jax.lax.rsqrt(columns)
    return spectral_norm_bound(
        lambda x: left * A.apply(right * x), lambda u: right * A.apply_adjoint(left * u), zeros
    )
