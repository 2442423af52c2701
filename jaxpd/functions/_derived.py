"""Functions made from another one: its conjugate, its Moreau envelope, the distance to it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, dot, eps, like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import walk
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._function import Function
from jaxpd.functions._modified import Modified
from jaxpd.functions._structure import Structured, Traits, structured, traits_of
from jaxpd.functions._sums import Sum


def _require_function(value: Any, label: str) -> None:
    if not isinstance(value, Function):
        raise TypeError(f"{label} must be a jaxpd function, not {value!r:.60}.")
    for node in walk(value):
        if isinstance(node, Sum):
            raise TypeError(f"{label} needs a prox, but {node.missing_prox()}")


class _Derived(ArrayFunction):
    f: Structured

    def __post_init__(self) -> None:
        _require_function(self.f, self._label("f"))
        super().__post_init__()

    @property
    def jacobian(self) -> str | None:
        return self.f.jacobian

    def for_layout(self, layout: Layout) -> Structured:
        return self._replace(f=structured(self.f, layout))

    def precomputed(self, x: Array) -> Structured:
        return self._replace(f=self.f.precomputed(x))

    def shared_steps(self, weights: Array) -> Array:
        return self.f.shared_steps(weights)


class Conjugate(_Derived):
    """y ↦ the supremum over x of ⟨y, x⟩ − f(x).

    Its value has a closed form for the catalogue's penalties, losses and sets. For `Quadratic`,
    `Smooth`, an added `SquaredL2` or your own function it takes some thirty proxes of f, and
    only its first derivatives are exact.
    """

    def _value(self, y: Array) -> Array:
        held = jax.lax.stop_gradient(y)
        nearest = self.f.conjugate_prox(held, jnp.zeros((), y.dtype))
        # The domain may be known only through Moreau's identity, which cancels.
        slack = eps(y) ** 0.5 * (norm(held) + eps(y) ** 0.5 * norm(self.f.typical_point(held)))
        return jnp.where(norm(held - nearest) > slack, jnp.inf, self.f.conjugate_value(y))

    def value_on_domain(self, y: Array) -> Array:
        return self.f.conjugate_value(y)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.f.conjugate_prox(v, step)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self.f.recession(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self.f.domain_support(d)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self.f.prox_in_metric(v, step)

    def conjugate_value(self, y: Array) -> Array:
        return self.f.value_on_domain(y)


class MoreauEnvelope(_Derived):
    """x ↦ the minimum over z of f(z) + ‖x − z‖²/(2·smoothing), a smooth version of f."""

    smoothing: Numeric = 1.0

    _scalars = ("smoothing",)
    traits = Traits(finite=True, smooth=True)

    def broken_rules(self) -> dict[str, Any]:
        return {"smoothing must be positive": self.smoothing <= 0}

    @property
    def strong_convexity(self) -> Numeric:
        return self.f.strong_convexity / (1 + self.smoothing * self.f.strong_convexity)

    def _value(self, x: Array) -> Array:
        smoothing = like(self.smoothing, x)
        z = self.f.prox_in_metric(x, smoothing)
        return self.f.value_on_domain(z) + dot(x - z, x - z) / (2 * smoothing)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        smoothing = like(self.smoothing, v)
        return (smoothing * v + step * self.f.prox_in_metric(v, step + smoothing)) / (
            step + smoothing
        )

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        smoothing = like(self.smoothing, x)
        inner = self.f.prox_increment(
            x - smoothing * subgradient, subgradient, shift, step + smoothing
        )
        return (smoothing * shift + step * inner) / (step + smoothing)

    def typical_point(self, x: Array) -> Array:
        return self.f.typical_point(x)

    def hessian_diagonal(self, x: Array) -> Array:
        smoothing, inner = like(self.smoothing, x), self.f.hessian_diagonal(x)
        return jnp.where(inner > 0, inner / (1 + smoothing * inner), 1 / smoothing)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self.f.recession(d)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured | None:
        z = self.f.prox_in_metric(x, like(self.smoothing, x))
        face = self.f.optimal_face(z, subgradient, slack)
        return None if face is None else Modified(face, offset=x - z)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        shrink = 1 + step * like(self.smoothing, v)
        return self.f.conjugate_prox(v / shrink, step / shrink)

    def conjugate_value(self, y: Array) -> Array:
        return self.f.conjugate_value(y) + like(self.smoothing, y) / 2 * dot(y, y)


class Distance(ArrayFunction):
    """weight times the Euclidean distance to a set. `MoreauEnvelope(set)` is half its square."""

    set: Structured
    weight: Numeric = 1.0

    _scalars = ("weight",)
    _nonnegative = ("weight",)
    traits = Traits(finite=True)

    def __post_init__(self) -> None:
        _require_function(self.set, self._label("set"))
        if traits_of(self.set).finite:
            raise TypeError(f"Distance takes a set, which {type(self.set).__name__} is not.")
        super().__post_init__()

    @property
    def jacobian(self) -> str | None:
        return "low_rank" if self.set.jacobian in ("diagonal", "low_rank") else None

    def for_layout(self, layout: Layout) -> Structured:
        return self._replace(set=structured(self.set, layout))

    def precomputed(self, x: Array) -> Structured:
        return self._replace(set=self.set.precomputed(x))

    def _nearest(self, x: Array) -> Array:
        return self.set.prox_in_metric(x, jnp.zeros((), x.dtype))

    def _value(self, x: Array) -> Array:
        return like(self.weight, x) * norm(x - self._nearest(x))

    def _prox(self, v: Array, step: Array) -> Array:
        nearest, reach = self._nearest(v), step * like(self.weight, v)
        distance = norm(nearest - v)
        arrives = distance <= reach
        partway = v + reach / jnp.where(arrives, 1, distance) * (nearest - v)
        return jnp.where(arrives & (reach > 0), nearest, partway)

    def typical_point(self, x: Array) -> Array:
        return self.set.typical_point(x)

    def recession(self, d: Array) -> tuple[Array, Array]:
        # A set's hook projects on its cone of recession. One that knows less gives an upper bound.
        return like(self.weight, d) * norm(d - self.set.recession(d)[1]), d

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        y, weight = self.set.conjugate_prox(v, step.ravel()[0]), like(self.weight, v)
        inside = norm(y) <= weight
        return jnp.where(inside, y, weight / jnp.where(inside, 1, norm(y)) * y)

    def conjugate_value(self, y: Array) -> Array:
        return self.set.conjugate_value(y)
