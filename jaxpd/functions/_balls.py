"""Balls and the simplex."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, dot, like, norm
from jaxpd._core.layout import Layout, as_axes, axes_of
from jaxpd._core.node import assign, build, static
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._barriers import SmoothedSet, negative_log, positive_root, radial_share
from jaxpd.functions._faces import Either, pinned
from jaxpd.functions._norms import L2, LInf
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._piecewise import finite_part
from jaxpd.functions._section import BoxSection
from jaxpd.functions._slices import Slicewise
from jaxpd.functions._structure import Structured
from jaxpd.functions._thresholds import excess_over_level, onto_l1_ball


class _Ball(ConvexSet):
    radius: Numeric = 1.0

    _scalars = ("radius",)
    _nonnegative = ("radius",)
    may_be_infinite = ("radius",)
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

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return jnp.full_like(v, divide(norm(image), norm(v), 1))

    def _contains(self, x: Array) -> Array:
        return norm(x) <= like(self.radius, x) * (1 + rounding(x))

    def smoothed(self, mu: Array) -> Structured:
        return SmoothedSet(self, mu)

    def _barrier(self, x: Array) -> Array:
        radius = self._radius(x)
        return negative_log(jnp.where(radius > 0, jnp.maximum(radius**2 - dot(x, x), 0), 1))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        radius, weight = like(self.radius, v), weight.ravel()[0]
        diameter = Pieces(lower=-radius, upper=radius)
        return v * radial_share(norm(v), diameter, jnp.ones_like(weight), weight)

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

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return ((image != 0) | (jnp.sum(jnp.abs(v)) < like(self.radius, v))).astype(v.dtype)

    def _contains(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) <= like(self.radius, x) * (1 + rounding(x))

    def typical_point(self, x: Array) -> Array:
        return jnp.full_like(x, self._radius(x) / x.size)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        signs = jnp.where(subgradient < 0, -1, jnp.ones_like(x))
        side = _steepest_side(signs, signs * subgradient, slack, self._radius(x))
        return Either(jnp.all(jnp.abs(subgradient) <= slack), self, side)


class Simplex(ConvexSet):
    """The set x ≥ 0 with Σ x = total.

    Args:
        total: What the entries sum to.
        axis: An axis or a tuple of them, along which each sum is taken. The default is one sum.
    """

    total: Numeric = 1.0
    axis: int | tuple[int, ...] | None = static(default=None)

    _scalars = ("total",)
    _nonnegative = ("total",)

    def __post_init__(self) -> None:
        if self.axis is not None:
            axes = as_axes(self.axis, self._label("axis"))
            assign(self, axis=axes if len(axes) > 1 else axes[0])
        super().__post_init__()

    @property
    def jacobian(self) -> str:
        return "low_rank" if self.axis is None else "blocks"

    def for_layout(self, layout: Layout) -> Structured:
        if self.axis is None:
            return self
        try:
            axes = axes_of(layout.shape if layout.is_array else (), self.axis)
        except ValueError:
            raise ValueError(f"Simplex needs one array that has axis {self.axis}") from None
        return Slicewise(self._replace(axis=None), axes)

    def _project(self, v: Array) -> Array:
        return excess_over_level(v, like(self.total, v))[0]

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return (image > 0).astype(v.dtype)

    def smoothed(self, mu: Array) -> Structured:
        return _SmoothedSimplex(self, mu)

    def _barrier(self, x: Array) -> Array:
        return jnp.sum(negative_log(x))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        total, weight = like(self.total, v), weight.ravel()[0]
        v -= jax.lax.stop_gradient(jnp.max(v))

        def newton(level: Array) -> Array:
            x, root = positive_root(v - level, weight)
            return (jnp.sum(x) - total) / jnp.sum(divide(x, root))

        def advance(state: tuple) -> tuple:
            level, _ = state
            rise = jax.lax.stop_gradient(newton(level))
            return level + rise, rise > rounding(v) * (jnp.abs(level) + total)

        # The sum is convex in the level, so Newton's method rises to the root from any point
        # below it. At this one, the largest entry alone has the whole total.
        start = jax.lax.stop_gradient(divide(weight, total) - total)
        level, _ = jax.lax.while_loop(lambda s: s[1] & (total > 0), advance, (start, True))
        for _ in range(2):
            level += newton(level)
        return jnp.where(total > 0, positive_root(v - level, weight)[0], 0)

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


class _SmoothedSimplex(SmoothedSet):
    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return divide(image**2, image**2 + step * self.mu)


def _steepest_side(signs: Array, subgradient: Array, slack: Array, total: Array) -> Structured:
    """The x with signs·x in the simplex, and zero wherever the subgradient is not largest."""
    reach = jnp.where(subgradient + slack >= jnp.max(subgradient - slack), signs * jnp.inf, 0)
    lower, upper = jnp.minimum(reach, 0), jnp.maximum(reach, 0)
    return build(BoxSection, lower=lower, upper=upper, normal=signs, offset=total)
