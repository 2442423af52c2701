"""Losses that are piecewise linear or quadratic. Each is a sum over entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, divide, dot, like
from jaxpd._core.node import build
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.functions._piecewise import Interval, Piecewise, finite_part
from jaxpd.functions._structure import Structured, Traits


class AbsoluteError(Piecewise):
    """Σ weight·|target − x|."""

    target: Numeric
    weight: Numeric = 1.0

    _per_entry = ("target", "weight")
    _may_be_complex = ("target",)
    _nonnegative = ("weight",)

    def _describe(self) -> Pieces:
        return Pieces(self.target, -self.weight, self.weight)


class SquaredError(Piecewise):
    """Σ weight/2 (target − x)²."""

    target: Numeric
    weight: Numeric = 1.0

    _per_entry = ("target", "weight")
    _may_be_complex = ("target",)
    _nonnegative = ("weight",)

    def _describe(self) -> Pieces:
        return Pieces(self.target, curvature=self.weight)

    @property
    def strong_convexity(self) -> Numeric:
        return jnp.min(self.weight)


class Pinball(Piecewise):
    """Σ weight·max(q r, (q − 1) r), with r = target − x and q the quantile."""

    target: Numeric
    quantile: Numeric = 0.5
    weight: Numeric = 1.0

    _per_entry = ("target", "quantile", "weight")
    _nonnegative = ("weight",)

    def broken_rules(self) -> dict[str, Any]:
        outside = (self.quantile <= 0) | (self.quantile >= 1)
        return {"quantile must be strictly between 0 and 1": outside, **super().broken_rules()}

    def _describe(self) -> Pieces:
        return Pieces(self.target, -self.quantile * self.weight, (1 - self.quantile) * self.weight)


def bad_labels(labels: Array) -> dict[str, Any]:
    wrong = (abs(labels) < 1) | (abs(labels) > 1)
    return {"labels must be -1 or +1 (for labels 0 and 1, pass 2 * labels - 1)": wrong}


class Hinge(Piecewise):
    """Σ weight·max(0, 1 − labels·x), for labels ±1."""

    labels: Numeric
    weight: Numeric = 1.0

    _per_entry = ("labels", "weight")
    _nonnegative = ("weight",)

    def broken_rules(self) -> dict[str, Any]:
        return {**bad_labels(self.labels), **super().broken_rules()}

    def _describe(self) -> Pieces:
        half = self.weight / 2
        return Pieces(self.labels, -half * (1 + self.labels), half * (1 - self.labels))


class SquaredHinge(ArrayFunction):
    """Σ weight·max(0, 1 − labels·x)², for labels ±1."""

    labels: Numeric
    weight: Numeric = 1.0

    _per_entry = ("labels", "weight")
    _nonnegative = ("weight",)
    jacobian = "diagonal"
    traits = Traits(finite=True, bounded_below=True, smooth=True)

    def broken_rules(self) -> dict[str, Any]:
        return {**bad_labels(self.labels), **super().broken_rules()}

    def _value(self, x: Array) -> Array:
        shortfall = 1 - like(self.labels, x) * x
        return dot(like(self.weight, x), jnp.where(shortfall <= 0, 0, shortfall) ** 2)

    def _prox(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        labels, curvature = like(self.labels, x), self.hessian_diagonal(x)
        beyond = shift + step * subgradient
        within = (shift - step * (curvature * (x - labels) - subgradient)) / (1 + step * curvature)
        return jnp.where(labels * (x - labels + beyond) >= 0, beyond, within)

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(self.labels, x)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + 2 * like(self.weight, x)

    def expansion(self, x: Array) -> Expansion:
        labels, curvature = like(self.labels, x), self.hessian_diagonal(x)
        steepest = jnp.where(curvature > 0, -labels * jnp.inf, 0)
        return _rounded_kink(labels, jnp.minimum(steepest, 0), jnp.maximum(steepest, 0), curvature)

    def recession(self, d: Array) -> tuple[Array, Array]:
        is_free = (like(self.labels, d) * d >= 0) | (like(self.weight, d) == 0)
        return jnp.zeros((), d.dtype), jnp.where(is_free, d, 0)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        labels, is_flat = like(self.labels, x), jnp.abs(subgradient) <= slack
        edge = jnp.where(like(self.weight, x) == 0, -labels * jnp.inf, labels)
        ends = [jnp.where(is_flat, end, x) for end in (edge, labels * jnp.inf)]
        return build(Interval, lower=jnp.minimum(*ends), upper=jnp.maximum(*ends))

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        labels, curvature = like(self.labels, v), self.hessian_diagonal(v)
        y = divide(curvature, curvature + step) * (v - step * labels)
        return jnp.where(labels * y > 0, 0, y)

    def conjugate_value(self, y: Array) -> Array:
        return dot(y, like(self.labels, y) + divide(y, 2 * self.hessian_diagonal(y)))


class Huber(ArrayFunction):
    """Σ weight·h(target − x), where h(r) is r²/2 within delta and delta·(|r| − delta/2) beyond."""

    target: Numeric
    delta: Numeric = 1.0
    weight: Numeric = 1.0

    _per_entry = ("target", "delta", "weight")
    _may_be_complex = ("target",)
    _nonnegative = ("weight",)
    may_be_infinite = ("delta",)
    jacobian = "diagonal"
    traits = Traits(finite=True, bounded_below=True, smooth=True)

    def broken_rules(self) -> dict[str, Any]:
        return {"delta must be positive": self.delta <= 0, **super().broken_rules()}

    def _parameters(self, x: Array) -> tuple[Array, Array, Array]:
        return like(self.target, x), like(self.delta, x), like(self.weight, x)

    def _steepest(self, x: Array) -> Array:
        """The slope beyond delta."""
        _, delta, weight = self._parameters(x)
        return jnp.where(jnp.isinf(delta) & (weight > 0), jnp.inf, weight * finite_part(delta))

    def _value(self, x: Array) -> Array:
        target, delta, weight = self._parameters(x)
        within = clip(x - target, -delta, delta)
        return dot(weight * within, x - target - within / 2)

    def _prox(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        target, delta, weight = self._parameters(x)
        error, steepest = x - target, weight * finite_part(delta)
        within = (shift - step * (weight * error - subgradient)) / (1 + step * weight)
        above = shift - step * (steepest - subgradient)
        below = shift + step * (steepest + subgradient)
        return jnp.where(
            error + above > delta, above, jnp.where(error + below < -delta, below, within)
        )

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(self.target, x)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(self.weight, x)

    def expansion(self, x: Array) -> Expansion:
        (target, _, weight), steepest = self._parameters(x), self._steepest(x)
        return _rounded_kink(target, -steepest, steepest, weight)

    def recession(self, d: Array) -> tuple[Array, Array]:
        steepest = self._steepest(d)
        e = jnp.where(jnp.isinf(steepest), 0, d)
        return dot(finite_part(steepest), jnp.abs(e)), e

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        target, delta, weight = self._parameters(x)
        steepest = self._steepest(x)
        above = (subgradient >= steepest - slack) | (weight == 0)
        below = (subgradient <= slack - steepest) | (weight == 0)
        lower = jnp.where(below, -jnp.inf, jnp.where(above, target + delta, x))
        upper = jnp.where(above, jnp.inf, jnp.where(below, target - delta, x))
        return build(Interval, lower=lower, upper=upper)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        target, _, weight = self._parameters(v)
        steepest = self._steepest(v)
        return clip(divide(weight, weight + step) * (v - step * target), -steepest, steepest)

    def conjugate_value(self, y: Array) -> Array:
        target, _, weight = self._parameters(y)
        return dot(y, target + divide(y, 2 * weight))


def _rounded_kink(kink: Array, left: Array, right: Array, curvature: Array) -> Expansion:
    zero = jnp.zeros((), kink.dtype)
    return Expansion(Pieces(kink, left, right, softness=divide(1, curvature), middle=zero))
