"""The operators behind `A.T`, `2 * A`, `A + B` and `A @ B`, which keep what structure they can."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, as_float, like, matmul
from jaxpd._core.layout import Layout
from jaxpd.operators._base import Algebra, Operator
from jaxpd.operators._convert import as_operator
from jaxpd.operators._sparse import is_sparse
from jaxpd.operators._spectrum import Spectrum, combine, entries


class Combination(Operator):
    """An operator made of others. Its diagonals follow from its spectra."""

    def _spectrum(self) -> Spectrum | None:
        return None

    def _gram_spectrum(self) -> Spectrum | None:
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum.gram()

    def _diagonal(self) -> Array | None:
        return entries(self._spectrum())

    def _gram_diagonal(self) -> Array | None:
        return entries(self._gram_spectrum())


class _Unary(Combination):
    operator: Operator

    @property
    def _is_zero(self) -> bool:
        return self.operator._is_zero

    @property
    def _is_stored_dense(self) -> bool:
        return self.operator._is_stored_dense

    @property
    def _implicit_entries(self) -> int:
        return self.operator._implicit_entries


class Adjoint(_Unary):
    @property
    def _source(self) -> Layout:
        return self.operator._target

    @property
    def _target(self) -> Layout:
        return self.operator._source

    def _apply(self, x: Array) -> Array:
        return self.operator._adjoint(x)

    def _adjoint(self, u: Array) -> Array:
        return self.operator._apply(u)

    @property
    def norm_bound(self) -> Array:
        return self.operator.norm_bound

    @property
    def T(self) -> Operator:
        return self.operator

    def _spectrum(self) -> Spectrum | None:
        spectrum = self.operator._spectrum()
        return None if spectrum is None else spectrum.adjoint()

    def _gram_spectrum(self) -> Spectrum | None:
        return self.operator._adjoint_gram_spectrum()

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        return self.operator._gram_spectrum()

    def _matrix(self, dtype: Any) -> Array:
        return self.operator._matrix(dtype).T

    def _squared_apply(self, x: Array) -> Array:
        return self.operator._squared_adjoint(x)

    def _squared_adjoint(self, u: Array) -> Array:
        return self.operator._squared_apply(u)


class Scaled(_Unary):
    factor: Numeric

    def __post_init__(self) -> None:
        self._set(factor=as_float(self.factor, "an operator's factor"))
        if self.factor.ndim:
            raise ValueError("An operator's factor must be a scalar; use Diagonal(d) @ A for rows.")

    @property
    def _source(self) -> Layout:
        return self.operator._source

    @property
    def _target(self) -> Layout:
        return self.operator._target

    def _times(self, value: Array, power: int = 1) -> Array:
        return like(self.factor, value) ** power * value

    def _apply(self, x: Array) -> Array:
        return self._times(self.operator._apply(x))

    def _adjoint(self, u: Array) -> Array:
        return self._times(self.operator._adjoint(u))

    @property
    def norm_bound(self) -> Array:
        bound = self.operator.norm_bound
        with jax.numpy_dtype_promotion("standard"):
            return jnp.abs(self.factor) * bound

    def _spectrum(self) -> Spectrum | None:
        return combine(jnp.multiply, Spectrum(self.factor), self.operator._spectrum())

    def _gram_spectrum(self) -> Spectrum | None:
        return combine(jnp.multiply, Spectrum(self.factor**2), self.operator._gram_spectrum())

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        inner = self.operator._adjoint_gram_spectrum()
        return combine(jnp.multiply, Spectrum(self.factor**2), inner)

    def _matrix(self, dtype: Any) -> Array:
        return self._times(self.operator._matrix(dtype))

    def _row_blocks(self) -> list[Operator]:
        return [self._replace(operator=block) for block in self.operator._row_blocks()]

    def _squared_apply(self, x: Array) -> Array:
        return self._times(self.operator._squared_apply(x), 2)

    def _squared_adjoint(self, u: Array) -> Array:
        return self._times(self.operator._squared_adjoint(u), 2)


class _Binary(Combination):
    left: Operator
    right: Operator

    @property
    def _source(self) -> Layout:
        return self.right._source

    @property
    def _target(self) -> Layout:
        return self.left._target

    @property
    def _is_stored_dense(self) -> bool:
        """Whether it is made of dense and diagonal parts, and no larger than one that is stored."""
        full = [part for part in (self.left, self.right) if not _is_diagonal(part)]
        return all(part._implicit_entries == 0 for part in full) and any(
            part._entries >= self._entries for part in full
        )

    def _squared_apply(self, x: Array) -> Array:
        known = self._squared_by_structure(x)
        return self._squared_by_parts(x) if known is None else known

    def _squared_adjoint(self, u: Array) -> Array:
        known = self._squared_by_structure(u)
        return self._transposed()._squared_by_parts(u) if known is None else known

    def _squared_by_structure(self, x: Array) -> Array | None:
        """Exact for a diagonal. Uniform for a convolution, whose columns are all alike."""
        spectrum = self._spectrum()
        if spectrum is None:
            return None
        if spectrum.basis == "entries":
            return like(spectrum.values, x) ** 2 * x
        column = self._apply(jnp.zeros_like(x).at[(0,) * x.ndim].set(1))
        return jnp.full(x.shape, jnp.sum(column**2) * jnp.mean(x))

    def _squared_by_parts(self, x: Array) -> Array:
        raise NotImplementedError

    def _transposed(self) -> "_Binary":
        raise NotImplementedError


def _is_diagonal(operator: Operator) -> bool:
    return not operator._is_stored_dense and operator._diagonal() is not None


class Sum(_Binary):
    def __post_init__(self) -> None:
        left, right = self.left, self.right
        if (left._source, left._target) != (right._source, right._target):
            raise ValueError(
                f"Cannot add an operator from {left.input_shape} to {left.output_shape} and one "
                f"from {right.input_shape} to {right.output_shape}."
            )

    def _apply(self, x: Array) -> Array:
        return self.left._apply(x) + self.right._apply(x)

    def _adjoint(self, u: Array) -> Array:
        return self.left._adjoint(u) + self.right._adjoint(u)

    @property
    def norm_bound(self) -> Array:
        left, right = self.left.norm_bound, self.right.norm_bound
        with jax.numpy_dtype_promotion("standard"):
            return left + right

    def _spectrum(self) -> Spectrum | None:
        return combine(jnp.add, self.left._spectrum(), self.right._spectrum())

    def _matrix(self, dtype: Any) -> Array:
        return self.left._matrix(dtype) + self.right._matrix(dtype)

    def _squared_by_parts(self, x: Array) -> Array:
        # Exact where the two terms have no entry in common.
        return self.left._squared_apply(x) + self.right._squared_apply(x)

    def _transposed(self) -> "Sum":
        return Sum(self.left.T, self.right.T)


class Product(_Binary):
    def __post_init__(self) -> None:
        if self.left._source != self.right._target:
            raise ValueError(
                f"The left operator takes shape {self.left.input_shape} but the right one gives "
                f"{self.right.output_shape}."
            )

    def _apply(self, x: Array) -> Array:
        return self.left._apply(self.right._apply(x))

    def _adjoint(self, u: Array) -> Array:
        return self.right._adjoint(self.left._adjoint(u))

    def _spectrum(self) -> Spectrum | None:
        return combine(jnp.multiply, self.left._spectrum(), self.right._spectrum())

    def _gram_spectrum(self) -> Spectrum | None:
        # Rᵀ(LᵀL)R is (LᵀL)(RᵀR) if LᵀL commutes with R.
        outer = self.left._gram_spectrum()
        if outer is None:
            return None
        if outer.values.ndim and combine(jnp.multiply, outer, self.right._spectrum()) is None:
            return None
        return combine(jnp.multiply, outer, self.right._gram_spectrum())

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        return self._transposed()._gram_spectrum()

    def _matrix(self, dtype: Any) -> Array:
        left, right = self.left, self.right
        if (rows := left._diagonal()) is not None:
            return jnp.asarray(rows, dtype).reshape(-1, 1) * right._matrix(dtype)
        if (columns := right._diagonal()) is not None:
            return left._matrix(dtype) * jnp.asarray(columns, dtype).reshape(1, -1)
        if left._is_stored_dense and right._is_stored_dense:
            return matmul(left._matrix(dtype), right._matrix(dtype))
        return super()._matrix(dtype)

    def _squared_by_parts(self, x: Array) -> Array:
        # Exact where either factor is diagonal.
        return self.left._squared_apply(self.right._squared_apply(x))

    def _transposed(self) -> "Product":
        return Product(self.right.T, self.left.T)


Operator._algebra = Algebra(Adjoint, Scaled, Sum, Product, as_operator, is_sparse)
