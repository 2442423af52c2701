"""The symmetric part of a matrix or an operator."""

from typing import Any

from jax import Array

from jaxpd._core.layout import Layout
from jaxpd.operators._base import Operator


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


class Symmetrised(Operator):
    """(P + Pᵀ)/2."""

    P: Operator

    @property
    def _source(self) -> Layout:
        return self.P._source

    @property
    def _target(self) -> Layout:
        return self.P._source

    def _apply(self, x: Array) -> Array:
        return (self.P._apply(x) + self.P._adjoint(x)) / 2

    def _adjoint(self, u: Array) -> Array:
        return self._apply(u)

    @property
    def norm_bound(self) -> Array:
        return self.P.norm_bound

    def _matrix(self, dtype: Any) -> Array:
        return symmetric_part(self.P._matrix(dtype))

    def _squared_apply(self, x: Array) -> Array:
        return (self.P._squared_apply(x) + self.P._squared_adjoint(x)) / 2

    def _squared_adjoint(self, u: Array) -> Array:
        return self._squared_apply(u)
