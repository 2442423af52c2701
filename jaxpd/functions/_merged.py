"""Sums whose prox is one term's prox followed by the other's.

See Yu, "On decomposing the proximal map" (2013).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, clip, common_dtype
from jaxpd._core.layout import Layout
from jaxpd._core.node import build, static, validate
from jaxpd.functions._array_function import checked_prox, rounding
from jaxpd.functions._barriers import SmoothedInBox, SmoothedPieces
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.functions._piecewise import Interval, face_of
from jaxpd.functions._structure import Structured, Traits, structured, traits_of


class _Merged(Structured):
    """first + second, where `first` is entrywise."""

    first: Structured
    second: Structured

    def __call__(self, x: PyTree) -> Array:
        return self.first(x) + self.second(x)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return checked_prox(self, v, step)

    @property
    def strong_convexity(self) -> Numeric:
        return self.first.strong_convexity

    @property
    def traits(self) -> Traits:
        a, b = traits_of(self.first), traits_of(self.second)
        return Traits(a.finite and b.finite, a.bounded_below and b.bounded_below)

    def for_layout(self, layout: Layout) -> Structured:
        first, second = structured(self.first, layout), structured(self.second, layout)
        return self._replace(first=first, second=second)

    def precomputed(self, x: Array) -> Structured:
        return self._replace(first=self.first.precomputed(x))

    def value_on_domain(self, x: Array) -> Array:
        return self.first.value_on_domain(x) + self.second.value_on_domain(x)

    def value_terms(self, x: Array) -> Array:
        return self.first.value_terms(x) + self.second.value_terms(x)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.second.prox_in_metric(self.first.prox_in_metric(v, step), step)

    def hessian_diagonal(self, x: Array) -> Array:
        return self.first.hessian_diagonal(x)


class Restricted(_Merged):
    """An entrywise function plus a box."""

    _shape: tuple[int, ...] | None = static(default=None, init=False)

    @property
    def jacobian(self) -> str | None:
        return self.first.jacobian

    def broken_rules(self) -> dict[str, Any]:
        if self._shape is None or self.first.traits.finite:
            return {}
        x = jnp.zeros(self._shape, common_dtype(self))
        return {"the box must meet the domain of the function that it is added to": self._misses(x)}

    def for_layout(self, layout: Layout) -> Structured:
        validate(packed := super().for_layout(layout)._replace(_shape=layout.packed_shape))
        return packed

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        box = self.second.pieces(x)
        assert box is not None
        return box.lower, box.upper

    def _domain(self, x: Array) -> Interval:
        """The box's bounds, each moved to the nearest point of the function's domain."""
        far = float(jnp.finfo(x.dtype).max) ** 0.5

        def moved(bound: Array) -> Array:
            if self.first.traits.finite:
                return bound
            start = jnp.zeros_like(x) + jnp.clip(bound, -far, far)
            nearest = self.first.prox_in_metric(start, jnp.zeros((), x.dtype))
            return jnp.where(jnp.abs(nearest) < far / 2, nearest, bound)

        lower, upper = map(moved, self._bounds(x))
        return build(Interval, lower=lower, upper=upper)

    @jax.jit  # each prox and each check of the data asks for it
    def _misses(self, x: Array) -> Array:
        domain, (lower, upper) = self._domain(x), self._bounds(x)
        above = domain.lower - upper > rounding(x) * jnp.abs(upper)
        return above | (lower - domain.upper > rounding(x) * jnp.abs(lower))

    def _unless_empty(self, x: Array) -> Array:
        return x if self.first.traits.finite else jnp.where(self._misses(x), jnp.nan, x)

    def shared_steps(self, weights: Array) -> Array:
        return self.first.shared_steps(weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._unless_empty(super().prox_in_metric(v, step))

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        lower, upper = self._bounds(x)
        move = self.first.prox_increment(x, subgradient, shift, step)
        return self._unless_empty(clip(move, lower - x, upper - x))

    def pieces(self, x: Array) -> Pieces | None:
        inner = self.first.pieces(x)
        return None if inner is None else self._in_box(inner, x)

    def expansion(self, x: Array) -> Expansion | None:
        inner = self.first.expansion(x)
        return None if inner is None else inner._replace(pieces=self._in_box(inner.pieces, x))

    def _in_box(self, inner: Pieces, x: Array) -> Pieces:
        lower, upper = self._bounds(x)
        if inner.lower is not None:
            lower, upper = jnp.maximum(lower, inner.lower), jnp.minimum(upper, inner.upper)
        return inner._replace(lower=lower, upper=upper)

    def smoothed(self, mu: Array) -> Structured:
        if self.pieces(jnp.zeros(self._shape or (), mu.dtype)) is not None:
            return SmoothedPieces(self, mu)
        self.first.smoothed(mu)  # it raises at once if that has no barrier
        return SmoothedInBox(self, mu)

    def typical_point(self, x: Array) -> Array:
        own = clip(self.first.typical_point(x), *self._bounds(x))
        return jnp.where(own == 0, self.second.typical_point(x), own)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._domain(v).domain_support(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self.first.recession(self.second.recession(d)[1])

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured | None:
        pieces = self.pieces(x)
        return None if pieces is None else face_of(pieces, x, subgradient, slack)


class Thresholded(_Merged):
    """An entrywise function with f(tx) = t·f(x) for t > 0, plus a sum of 2-norms.

    The norms' prox only rescales each group, which leaves the subgradients of f as they are.
    """

    @property
    def jacobian(self) -> str | None:
        return self.second.jacobian

    def shared_steps(self, weights: Array) -> Array:
        return self.second.shared_steps(weights)

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self.first.domain_support(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        value, e = self.first.recession(d)
        return value + self.second.value_on_domain(e), e

    def smoothed(self, mu: Array) -> Structured:
        raise ValueError(
            f"smoothing has no barrier for {type(self.first).__name__} + "
            f"{type(self.second).__name__}. Give each term rows of its own, with Separable and "
            "operators.vstack."
        )

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        # The conjugate is a set: the sum of the two terms' own.
        one = jnp.ones((), v.dtype)
        rest = self.second.conjugate_prox(self.first.prox_in_metric(v, one), one)
        return self.first.conjugate_prox(v, one) + rest

    def conjugate_value(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)
