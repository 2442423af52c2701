"""Balls and the simplex."""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, like, norm
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._faces import Either, pinned
from jaxpd.functions._function import Function
from jaxpd.functions._norms import L2, LInf
from jaxpd.functions._piecewise import finite_part
from jaxpd.functions._section import BoxSection
from jaxpd.functions._thresholds import excess_over_level, onto_l1_ball


class _Ball(ConvexSet):
    radius: Numeric = 1.0

    _scalars = ("radius",)
    _nonnegative = ("radius",)
    jacobian = "low_rank"

    def _dual_norm(self, x: Array) -> Function:
        """The support function, for a finite radius."""
        raise NotImplementedError

    def _radius(self, x: Array) -> Array:
        return finite_part(like(self.radius, x))

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._dual_norm(v)._value_on_domain(v), jnp.where(jnp.isinf(self.radius), 0, v)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        return jnp.zeros((), d.dtype), jnp.where(jnp.isinf(self.radius), d, 0)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        return jnp.where(jnp.isinf(self.radius), 0, self._dual_norm(v)._prox_tied(v, step))


class L2Ball(_Ball):
    """The set ‖x‖₂ ≤ radius."""

    def _dual_norm(self, x: Array) -> Function:
        return L2._build(weight=self._radius(x))

    def _project(self, v: Array) -> Array:
        nearest = self._dual_norm(v)._conjugate_prox(v, jnp.ones((), v.dtype))
        return jnp.where(jnp.isinf(self.radius), v, nearest)

    def _contains(self, x: Array) -> Array:
        return norm(x) <= like(self.radius, x) * (1 + rounding(x))

    def _landmark(self, x: Array) -> Array:
        return jnp.full_like(x, self._radius(x) / x.size**0.5)

    def _face(self, x: Array, slope: Array, slack: Array) -> Function:
        return pinned(self, x, norm(slope) > norm(slack))


class L1Ball(_Ball):
    """The set ‖x‖₁ ≤ radius."""

    def _dual_norm(self, x: Array) -> Function:
        return LInf._build(weight=self._radius(x))

    def _project(self, v: Array) -> Array:
        return onto_l1_ball(v, like(self.radius, v))

    def _contains(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) <= like(self.radius, x) * (1 + rounding(x))

    def _landmark(self, x: Array) -> Array:
        return jnp.full_like(x, self._radius(x) / x.size)

    def _face(self, x: Array, slope: Array, slack: Array) -> Function:
        signs = jnp.where(slope < 0, -1, jnp.ones_like(x))
        side = _steepest_side(signs, signs * slope, slack, self._radius(x))
        return Either(jnp.all(jnp.abs(slope) <= slack), self, side)


class Simplex(ConvexSet):
    """The set x ≥ 0 with Σ x = total."""

    total: Numeric = 1.0

    _scalars = ("total",)
    _nonnegative = ("total",)
    jacobian = "low_rank"

    def _project(self, v: Array) -> Array:
        return excess_over_level(v, like(self.total, v))[0]

    def _contains(self, x: Array) -> Array:
        total = like(self.total, x)
        slack = rounding(x) * total
        return (jnp.min(x) >= -slack) & (jnp.abs(jnp.sum(x) - total) <= slack)

    def _landmark(self, x: Array) -> Array:
        return jnp.full_like(x, like(self.total, x) / x.size)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        return like(self.total, v) * jnp.max(v), v

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        _, level, above = excess_over_level(v, step.ravel()[0] * like(self.total, v))
        return jnp.where(above, level, v)

    def _face(self, x: Array, slope: Array, slack: Array) -> Function:
        return _steepest_side(jnp.ones_like(x), slope, slack, like(self.total, x))


def _steepest_side(signs: Array, slope: Array, slack: Array, total: Array) -> Function:
    """The x for which signs·x is in the simplex, and zero wherever the slope is not largest."""
    reach = jnp.where(slope + slack >= jnp.max(slope - slack), signs * jnp.inf, 0)
    lower, upper = jnp.minimum(reach, 0), jnp.maximum(reach, 0)
    return BoxSection._build(lower=lower, upper=upper, normal=signs, offset=total)
