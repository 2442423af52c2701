"""Functions made from another one: its conjugate, its Moreau envelope, the distance to it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, dot, eps, like, norm
from jaxpd._core.layout import Layout
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._function import Function
from jaxpd.functions._modified import Modified


def _require_function(value: Any, label: str) -> None:
    if not isinstance(value, Function):
        raise TypeError(f"{label} must be a jaxpd function, not {value!r:.60}.")


class _Derived(ArrayFunction):
    f: Function

    def __post_init__(self) -> None:
        _require_function(self.f, self._label("f"))
        super().__post_init__()

    @property
    def jacobian(self) -> str | None:
        return self.f.jacobian

    def _packed(self, layout: Layout) -> Function:
        return self._replace(f=self.f._packed(layout))

    def _prepared(self, x: Array) -> Function:
        return self._replace(f=self.f._prepared(x))

    def _tie(self, weights: Array) -> Array:
        return self.f._tie(weights)


class Conjugate(_Derived):
    """y ↦ the supremum over x of ⟨y, x⟩ − f(x).

    Its value has a closed form for the catalogue's penalties, losses and sets. For `Quadratic`,
    `Smooth`, an added `SquaredL2` or your own function it takes some thirty proxes of f, and
    only its first derivatives are exact.
    """

    def _value(self, y: Array) -> Array:
        held = jax.lax.stop_gradient(y)
        nearest = self.f._conjugate_prox(held, jnp.zeros((), y.dtype))
        # The domain may be known only through Moreau's identity, which cancels.
        slack = eps(y) ** 0.5 * (norm(held) + eps(y) ** 0.5 * norm(self.f._landmark(held)))
        return jnp.where(norm(held - nearest) > slack, jnp.inf, self.f._conjugate_value(y))

    def _value_on_domain(self, y: Array) -> Array:
        return self.f._conjugate_value(y)

    def _prox_tied(self, v: Array, step: Array) -> Array:
        return self.f._conjugate_prox(v, step)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        return self.f._recession(v)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        return self.f._domain_support(d)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        return self.f._prox_tied(v, step)

    def _conjugate_value(self, y: Array) -> Array:
        return self.f._value_on_domain(y)


class MoreauEnvelope(_Derived):
    """x ↦ the minimum over z of f(z) + ‖x − z‖²/(2·smoothing), a smooth version of f."""

    smoothing: Numeric = 1.0

    _scalars = ("smoothing",)
    _finite = True
    _smooth = True

    def _violations(self) -> dict[str, Any]:
        return {"smoothing must be positive": self.smoothing <= 0}

    @property
    def strong_convexity(self) -> Numeric:
        return self.f.strong_convexity / (1 + self.smoothing * self.f.strong_convexity)

    def _value(self, x: Array) -> Array:
        smoothing = like(self.smoothing, x)
        z = self.f._prox_tied(x, smoothing)
        return self.f._value_on_domain(z) + dot(x - z, x - z) / (2 * smoothing)

    def _prox_tied(self, v: Array, step: Array) -> Array:
        smoothing = like(self.smoothing, v)
        return (smoothing * v + step * self.f._prox_tied(v, step + smoothing)) / (step + smoothing)

    def _prox_near(self, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
        smoothing = like(self.smoothing, x)
        inner = self.f._prox_near(x - smoothing * slope, slope, nudge, step + smoothing)
        return (smoothing * nudge + step * inner) / (step + smoothing)

    def _landmark(self, x: Array) -> Array:
        return self.f._landmark(x)

    def _curvature(self, x: Array) -> Array:
        smoothing, inner = like(self.smoothing, x), self.f._curvature(x)
        return jnp.where(inner > 0, inner / (1 + smoothing * inner), 1 / smoothing)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        return self.f._recession(d)

    def _face(self, x: Array, slope: Array, slack: Array) -> Function | None:
        z = self.f._prox_tied(x, like(self.smoothing, x))
        face = self.f._face(z, slope, slack)
        return None if face is None else Modified(face, offset=x - z)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        shrink = 1 + step * like(self.smoothing, v)
        return self.f._conjugate_prox(v / shrink, step / shrink)

    def _conjugate_value(self, y: Array) -> Array:
        return self.f._conjugate_value(y) + like(self.smoothing, y) / 2 * dot(y, y)


class Distance(ArrayFunction):
    """weight times the Euclidean distance to a set. `MoreauEnvelope(set)` is half its square."""

    set: Function
    weight: Numeric = 1.0

    _scalars = ("weight",)
    _nonnegative = ("weight",)
    _finite = True

    def __post_init__(self) -> None:
        _require_function(self.set, self._label("set"))
        if self.set._finite:
            raise TypeError(f"Distance takes a set, which {type(self.set).__name__} is not.")
        super().__post_init__()

    @property
    def jacobian(self) -> str | None:
        return "low_rank" if self.set.jacobian in ("diagonal", "low_rank") else None

    def _packed(self, layout: Layout) -> Function:
        return self._replace(set=self.set._packed(layout))

    def _prepared(self, x: Array) -> Function:
        return self._replace(set=self.set._prepared(x))

    def _nearest(self, x: Array) -> Array:
        return self.set._prox_tied(x, jnp.zeros((), x.dtype))

    def _value(self, x: Array) -> Array:
        return like(self.weight, x) * norm(x - self._nearest(x))

    def _prox(self, v: Array, step: Array) -> Array:
        nearest, reach = self._nearest(v), step * like(self.weight, v)
        distance = norm(nearest - v)
        arrives = distance <= reach
        partway = v + reach / jnp.where(arrives, 1, distance) * (nearest - v)
        return jnp.where(arrives & (reach > 0), nearest, partway)

    def _landmark(self, x: Array) -> Array:
        return self.set._landmark(x)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        # A set's hook projects on its cone of recession. One that knows less gives an upper bound.
        return like(self.weight, d) * norm(d - self.set._recession(d)[1]), d

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        y, weight = self.set._conjugate_prox(v, step.ravel()[0]), like(self.weight, v)
        inside = norm(y) <= weight
        return jnp.where(inside, y, weight / jnp.where(inside, 1, norm(y)) * y)

    def _conjugate_value(self, y: Array) -> Array:
        return self.set._conjugate_value(y)
