"""All that a function knows of itself once it has given its `Pieces`."""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, divide, dot, like
from jaxpd._core.node import build
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._barriers import SmoothedPieces
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._structure import Structured, Traits
from jaxpd.operators import Diagonal, Identity, Operator


class Piecewise(ArrayFunction):
    """A function that is given by its `Pieces`."""

    def _describe(self) -> Pieces:
        raise NotImplementedError

    def pieces(self, x: Array) -> Pieces:
        typed = self._replace(**{name: like(getattr(self, name), x) for name in self._per_entry})
        return Pieces(*(None if part is None else like(part, x) for part in typed._describe()))

    @property
    def _form(self) -> Pieces:
        """Pieces that show only which parts are present."""
        return self._replace(**dict.fromkeys(self._per_entry, 1.0))._describe()

    @property
    def jacobian(self) -> str:
        return "diagonal"

    @property
    def traits(self) -> Traits:
        finite = self._form.lower is None
        return Traits(finite, bounded_below=True, smooth=finite and self._form.right is None)

    def _value(self, x: Array) -> Array:
        p = self.pieces(x)
        value = self.value_on_domain(x)
        if p.lower is None:
            return value
        return jnp.where(jnp.any((x < p.lower) | (x > p.upper)), jnp.inf, value)

    def value_on_domain(self, x: Array) -> Array:
        return jnp.sum(self.value_terms(x))

    def gradient_on_domain(self, x: Array) -> Array:
        p = self.pieces(x)
        slope = p.slope(e := x - p.kink)
        return jnp.broadcast_to(slope if p.curvature is None else slope + p.curvature * e, x.shape)

    def value_terms(self, x: Array) -> Array:
        p = self.pieces(x)
        slope = p.slope(e := x - p.kink)
        return (slope if p.curvature is None else slope + p.curvature / 2 * e) * e

    def _prox(self, v: Array, step: Array) -> Array:
        return self.pieces(v).prox(v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        return self.pieces(x).around(x, subgradient).prox(shift, step)

    def smoothed(self, mu: Array) -> Structured:
        return self if self.traits.smooth else SmoothedPieces(self, mu)

    def constant_hessian(self, x: Array) -> Operator | None:
        if not self.traits.smooth:
            return None
        curvature = like(self.pieces(x).filled().curvature, x)
        return Diagonal(curvature) if curvature.ndim else curvature * Identity(x.shape)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self.pieces(x).filled().curvature

    def typical_point(self, x: Array) -> Array:
        p = self.pieces(x)
        if p.lower is None:
            return jnp.zeros_like(x) + p.kink
        lower, upper = finite_part(p.lower), finite_part(p.upper)
        use_lower = (lower != 0) & ((upper == 0) | (jnp.abs(lower) < jnp.abs(upper)))
        return jnp.zeros_like(x) + jnp.where(use_lower, lower, upper)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        p = self.pieces(v).filled()
        bound = jnp.where(v > 0, like(p.upper, v), like(p.lower, v))
        w = jnp.where(jnp.isinf(bound), 0, v)
        return dot(w, finite_part(bound)), w

    def recession(self, d: Array) -> tuple[Array, Array]:
        p = self.pieces(d).filled()
        free = jnp.isinf(jnp.where(d > 0, p.upper, p.lower)) & (p.curvature == 0)
        e = jnp.where(free, d, 0)
        return dot(jnp.where(e > 0, p.right, p.left), e), e

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return face_of(self.pieces(x), x, subgradient, slack)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        p = self.pieces(v).filled()
        if not self.traits.finite:
            # The bounds are the conjugate's two slopes; an infinite one forbids its side.
            above, below = (v - step * finite_part(bound) for bound in (p.upper, p.lower))
            above = jnp.where((above <= 0) | jnp.isinf(p.upper), 0, above)
            return above + jnp.where((below > 0) | jnp.isinf(p.lower), 0, below)
        u = v - step * p.kink
        nearest = clip(u, p.left, p.right)
        return nearest + divide(p.curvature, p.curvature + step) * (u - nearest)

    def conjugate_value(self, y: Array) -> Array:
        if not self.traits.finite:
            return self.domain_support(y)[0]
        p = self.pieces(y).filled()
        excess = y - clip(y, p.left, p.right)
        return jnp.sum(p.kink * y + divide(excess**2, 2 * like(p.curvature, y)))


def finite_part(bound: Array) -> Array:
    """A bound with its infinite entries set to zero."""
    return jnp.where(jnp.isinf(bound), 0, bound)


class Interval(Piecewise):
    """The indicator of lower ≤ x ≤ upper."""

    lower: Numeric = -jnp.inf
    upper: Numeric = jnp.inf

    _per_entry = may_be_infinite = ("lower", "upper")

    def _describe(self) -> Pieces:
        return Pieces(lower=self.lower, upper=self.upper)


class Tabulated(Piecewise):
    """The function with these pieces, which must be bounded below."""

    table: Pieces

    def pieces(self, x: Array) -> Pieces:
        return self.table

    @property
    def _form(self) -> Pieces:
        return self.table


def face_of(pieces: Pieces, x: Array, subgradient: Array, slack: Array) -> Interval:
    """`optimal_face` of a function with these pieces."""
    p = pieces.filled()
    flat = p.curvature == 0
    on_left = flat & (jnp.abs(subgradient - p.left) <= slack)
    on_right = flat & (jnp.abs(subgradient - p.right) <= slack)
    kink = clip(jnp.zeros_like(x) + p.kink, p.lower, p.upper)
    lower = jnp.where(on_left, p.lower, jnp.where(on_right, kink, x))
    upper = jnp.where(on_right, p.upper, jnp.where(on_left, kink, x))
    return build(Interval, lower=lower, upper=upper)
