"""The calculus behind `2 * f`, `f.shift(c)` and `f + Linear(c)`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, divide, dot, eps, largest, like
from jaxpd._core.layout import Layout
from jaxpd._core.pairs import is_complex
from jaxpd.functions._array_function import checked_prox, complex_value, has_complex_data
from jaxpd.functions._conic_form import ConicForm
from jaxpd.functions._faces import Either, everything, pinned
from jaxpd.functions._fields import check, fits
from jaxpd.functions._function import Function
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.functions._structure import Peak, Structured, Traits, structured, traits_of
from jaxpd.operators import Diagonal, Identity, Operator


class Modified(Structured):
    """x ↦ scale·f(x − offset) + ⟨linear, x⟩ + curvature/2 ‖x‖²."""

    function: Structured
    scale: Numeric = 1.0
    offset: PyTree = 0.0
    linear: Numeric = 0.0
    curvature: Numeric = 0.0

    _may_be_complex = ("offset", "linear")

    def __post_init__(self) -> None:
        if jnp.ndim(self.scale):
            raise ValueError("A function's factor must be a scalar; use its weight for entries.")
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        return {"a function's factor must not be negative": self.scale < 0}

    def for_layout(self, layout: Layout) -> "Modified":
        offset = self.offset
        if not layout.is_array and Layout.of(offset) == layout:
            offset = layout.pack(offset)
        terms = {"shift": offset, "Linear term": self.linear, "SquaredL2 term": self.curvature}
        for name, value in terms.items():
            given = Layout.of(value)
            if not (given.is_array and fits(given.shape, layout.packed_shape)):
                raise ValueError(f"the {name} has shape {given.shape}")
        return self._replace(function=structured(self.function, layout), offset=offset)

    def __call__(self, x: PyTree) -> Array:
        if is_complex(x) or has_complex_data(self):
            return complex_value(self, x)
        packed, _, x = self._argument(x)
        assert isinstance(packed, Modified)
        return packed._with_terms(packed.function(packed._unshifted(x)), x)

    def _unshifted(self, x: Array) -> Array:
        """x − offset, moved back into the domain if only the shift's rounding put it outside."""
        offset = like(self.offset, x)
        inner = x - offset
        if self.traits.finite or type(self.offset) is float:  # a shift that is given is an array
            return inner
        held = jax.lax.stop_gradient(inner)
        nearest = jax.lax.stop_gradient(self.function.prox_in_metric(held, jnp.zeros((), x.dtype)))
        size = jnp.abs(x) + jnp.abs(offset)
        if self.entrywise:
            close = jnp.abs(nearest - held) <= 4 * eps(x) * size
        else:
            close = largest(nearest - held) <= 16 * eps(x) * largest(size)
        return jnp.where(close, nearest + (inner - held), inner)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return checked_prox(self, v, step)

    @property
    def jacobian(self) -> str | None:
        return self.function.jacobian

    @property
    def strong_convexity(self) -> Numeric:
        return self.scale * self.function.strong_convexity + jnp.min(self.curvature)

    @property
    def traits(self) -> Traits:
        return traits_of(self.function)._replace(bounded_below=False)

    def precomputed(self, x: Array) -> Structured:
        return self._replace(function=self.function.precomputed(x))

    def _terms(self, x: Array) -> tuple[Array, ...]:
        return tuple(like(t, x) for t in (self.scale, self.offset, self.linear, self.curvature))

    def _with_terms(self, value: Array, x: Array) -> Array:
        scale, _, linear, curvature = self._terms(x)
        # Zero times a set is still that set.
        scaled = jnp.where(jnp.isinf(value), value, scale * jnp.where(jnp.isinf(value), 0, value))
        return scaled + dot(linear + curvature / 2 * x, x)

    def constant_hessian(self, x: Array) -> Operator | None:
        scale, _, _, curvature = self._terms(x)
        inner = self.function.constant_hessian(x)
        if inner is None:
            return None
        added = Diagonal(curvature) if curvature.ndim else curvature * Identity(inner.source)
        return scale * inner + added

    def pieces(self, x: Array) -> Pieces | None:
        inner = self.function.pieces(x)
        return None if inner is None else self._of_pieces(inner, x)

    def expansion(self, x: Array) -> Expansion | None:
        offset = like(self.offset, x)
        if (inner := self.function.expansion(x - offset)) is None:
            return None
        floor = None if inner.floor is None else inner.floor + offset
        return Expansion(self._of_pieces(inner.pieces, x), floor)

    def conic_form(self, x: Array) -> ConicForm | None:
        if (inner := self.function.conic_form(x)) is None:
            return None
        apex = inner.apex + like(self.offset, x)
        return ConicForm(self._of_pieces(inner.pieces, x), inner.cones, apex)

    def peak(self, x: Array) -> Peak | None:
        if (inner := self.function.peak(x)) is None:
            return None
        scale, offset, linear, curvature = self._terms(x)
        is_all = inner.is_all & jnp.all(linear == 0) & jnp.all(curvature == 0)
        return Peak(scale * inner.weight, inner.centre + offset, is_all)

    def _of_pieces(self, inner: Pieces, x: Array) -> Pieces:
        scale, offset, linear, curvature = self._terms(x)
        kink = inner.kink + offset
        tilt = linear + curvature * kink

        def tilted(slope: Array | None) -> Array | None:
            if slope is not None and inner.softness is not None:  # it may be infinite
                slope = jnp.where(scale == 0, 0, slope)
            return None if slope is None else scale * slope + tilt

        return Pieces(
            kink,
            tilted(inner.left),
            tilted(inner.right),
            scale * inner.filled().curvature + curvature,
            None if inner.lower is None else inner.lower + offset,
            None if inner.lower is None else inner.upper + offset,
            None if inner.softness is None else divide(inner.softness, scale),
            tilted(inner.middle),
        )

    def value_on_domain(self, x: Array) -> Array:
        return self._with_terms(self.function.value_on_domain(x - like(self.offset, x)), x)

    def value_terms(self, x: Array) -> Array:
        scale, offset, linear, curvature = self._terms(x)
        return scale * self.function.value_terms(x - offset) + (linear + curvature / 2 * x) * x

    def block_labels(self, x: Array) -> np.ndarray:
        return self.function.block_labels(x)

    def _inner_prox_arguments(self, v: Array, step: Array) -> tuple[Array, Array]:
        scale, offset, linear, curvature = self._terms(v)
        shrink = 1 + step * curvature
        return (v - step * linear) / shrink - offset, scale * step / shrink

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        inner, inner_step = self._inner_prox_arguments(v, step)
        # The image is found anew, since a shift would round away its zeros and ties.
        image = self.function.prox_in_metric(inner, inner_step)
        own = self.function.prox_diagonal(inner, image, inner_step)
        return None if own is None else own / (1 + step * like(self.curvature, v))

    def shared_steps(self, weights: Array) -> Array:
        return self.function.shared_steps(weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        image = self.function.prox_in_metric(*self._inner_prox_arguments(v, step))
        return like(self.offset, v) + image

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        scale, offset, linear, curvature = self._terms(x)
        shrink = 1 + step * curvature
        subgradient = subgradient - linear - curvature * x
        vanishes = scale == 0
        shift = jnp.where(vanishes, shift + step * subgradient, shift)
        subgradient = subgradient / jnp.where(vanishes, 1, scale)
        return self.function.prox_increment(
            x - offset, subgradient, shift / shrink, scale * step / shrink
        )

    def smoothed(self, mu: Array) -> Structured:
        # Zero times a set is still that set, and so keeps its barrier.
        scale = jnp.where(self.scale == 0, eps(mu), like(self.scale, mu))
        return self._replace(function=self.function.smoothed(mu / scale), scale=scale)

    def typical_point(self, x: Array) -> Array:
        return like(self.offset, x) + self.function.typical_point(x)

    def hessian_diagonal(self, x: Array) -> Array:
        return like(self.scale, x) * self.function.hessian_diagonal(x) + like(self.curvature, x)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        value, w = self.function.domain_support(v)
        return value + dot(w, like(self.offset, v)), w

    def recession(self, d: Array) -> tuple[Array, Array]:
        scale, _, linear, curvature = self._terms(d)
        value, e = self.function.recession(jnp.where(curvature > 0, 0, d))
        return scale * value + dot(linear, e), e

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured | None:
        scale, offset, linear, curvature = self._terms(x)
        divisor = jnp.where(scale == 0, eps(x) ** 2, scale)
        face = self.function.optimal_face(
            x - offset, (subgradient - linear) / divisor, slack / divisor
        )
        if face is None:
            return None
        if self.traits.finite:
            face = Either(scale == 0, everything(), face)
        return pinned(Modified(face, offset=offset), x, curvature > 0)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        scale, offset, linear, curvature = self._terms(v)
        divisor = jnp.where(scale == 0, 1, scale)
        inner = (v - linear - step * offset) / divisor
        direct = linear + scale * self.function.conjugate_prox(inner, step / divisor)
        return jnp.where((scale > 0) & (curvature == 0), direct, super().conjugate_prox(v, step))

    def conjugate_value(self, y: Array) -> Array:
        scale, offset, linear, curvature = self._terms(y)

        def direct(y: Array) -> Array:
            inner = (y - linear) / jnp.where(scale == 0, 1, scale)
            return scale * self.function.conjugate_value(inner) + dot(y - linear, offset)

        is_plain = (scale > 0) & jnp.all(curvature == 0)
        return jax.lax.cond(is_plain, direct, super().conjugate_value, y)


Function._modified = Modified
