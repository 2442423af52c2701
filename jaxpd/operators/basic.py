"""The identity, diagonal and dense operators."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, largest, like, matmul
from jaxpd._core.layout import Layout
from jaxpd._core.node import static
from jaxpd.operators.base import Operator


class _Entrywise(Operator):
    """x ↦ d * x."""

    def _diagonal(self) -> Array:
        raise NotImplementedError

    @property
    def _target(self) -> Layout:
        return self._source

    def _apply(self, x: Array) -> Array:
        return like(self._diagonal(), x) * x

    _adjoint = _apply

    @property
    def norm_bound(self) -> Array:
        return largest(self._diagonal())

    @property
    def T(self) -> Operator:
        return self

    def _squared_apply(self, x: Array) -> Array:
        return like(self._diagonal(), x) ** 2 * x

    _squared_adjoint = _squared_apply


class Identity(_Entrywise):
    """x ↦ x, for x of the given shape: a length, a tuple, or a pytree of tuples."""

    layout: Layout = static()

    def __init__(self, shape: PyTree) -> None:
        self._set(layout=Layout.from_shape(shape))

    @property
    def _source(self) -> Layout:
        return self.layout

    def _diagonal(self) -> Array:
        return jnp.asarray(1.0)

    def __repr__(self) -> str:
        return f"Identity({self.input_shape})"


class Diagonal(_Entrywise):
    """x ↦ d * x, for x of the shape of `d`."""

    d: Numeric

    def __post_init__(self) -> None:
        self._set(d=as_float(self.d, "d"))

    @property
    def _source(self) -> Layout:
        return Layout.of(self.d)

    def _diagonal(self) -> Array:
        return self.d


class Dense(Operator):
    """x ↦ M x, for a matrix `M`."""

    M: Numeric

    def __post_init__(self) -> None:
        self._set(M=as_float(self.M, "M"))
        if self.M.ndim != 2:
            raise ValueError(f"M must be a matrix, but has shape {self.M.shape}.")

    @property
    def _source(self) -> Layout:
        return Layout.from_shape(self.M.shape[1])

    @property
    def _target(self) -> Layout:
        return Layout.from_shape(self.M.shape[0])

    def _apply(self, x: Array) -> Array:
        return matmul(self._matrix(x.dtype), x)

    def _adjoint(self, u: Array) -> Array:
        # On the CPU this is several times faster than M.T @ u.
        return matmul(u, self._matrix(u.dtype))

    @property
    def _is_stored_dense(self) -> bool:
        return True

    def _matrix(self, dtype: Any) -> Array:
        return jnp.asarray(self.M, dtype)

    def _squared_apply(self, x: Array) -> Array:
        return matmul(self._matrix(x.dtype) ** 2, x)

    def _squared_adjoint(self, u: Array) -> Array:
        return matmul(u, self._matrix(u.dtype) ** 2)
