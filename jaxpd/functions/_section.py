"""A box cut by a hyperplane."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, common_dtype, divide, dot, like, with_value
from jaxpd._core.layout import Layout
from jaxpd._core.node import build, static, validate
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._boxes import Box
from jaxpd.functions._piecewise import finite_part
from jaxpd.functions._structure import Structured


class BoxSection(ConvexSet):
    """The set lower ≤ x ≤ upper with ⟨normal, x⟩ = offset. Bounds may be infinite."""

    lower: Numeric
    upper: Numeric
    normal: Numeric = 1.0
    offset: Numeric = 1.0
    _shape: tuple[int, ...] | None = static(default=None, init=False)

    _per_entry = ("lower", "upper", "normal")
    _scalars = ("offset",)
    may_be_infinite = ("lower", "upper")
    jacobian = "low_rank"

    @property
    def _box(self) -> Box:
        return build(Box, lower=self.lower, upper=self.upper)

    def broken_rules(self) -> dict[str, Any]:
        return {**self._box.broken_rules(), "the hyperplane must meet the box": self._is_empty()}

    def _is_empty(self) -> Array | bool:
        if self._shape is None:
            return False  # the parameters may repeat over a variable that is not known yet
        x = jnp.zeros(self._shape, common_dtype(self))
        most, least = self._extreme_terms(x)
        slack = rounding(x) * jnp.sum(jnp.abs(finite_part(most)) + jnp.abs(finite_part(least)))
        offset = like(self.offset, x)
        return (offset > jnp.sum(most) + slack) | (offset < jnp.sum(least) - slack)

    def for_layout(self, layout: Layout) -> Structured:
        super().for_layout(layout)
        packed = self._replace(_shape=layout.packed_shape)
        validate(packed)
        return packed

    def _parameters(self, x: Array) -> tuple[Array, ...]:
        return tuple(jnp.zeros_like(x) + like(getattr(self, name), x) for name in self._per_entry)

    def _extreme_terms(self, x: Array) -> tuple[Array, Array]:
        """The largest and smallest value of normal·x in each entry."""
        lower, upper, normal = self._parameters(x)
        ends = [normal * jnp.where(normal == 0, 0, bound) for bound in (lower, upper)]
        return jnp.maximum(*ends), jnp.minimum(*ends)

    def _multiplier(self, v: Array, free: Array, bound: Array, otherwise: Numeric) -> Array:
        """The t that reaches the plane with free entries v − t·normal and the rest `bound`."""
        normal = like(self.normal, v)
        excess = dot(normal, jnp.where(free, v, bound)) - like(self.offset, v)
        return divide(excess, jnp.sum(jnp.where(free, normal**2, 0)), otherwise)

    def _search(self, v: Array) -> tuple[Array, Array, Array]:
        """The t with clip(v − t·normal) on the plane; which entries are free; which at `upper`."""
        lower, upper, normal = self._parameters(v)
        offset, moves = like(self.offset, v), normal != 0
        first, last = jnp.where(normal > 0, upper, lower), jnp.where(normal > 0, lower, upper)
        enter, leave = (divide(v - bound, normal, jnp.inf) for bound in (first, last))
        ends = jnp.array([-jnp.inf, jnp.inf], v.dtype)
        knots = jnp.sort(jnp.concatenate([enter.ravel(), leave.ravel(), ends]))

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) // 2
            t = knots[middle]
            reached = dot(normal, jnp.clip(v - finite_part(t) * normal, lower, upper))
            too_small = jnp.where(jnp.isinf(t), t < 0, reached > offset)
            return jnp.where(too_small, middle, low), jnp.where(too_small, high, middle)

        bracket = (jnp.asarray(0), jnp.asarray(len(knots) - 1))
        low, high = (
            knots[i] for i in jax.lax.fori_loop(0, len(knots).bit_length(), halve, bracket)
        )
        free = moves & (enter <= low) & (leave >= high)
        bound = jnp.where(free | ~moves, 0, jnp.where(leave <= low, last, first))
        knot = jnp.where(jnp.isinf(high), finite_part(low), high)
        return self._multiplier(v, free, bound, knot), free, (leave <= low) != (normal > 0)

    def _project(self, v: Array) -> Array:
        lower, upper, normal = self._parameters(v)
        held = jax.lax.stop_gradient(self)

        def search(_: Array, state: tuple) -> tuple:
            # Moving along the normal changes nothing, and rids the next search of v's size.
            point = state[0] - state[1] * held._parameters(v)[2]
            return point, *held._search(point)

        unknown = jnp.zeros(v.shape, bool)
        start = (jax.lax.stop_gradient(v), jnp.zeros((), v.dtype), unknown, unknown)
        point, _, free, at_upper = jax.lax.fori_loop(0, 3, search, start)
        # The derivative must see the whole move, since the normal may turn.
        moved = divide(dot(normal, v - point), dot(normal, normal))
        v = with_value(v - jax.lax.stop_gradient(moved) * normal, point)
        bound = jnp.where(free | (normal == 0), 0, jnp.where(at_upper, upper, lower))
        t = self._multiplier(v, free, bound, 0)
        x = jnp.where(normal == 0, clip(v, lower, upper), jnp.where(free, v - t * normal, bound))
        cancelled = free & (jnp.abs(x) <= rounding(v) * jnp.abs(v))
        x = with_value(x, jnp.clip(jnp.where(cancelled, 0, x), lower, upper))
        # There is no nearest point in an empty set, nor if any entry is NaN.
        return jnp.where(self._is_empty() | jnp.isnan(t), jnp.nan, x)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        lower, upper, _ = self._parameters(v)
        return ((lower < image) & (image < upper)).astype(v.dtype)

    def _contains(self, x: Array) -> Array:
        terms = like(self.normal, x) * x
        miss = jnp.abs(jnp.sum(terms) - like(self.offset, x))
        return (self._box._value(x) == 0) & (miss <= rounding(x) * jnp.sum(jnp.abs(terms)))

    def typical_point(self, x: Array) -> Array:
        nearest = self._project(jnp.zeros_like(x))
        return jnp.where(nearest == 0, self._box.typical_point(x), nearest)

    def _price(self, v: Array) -> Array:
        """The plane's multiplier when ⟨v, x⟩ is maximised: a continuous knapsack problem."""
        normal = self._parameters(v)[2]
        ratios = divide(v, normal, jnp.inf).ravel()
        order = jnp.argsort(ratios)
        most, least = (terms.ravel()[order] for terms in self._extreme_terms(v))
        later = jnp.append(jnp.cumsum(most[::-1])[-2::-1][: v.size - 1], jnp.zeros(1, v.dtype))
        too_small = jnp.cumsum(least) + later > like(self.offset, v)
        last = jnp.maximum(jnp.sum(normal != 0) - 1, 0)
        return finite_part(ratios[order[jnp.minimum(jnp.sum(too_small), last)]])

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        price, normal = self._price(v), like(self.normal, v)
        value, w = self._box.domain_support(v - price * normal)
        return value + price * like(self.offset, v), w + price * normal

    def recession(self, d: Array) -> tuple[Array, Array]:
        lower, upper = (jnp.where(jnp.isinf(b), b, 0) for b in self._parameters(d)[:2])
        cone = self._replace(lower=lower, upper=upper, offset=0.0)
        return jnp.zeros((), d.dtype), cone._project(d)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        lower, upper, normal = self._parameters(x)
        rest = subgradient - self._price(subgradient) * normal
        # The price comes from one entry's subgradient, and so has an error of its own.
        held = jnp.abs(rest) > 2 * slack
        lower, upper = jnp.where(held, x, lower), jnp.where(held, x, upper)
        return self._replace(lower=lower, upper=upper, _shape=None)
