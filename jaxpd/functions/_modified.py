"""The calculus behind `2 * f`, `f.shift(c)` and `f + Linear(c)`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, dot, eps, largest, like
from jaxpd._core.layout import Layout
from jaxpd.functions._faces import Either, everything, pinned
from jaxpd.functions._fields import fits
from jaxpd.functions._function import Function
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Diagonal, Identity


class Modified(Function):
    """x ↦ scale·f(x − offset) + ⟨linear, x⟩ + curvature/2 ‖x‖²."""

    function: Function
    scale: Numeric = 1.0
    offset: PyTree = 0.0
    linear: Numeric = 0.0
    curvature: Numeric = 0.0

    def __post_init__(self) -> None:
        if jnp.ndim(self.scale):
            raise ValueError("A function's factor must be a scalar; use its weight for entries.")
        if jnp.ndim(self.curvature) and not self.function._entrywise:
            raise ValueError("A SquaredL2 with a weight per entry needs an entrywise function.")
        self._validate()

    def _violations(self) -> dict[str, Any]:
        return {"a function's factor must not be negative": self.scale < 0}

    def _packed(self, layout: Layout) -> "Modified":
        offset = self.offset
        if not layout.is_array and Layout.of(offset) == layout:
            offset = layout.pack(offset)
        terms = {"shift": offset, "Linear term": self.linear, "SquaredL2 term": self.curvature}
        for name, value in terms.items():
            given = Layout.of(value)
            if not (given.is_array and fits(given.shape, layout.packed_shape)):
                raise ValueError(f"the {name} has shape {given.shape}")
        return self._replace(function=self.function._packed(layout), offset=offset)

    def __call__(self, x: PyTree) -> Array:
        packed, _, x = self._argument(x)
        assert isinstance(packed, Modified)
        return packed._with_terms(packed.function(packed._unshifted(x)), x)

    def _unshifted(self, x: Array) -> Array:
        """x − offset, moved back into the domain if only the shift's rounding put it outside."""
        offset = like(self.offset, x)
        inner = x - offset
        if self._finite:
            return inner
        held = jax.lax.stop_gradient(inner)
        nearest = jax.lax.stop_gradient(self.function._prox_tied(held, jnp.zeros((), x.dtype)))
        size = jnp.abs(x) + jnp.abs(offset)
        if self._entrywise:
            close = jnp.abs(nearest - held) <= 4 * eps(x) * size
        else:
            close = largest(nearest - held) <= 16 * eps(x) * largest(size)
        return jnp.where(close, nearest + (inner - held), inner)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return self._checked_prox(v, step)

    @property
    def jacobian(self) -> str | None:
        return self.function.jacobian

    @property
    def strong_convexity(self) -> Numeric:
        return self.scale * self.function.strong_convexity + jnp.min(self.curvature)

    @property
    def _finite(self) -> bool:
        return self.function._finite

    @property
    def _smooth(self) -> bool:
        return self.function._smooth

    def _prepared(self, x: Array) -> Function:
        return self._replace(function=self.function._prepared(x))

    def _terms(self, x: Array) -> tuple[Array, ...]:
        return tuple(like(t, x) for t in (self.scale, self.offset, self.linear, self.curvature))

    def _with_terms(self, value: Array, x: Array) -> Array:
        scale, _, linear, curvature = self._terms(x)
        # Zero times a set is still that set.
        scaled = jnp.where(jnp.isinf(value), value, scale * jnp.where(jnp.isinf(value), 0, value))
        return scaled + dot(linear + curvature / 2 * x, x)

    def _hessian(self, x: Array) -> Operator | None:
        scale, _, _, curvature = self._terms(x)
        inner = self.function._hessian(x)
        if inner is None:
            return None
        added = Diagonal(curvature) if curvature.ndim else curvature * Identity(inner._source)
        return scale * inner + added

    def _value_on_domain(self, x: Array) -> Array:
        return self._with_terms(self.function._value_on_domain(x - like(self.offset, x)), x)

    def _tie(self, weights: Array) -> Array:
        return self.function._tie(weights)

    def _prox_tied(self, v: Array, step: Array) -> Array:
        scale, offset, linear, curvature = self._terms(v)
        shrink = 1 + step * curvature
        inner = (v - step * linear) / shrink - offset
        return offset + self.function._prox_tied(inner, scale * step / shrink)

    def _prox_near(self, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
        scale, offset, linear, curvature = self._terms(x)
        shrink = 1 + step * curvature
        slope = slope - linear - curvature * x
        vanishes = scale == 0
        nudge = jnp.where(vanishes, nudge + step * slope, nudge)
        slope = slope / jnp.where(vanishes, 1, scale)
        return self.function._prox_near(x - offset, slope, nudge / shrink, scale * step / shrink)

    def _landmark(self, x: Array) -> Array:
        return like(self.offset, x) + self.function._landmark(x)

    def _curvature(self, x: Array) -> Array:
        return like(self.scale, x) * self.function._curvature(x) + like(self.curvature, x)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        value, w = self.function._domain_support(v)
        return value + dot(w, like(self.offset, v)), w

    def _recession(self, d: Array) -> tuple[Array, Array]:
        scale, _, linear, curvature = self._terms(d)
        value, e = self.function._recession(jnp.where(curvature > 0, 0, d))
        return scale * value + dot(linear, e), e

    def _face(self, x: Array, slope: Array, slack: Array) -> Function | None:
        scale, offset, linear, curvature = self._terms(x)
        divisor = jnp.where(scale == 0, eps(x) ** 2, scale)
        face = self.function._face(x - offset, (slope - linear) / divisor, slack / divisor)
        if face is None:
            return None
        if self._finite:
            face = Either(scale == 0, everything(), face)
        return pinned(Modified(face, offset=offset), x, curvature > 0)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        scale, offset, linear, curvature = self._terms(v)
        divisor = jnp.where(scale == 0, 1, scale)
        inner = (v - linear - step * offset) / divisor
        direct = linear + scale * self.function._conjugate_prox(inner, step / divisor)
        return jnp.where((scale > 0) & (curvature == 0), direct, super()._conjugate_prox(v, step))

    def _conjugate_value(self, y: Array) -> Array:
        scale, offset, linear, curvature = self._terms(y)

        def direct(y: Array) -> Array:
            inner = (y - linear) / jnp.where(scale == 0, 1, scale)
            return scale * self.function._conjugate_value(inner) + dot(y - linear, offset)

        is_plain = (scale > 0) & jnp.all(curvature == 0)
        return jax.lax.cond(is_plain, direct, super()._conjugate_value, y)


Function._modified = Modified
