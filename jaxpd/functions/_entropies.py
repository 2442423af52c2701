"""The negative entropy and the Kullback–Leibler divergence."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, dot, eps, like
from jaxpd._core.node import build, fields_of
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._omega import omega
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.functions._piecewise import Interval
from jaxpd.functions._structure import Structured, Traits


class _Entropy(ArrayFunction):
    """A function of x ≥ 0 whose gradient is weight·log(x/reference)."""

    jacobian = "diagonal"

    def _reference(self, x: Array) -> Array:
        raise NotImplementedError

    def _weight(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(fields_of(self)["weight"], x)

    def _domain(self, x: Array) -> Interval:
        upper = jnp.where(self._reference(x) == 0, 0, like(jnp.inf, x))
        return build(Interval, lower=0.0, upper=upper)

    def _value(self, x: Array) -> Array:
        return self._domain(x)._value(jax.lax.stop_gradient(x)) + self.value_on_domain(x)

    def value_on_domain(self, x: Array) -> Array:
        return jnp.sum(self.value_terms(x))

    def _prox(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        weight, reference = self._weight(x), self._reference(x)
        centre, reach = x + shift + step * subgradient, step * weight
        is_projection = (reach <= eps(x) ** 3 * jnp.abs(centre)) | (reference == 0)
        v, t, r, held = jax.lax.stop_gradient((centre, reach, reference, x))
        rough = t * omega(v / t + jnp.log(r) - jnp.log(t))
        is_interior = ~(is_projection | (rough < jnp.finfo(x.dtype).tiny))
        # The prox is base·exp(e). With x as the base, a short move keeps its digits.
        base = jnp.where(is_interior, jnp.where(jnp.abs(rough - held) < held / 2, held, rough), 1)
        e = jnp.log(jnp.where(is_interior, rough, 1) / base)
        imbalance = weight * (jnp.log(base) - _log(reference)) - subgradient
        # From the root, each Newton step doubles the number of derivatives that are exact.
        for _ in range(2):
            residual = (base - x) + base * jnp.expm1(e) + reach * e + (step * imbalance - shift)
            e -= jnp.where(is_interior, residual, 0) / (base * jnp.exp(e) + reach)
        projected = self._domain(x).prox_increment(x, subgradient, shift, step)
        on_edge = jnp.where(is_projection, projected, -x)
        return jnp.where(is_interior, (base - x) + base * jnp.expm1(e), on_edge)

    def expansion(self, x: Array) -> Expansion:
        weight = self._weight(x)
        slope = weight * (_log(x) - _log(self._reference(x)))
        return Expansion(Pieces(x, slope, curvature=weight / x), like(0, x))

    def smoothed(self, mu: Array) -> Structured:
        return self  # its slope already keeps x inside

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._domain(v).domain_support(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self._domain(d).recession(jnp.where(self._weight(d) == 0, d, 0))

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        is_flat = (self._weight(x) == 0) & (jnp.abs(subgradient) <= slack)
        upper = jnp.where(is_flat, self._domain(x).upper, x)
        return build(Interval, lower=jnp.where(is_flat, 0, x), upper=upper)


class NegativeEntropy(_Entropy):
    """Σ weight·x·log x, for x ≥ 0."""

    weight: Numeric = 1.0

    _per_entry = ("weight",)
    _nonnegative = ("weight",)

    def _reference(self, x: Array) -> Array:
        return like(1 / math.e, x)

    def value_terms(self, x: Array) -> Array:
        return self._weight(x) * x * _log(x)

    def conjugate_value(self, y: Array) -> Array:
        return dot(self._weight(y), jnp.exp(divide(y, self._weight(y)) - 1))


class KullbackLeibler(_Entropy):
    """Σ weight·(x·log(x/reference) − x + reference), for x ≥ 0.

    It is least at the reference. The last two terms cancel if x and the reference have one sum.
    Where the reference is zero, x must be zero.
    """

    reference: Numeric
    weight: Numeric = 1.0

    _per_entry = ("reference", "weight")
    _nonnegative = ("reference", "weight")
    traits = Traits(bounded_below=True)

    def _reference(self, x: Array) -> Array:
        return like(self.reference, x)

    def value_terms(self, x: Array) -> Array:
        reference = self._reference(x)
        near = jnp.abs(x - reference) < reference / 2
        excess = divide(jnp.where(near, x - reference, 0), reference)
        log_ratio = jnp.where(near, jnp.log1p(excess), _log(x) - _log(reference))
        return self._weight(x) * jnp.maximum(x * log_ratio - (x - reference), 0)

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self._reference(x)

    def hessian_diagonal(self, x: Array) -> Array:
        return divide(self._weight(x), self._reference(x))

    def conjugate_value(self, y: Array) -> Array:
        weight, reference = self._weight(y), self._reference(y)
        return dot(weight * reference, jnp.expm1(divide(jnp.where(reference == 0, 0, y), weight)))


def _log(x: Array) -> Array:
    """The logarithm, held finite at zero, where it is only ever multiplied by zero."""
    tiny = float(jnp.finfo(x.dtype).tiny)
    return jnp.log(jnp.where(x < tiny, tiny, x))
