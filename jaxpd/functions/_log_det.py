"""The log-determinant."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import build
from jaxpd.functions._array_function import ArrayFunction, rounding
from jaxpd.functions._cones import PSDCone
from jaxpd.functions._piecewise import Interval
from jaxpd.functions._spectral import smooth_positive_part
from jaxpd.functions._structure import Structured
from jaxpd.operators import symmetric_part


class NegativeLogDet(ArrayFunction):
    """−log det x, for a symmetric positive definite x. Leading axes hold a stack, which is summed.

    The prox maps each eigenvalue s of v's symmetric part to (s + √(s² + 4·step))/2.
    """

    def for_layout(self, layout: Layout) -> Structured:
        shape = layout.packed_shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("NegativeLogDet takes a square matrix")
        return self

    def _value(self, x: Array) -> Array:
        is_symmetric = jnp.all(norm(x - x.mT, (-2, -1)) <= rounding(x) * norm(x, (-2, -1)))
        inside = is_symmetric & _is_definite(x).all()
        value = -_log_det(jnp.where(inside, x, _identity(x)))
        return jnp.where(inside, value, jnp.where(jnp.isnan(x).any(), jnp.nan, like(jnp.inf, x)))

    def value_on_domain(self, x: Array) -> Array:
        # A prox's least eigenvalue may be lost in the rounding of its largest.
        lift = rounding(x) * norm(x, (-2, -1), keepdims=True) + jnp.finfo(x.dtype).tiny ** 0.25
        lift = jnp.where(_is_definite(x), 0, jax.lax.stop_gradient(lift))
        lifted = x + lift * _identity(x)
        inside = _is_definite(lifted).all()
        return jnp.where(inside, -_log_det(jnp.where(inside, lifted, _identity(x))), jnp.inf)

    def _prox(self, v: Array, step: Array) -> Array:
        return smooth_positive_part(v, step)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return PSDCone().domain_support(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return PSDCone().recession(d)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return build(Interval, lower=x, upper=x)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return (v - v.mT) / 2 - self.prox_in_metric(-v, step)

    def conjugate_value(self, y: Array) -> Array:
        return self.value_on_domain(-symmetric_part(y)) - y.size // y.shape[-1]


def _identity(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)


def _is_definite(x: Array) -> Array:
    factor = jnp.linalg.cholesky(jax.lax.stop_gradient(x))
    return jnp.isfinite(factor).all((-2, -1), keepdims=True)


def _log_det(x: Array) -> Array:
    # Unlike eigenvalues, a Cholesky factor has derivatives of every order at a repeated value.
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(x), 0, -2, -1)))
