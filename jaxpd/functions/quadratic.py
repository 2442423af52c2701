"""A convex quadratic with a full matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, dot, eps, like
from jaxpd._core.layout import Layout
from jaxpd.functions.array_function import ArrayFunction
from jaxpd.operators.base import Operator
from jaxpd.operators.convert import as_operator


class Quadratic(ArrayFunction):
    """½ xᵀPx + qᵀx, for a matrix or operator P whose symmetric part is positive semidefinite."""

    P: Any
    q: Numeric = 0.0

    _per_entry = ("q",)

    def __post_init__(self) -> None:
        self._set(P=as_operator(self.P, "P"))
        if self.P._source != self.P._target:
            raise ValueError(
                f"P must be square, but maps {self.P.input_shape} to {self.P.output_shape}."
            )
        super().__post_init__()

    def _violations(self) -> dict[str, Any]:
        matrix = self._symmetric_matrix(self.P._dtype)
        diagonal = jnp.diag(matrix)
        margin = eps(matrix) ** 0.5 * diagonal + len(matrix) * eps(matrix) * jnp.max(diagonal)
        factor = jnp.linalg.cholesky(
            matrix + jnp.diag(jnp.where(margin == 0, eps(matrix) ** 2, margin))
        )
        return {
            "P must be positive semidefinite": jnp.isnan(factor).any() & jnp.isfinite(matrix).all()
        }

    def _packed(self, layout: Layout) -> "Quadratic":
        if layout != self.P._source:
            raise ValueError(f"the P of Quadratic takes shape {self.P.input_shape}")
        super()._packed(layout)
        return self

    def _symmetric_matrix(self, dtype: Any) -> Array:
        matrix = self.P._matrix(dtype)
        return (matrix + matrix.T) / 2

    @property
    def _finite(self) -> bool:
        return True

    @property
    def _smooth(self) -> bool:
        return True

    def _hessian(self, x: Array) -> Operator:
        return 0.5 * (self.P + self.P.T)

    def _value(self, x: Array) -> Array:
        return dot(self.P._apply(x) / 2 + like(self.q, x), x)

    _value_on_domain = _value

    def _prox(self, v: Array, step: Array) -> Array:
        inverse_step = jnp.broadcast_to(1 / step, v.shape)
        system = self._symmetric_matrix(v.dtype) + jnp.diag(inverse_step.ravel())
        rhs = (inverse_step * v - like(self.q, v)).ravel()
        return jax.scipy.linalg.solve(system, rhs, assume_a="pos").reshape(v.shape)

    _prox_tied = _prox

    def _tie(self, weights: Array) -> Array:
        return weights

    def _curvature(self, x: Array) -> Array:
        return jnp.diag(self.P._matrix(x.dtype)).reshape(x.shape)

    def _landmark(self, x: Array) -> Array:
        return divide(-like(self.q, x), self._curvature(x))
