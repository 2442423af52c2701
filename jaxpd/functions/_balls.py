"""Balls and the simplex."""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, like, norm
from jaxpd._core.node import build
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._faces import Either, pinned
from jaxpd.functions._norms import L2, LInf
from jaxpd.functions._piecewise import finite_part
from jaxpd.functions._section import BoxSection
from jaxpd.functions._structure import Structured
from jaxpd.functions._thresholds import excess_over_level, onto_l1_ball


class _Ball(ConvexSet):
    radius: Numeric = 1.0

    _scalars = ("radius",)
    _nonnegative = ("radius",)
    jacobian = "low_rank"

    def _dual_norm(self, x: Array) -> Structured:
        """The support function, for a finite radius."""
        raise NotImplementedError

    def _radius(self, x: Array) -> Array:
        return finite_part(like(self.radius, x))

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._dual_norm(v).value_on_domain(v), jnp.where(jnp.isinf(self.radius), 0, v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return jnp.zeros((), d.dtype), jnp.where(jnp.isinf(self.radius), d, 0)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return jnp.where(jnp.isinf(self.radius), 0, self._dual_norm(v).prox_in_metric(v, step))


class L2Ball(_Ball):
    """The set ‖x‖₂ ≤ radius."""

    def _dual_norm(self, x: Array) -> Structured:
        return build(L2, weight=self._radius(x))

    def _project(self, v: Array) -> Array:
        nearest = self._dual_norm(v).conjugate_prox(v, jnp.ones((), v.dtype))
        return jnp.where(jnp.isinf(self.radius), v, nearest)

    def _contains(self, x: Array) -> Array:
        return norm(x) <= like(self.radius, x) * (1 + rounding(x))

    def typical_point(self, x: Array) -> Array:
        return jnp.full_like(x, self._radius(x) / x.size**0.5)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return pinned(self, x, norm(subgradient) > norm(slack))


class L1Ball(_Ball):
    """The set ‖x‖₁ ≤ radius."""

    def _dual_norm(self, x: Array) -> Structured:
        return build(LInf, weight=self._radius(x))

    def _project(self, v: Array) -> Array:
        return onto_l1_ball(v, like(self.radius, v))

    def _contains(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) <= like(self.radius, x) * (1 + rounding(x))

    def typical_point(self, x: Array) -> Array:
        return jnp.full_like(x, self._radius(x) / x.size)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        signs = jnp.where(subgradient < 0, -1, jnp.ones_like(x))
        side = _steepest_side(signs, signs * subgradient, slack, self._radius(x))
        return Either(jnp.all(jnp.abs(subgradient) <= slack), self, side)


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

    def typical_point(self, x: Array) -> Array:
        return jnp.full_like(x, like(self.total, x) / x.size)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return like(self.total, v) * jnp.max(v), v

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        _, level, above = excess_over_level(v, step.ravel()[0] * like(self.total, v))
        return jnp.where(above, level, v)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return _steepest_side(jnp.ones_like(x), subgradient, slack, like(self.total, x))


def _steepest_side(signs: Array, subgradient: Array, slack: Array, total: Array) -> Structured:
    """The x with signs·x in the simplex, and zero wherever the subgradient is not largest."""
    reach = jnp.where(subgradient + slack >= jnp.max(subgradient - slack), signs * jnp.inf, 0)
    lower, upper = jnp.minimum(reach, 0), jnp.maximum(reach, 0)
    return build(BoxSection, lower=lower, upper=upper, normal=signs, offset=total)
