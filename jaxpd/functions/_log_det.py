"""The log-determinant."""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import build
from jaxpd.functions._array_function import ArrayFunction, rounding
from jaxpd.functions._cones import PSDCone
from jaxpd.functions._determinants import is_definite, negative_log_det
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
        outside = jnp.where(jnp.isnan(x).any(), jnp.nan, like(jnp.inf, x))
        return jnp.where(is_symmetric & is_definite(x).all(), negative_log_det(x), outside)

    def value_on_domain(self, x: Array) -> Array:
        return negative_log_det(x)

    def _prox(self, v: Array, step: Array) -> Array:
        return smooth_positive_part(v, step)

    def smoothed(self, mu: Array) -> Structured:
        return self  # its slope already keeps x inside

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
