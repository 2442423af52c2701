"""One formula for every entrywise function that is a parabola with a kink and bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, divide, dot, like
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._function import Function
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Diagonal, Identity


class Pieces(NamedTuple):
    """With e = x − kink: max(left·e, right·e) + curvature/2 e², for lower ≤ x ≤ upper.

    A part that is `None` is absent and costs nothing. Without `right`, both slopes are `left`.
    """

    kink: Numeric = 0.0
    left: Numeric = 0.0
    right: Numeric = None
    curvature: Numeric = None
    lower: Numeric = None
    upper: Numeric = None

    def prox(self, v: Array, step: Array) -> Array:
        def stationary(slope: Array) -> Array:
            if self.curvature is None:
                return v - step * slope
            return (v - step * (slope - self.curvature * self.kink)) / (1 + step * self.curvature)

        x = stationary(self.left)
        if self.right is not None:
            low, high = stationary(self.right), x
            # Written so that NaN passes through, and a kink with no width has no flat part.
            has_width = (self.left < self.right) & (step > 0)
            at_kink = (low <= self.kink) & (self.kink <= high) & has_width
            x = jnp.where(at_kink, self.kink, jnp.where(low > self.kink, low, high))
        return x if self.lower is None else clip(x, self.lower, self.upper)

    def around(self, x: Array, slope: Array) -> "Pieces":
        """The pieces of d ↦ f(x + d) − ⟨slope, d⟩."""
        return Pieces(
            self.kink - x,
            self.left - slope,
            None if self.right is None else self.right - slope,
            self.curvature,
            None if self.lower is None else self.lower - x,
            None if self.lower is None else self.upper - x,
        )

    def filled(self) -> "Pieces":
        absent = (self.kink, self.left, self.left, 0.0, -jnp.inf, jnp.inf)
        return Pieces(*(a if p is None else p for p, a in zip(self, absent, strict=True)))


class Piecewise(ArrayFunction):
    """A function that is given by its `Pieces`."""

    @property
    def _bounded_below(self) -> bool:
        return True

    def _describe(self) -> Pieces:
        raise NotImplementedError

    def _pieces(self, x: Array) -> Pieces:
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
    def _finite(self) -> bool:
        return self._form.lower is None

    @property
    def _smooth(self) -> bool:
        return self._finite and self._form.right is None

    def _value(self, x: Array) -> Array:
        p = self._pieces(x)
        value = self._value_on_domain(x)
        if p.lower is None:
            return value
        return jnp.where(jnp.any((x < p.lower) | (x > p.upper)), jnp.inf, value)

    def _value_on_domain(self, x: Array) -> Array:
        p = self._pieces(x)
        e = x - p.kink
        slope = p.left
        if p.right is not None:
            slope = jnp.where(e > 0, p.right, jnp.where(e < 0, p.left, (p.left + p.right) / 2))
        return dot(slope if p.curvature is None else slope + p.curvature / 2 * e, e)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._pieces(v).prox(v, step)

    def _prox_near(self, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
        return self._pieces(x).around(x, slope).prox(nudge, step)

    def _hessian(self, x: Array) -> Operator | None:
        if not self._smooth:
            return None
        curvature = like(self._pieces(x).filled().curvature, x)
        return Diagonal(curvature) if curvature.ndim else curvature * Identity(x.shape)

    def _curvature(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self._pieces(x).filled().curvature

    def _landmark(self, x: Array) -> Array:
        p = self._pieces(x)
        if p.lower is None:
            return jnp.zeros_like(x) + p.kink
        lower, upper = finite_part(p.lower), finite_part(p.upper)
        use_lower = (lower != 0) & ((upper == 0) | (jnp.abs(lower) < jnp.abs(upper)))
        return jnp.zeros_like(x) + jnp.where(use_lower, lower, upper)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        p = self._pieces(v).filled()
        bound = jnp.where(v > 0, like(p.upper, v), like(p.lower, v))
        w = jnp.where(jnp.isinf(bound), 0, v)
        return dot(w, finite_part(bound)), w

    def _recession(self, d: Array) -> tuple[Array, Array]:
        p = self._pieces(d).filled()
        free = jnp.isinf(jnp.where(d > 0, p.upper, p.lower)) & (p.curvature == 0)
        e = jnp.where(free, d, 0)
        return dot(jnp.where(e > 0, p.right, p.left), e), e

    def _face(self, x: Array, slope: Array, slack: Array) -> Function:
        p = self._pieces(x).filled()
        flat = p.curvature == 0
        on_left = flat & (jnp.abs(slope - p.left) <= slack)
        on_right = flat & (jnp.abs(slope - p.right) <= slack)
        kink = clip(jnp.zeros_like(x) + p.kink, p.lower, p.upper)
        lower = jnp.where(on_left, p.lower, jnp.where(on_right, kink, x))
        upper = jnp.where(on_right, p.upper, jnp.where(on_left, kink, x))
        return Interval._build(lower=lower, upper=upper)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        p = self._pieces(v).filled()
        if not self._finite:
            # The bounds are the conjugate's two slopes; an infinite one forbids its side.
            above, below = (v - step * finite_part(bound) for bound in (p.upper, p.lower))
            above = jnp.where((above <= 0) | jnp.isinf(p.upper), 0, above)
            return above + jnp.where((below > 0) | jnp.isinf(p.lower), 0, below)
        u = v - step * p.kink
        nearest = clip(u, p.left, p.right)
        return nearest + divide(p.curvature, p.curvature + step) * (u - nearest)

    def _conjugate_value(self, y: Array) -> Array:
        if not self._finite:
            return self._domain_support(y)[0]
        p = self._pieces(y).filled()
        excess = y - clip(y, p.left, p.right)
        return jnp.sum(p.kink * y + divide(excess**2, 2 * like(p.curvature, y)))


def finite_part(bound: Array) -> Array:
    """A bound with its infinite entries set to zero."""
    return jnp.where(jnp.isinf(bound), 0, bound)


class Interval(Piecewise):
    """The indicator of lower ≤ x ≤ upper."""

    lower: Numeric = -jnp.inf
    upper: Numeric = jnp.inf

    _per_entry = ("lower", "upper")

    def _describe(self) -> Pieces:
        return Pieces(lower=self.lower, upper=self.upper)
