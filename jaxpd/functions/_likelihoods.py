"""The logistic and Poisson losses, whose proxes solve one equation per entry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, divide, dot, like
from jaxpd._core.node import build, fields_of
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._losses import bad_labels
from jaxpd.functions._piecewise import Interval
from jaxpd.functions._structure import Structured, Traits


class _Likelihood(ArrayFunction):
    """A smooth sum over entries, strictly convex wherever its weight is positive."""

    jacobian = "diagonal"
    traits = Traits(finite=True, smooth=True)

    def _weight(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(fields_of(self)["weight"], x)

    def _prox(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        width = jnp.where(self._weight(x) == 0, jnp.inf, jnp.zeros_like(x))
        return build(Interval, lower=x - width, upper=x + width)


class Logistic(_Likelihood):
    """Σ weight·log(1 + exp(−labels·x)), for labels ±1."""

    labels: Numeric
    weight: Numeric = 1.0

    traits = Traits(finite=True, bounded_below=True, smooth=True)
    _per_entry = ("labels", "weight")
    _nonnegative = ("weight",)

    def broken_rules(self) -> dict[str, Any]:
        return {**bad_labels(self.labels), **super().broken_rules()}

    def _value(self, x: Array) -> Array:
        return dot(self._weight(x), _softplus(-like(self.labels, x) * x))

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        weight, sign = self._weight(x), -like(self.labels, x)
        # By σ(t) = 1 − σ(−t), reflect so that the root lies where σ is convex and accurate.
        pull = sign * subgradient
        reflect = sign * (x + shift) + step * (pull - weight / 2) > 0
        sign, pull = jnp.where(reflect, -sign, sign), jnp.where(reflect, weight - pull, pull)
        x, shift = sign * x, sign * shift
        start = jnp.minimum(_exponential_root(x + shift + step * pull, step * weight / 2), 0)

        def link(t: Array) -> tuple[Array, Array]:
            value = jax.nn.sigmoid(t)
            return value, value * (1 - value)

        def rise(d: Array) -> Array:
            return jax.nn.sigmoid(x) * jax.nn.sigmoid(-x - d) * jnp.expm1(d)

        return sign * _increment(link, rise, x, start, weight, pull, shift, step)

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(self.labels, x)

    def hessian_diagonal(self, x: Array) -> Array:
        return self._weight(x) / 4

    def recession(self, d: Array) -> tuple[Array, Array]:
        return dot(self._weight(d), jnp.maximum(-like(self.labels, d) * d, 0)), d

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        weight, sign = self._weight(v), -like(self.labels, v)
        positive = jnp.where(step == 0, 1, step)
        share = jax.nn.sigmoid(sign * self._prox(v / positive, 1 / positive))
        return sign * jnp.where(step == 0, jnp.clip(sign * v, 0, weight), weight * share)

    def conjugate_value(self, y: Array) -> Array:
        share = divide(-like(self.labels, y) * y, self._weight(y))
        return dot(self._weight(y), _entropy(share) + _entropy(1 - share))


class Poisson(_Likelihood):
    """Σ weight·(exp(x) − counts·x), the Poisson loss of a log rate x."""

    counts: Numeric
    weight: Numeric = 1.0

    _per_entry = ("counts", "weight")
    _nonnegative = ("counts", "weight")

    def _value(self, x: Array) -> Array:
        weight = self._weight(x)
        rate = jnp.where(weight == 0, _capped_exp(x), jnp.exp(jnp.where(weight == 0, 0, x)))
        return dot(weight, rate - like(self.counts, x) * x)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        weight = self._weight(x)
        pull = subgradient + weight * like(self.counts, x)
        start = _exponential_root(x + shift + step * pull, step * weight)

        def link(t: Array) -> tuple[Array, Array]:
            return (_capped_exp(t),) * 2

        def rise(d: Array) -> Array:
            return _capped_exp(x) * jnp.expm1(d)

        return _increment(link, rise, x, start, weight, pull, shift, step)

    def typical_point(self, x: Array) -> Array:
        return jnp.ones_like(x)

    def hessian_diagonal(self, x: Array) -> Array:
        return self._weight(x) * jnp.maximum(like(self.counts, x), 1)

    def recession(self, d: Array) -> tuple[Array, Array]:
        e = jnp.where((d > 0) & (self._weight(d) > 0), 0, d)
        return -dot(self._weight(d) * like(self.counts, d), e), e

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        weight, counts = self._weight(v), like(self.counts, v)
        positive = jnp.where(step == 0, 1, step)
        rate = _capped_exp(self._prox(v / positive, 1 / positive))
        nearest = jnp.where(weight == 0, 0, jnp.maximum(v, -weight * counts))
        return jnp.where(step == 0, nearest, weight * (rate - counts))

    def conjugate_value(self, y: Array) -> Array:
        rate = divide(y, self._weight(y)) + like(self.counts, y)
        return dot(self._weight(y), _entropy(rate) - rate)


def _softplus(t: Array) -> Array:
    # Unlike `jax.nn.softplus`, its derivatives of every order stay finite for large t.
    return jnp.where(t > 0, t, 0) + jnp.log1p(jnp.exp(jnp.where(t > 0, -t, t)))


def _entropy(p: Array) -> Array:
    return p * jnp.log(jnp.where(p <= 0, 1, p))


def _capped_exp(t: Array) -> Array:
    """exp, kept so far from overflow that a zero step or weight still cancels it."""
    return jnp.exp(jnp.minimum(t, 0.8 * float(np.log(jnp.finfo(t.dtype).max))))


def _exponential_root(total: Array, factor: Array) -> Array:
    """The t with t + factor·exp(t) = total, to within a few hundredths."""
    total, log_factor = jax.lax.stop_gradient(total), jnp.log(jax.lax.stop_gradient(factor))
    # The second term is Lambert's W of factor·exp(total), here in Winitzki's approximation.
    size = _softplus(total + log_factor)
    term = size * (1 - jnp.log1p(size) / (2 + size))
    return jnp.where(term > 1, jnp.log(term) - log_factor, total - term)


def _increment(
    link: Callable[[Array], tuple[Array, Array]],
    rise: Callable[[Array], Array],
    x: Array,
    start: Array,
    weight: Array,
    pull: Array,
    shift: Array,
    step: Array,
) -> Array:
    """The d with d + step·(weight·link(x + d) − pull) = shift, by Newton's method.

    `link` gives a value and its derivative, and `rise(d)` is link(x + d) − link(x) without
    cancellation. The root x + d must be within log 2 of `start`, where six steps reach it.
    """
    imbalance = weight * link(x)[0] - pull

    def newton(d: Array) -> Array:
        value, derivative = link(x + d)
        small = jnp.abs(d) < 1
        near = step * (imbalance + weight * rise(jnp.where(small, d, 0))) - shift
        far = step * weight * value - (shift + step * pull)
        return d - (d + jnp.where(small, near, far)) / (1 + step * weight * derivative)

    d = jax.lax.fori_loop(0, 4, lambda _, d: newton(d), start - x)
    # From the root, each Newton step doubles the number of derivatives that are exact.
    return newton(newton(jax.lax.stop_gradient(d)))
