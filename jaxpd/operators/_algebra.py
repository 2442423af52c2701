"""The operators behind `A.T`, `2 * A`, `A + B` and `A @ B`, which keep what structure they can."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, like, matmul
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign
from jaxpd._core.pairs import as_numeric
from jaxpd.operators._base import Algebra, Operator
from jaxpd.operators._convert import as_operator
from jaxpd.operators._pattern import Sparsity, joined, multiplied
from jaxpd.operators._sparse import is_sparse
from jaxpd.operators._spectrum import Spectrum, combine, entries
from jaxpd.operators._structure import Traits


class Combination(Operator):
    """An operator made of others. Its diagonals follow from its spectra."""

    def _spectrum(self) -> Spectrum | None:
        return None

    def _gram_spectrum(self) -> Spectrum | None:
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum.gram()

    def diagonal(self) -> Array | None:
        return entries(self._spectrum())

    def gram_diagonal(self) -> Array | None:
        return entries(self._gram_spectrum())


class _Unary(Combination):
    operator: Operator

    @property
    def traits(self) -> Traits:
        return self.operator.traits


class Adjoint(_Unary):
    @property
    def source(self) -> Layout:
        return self.operator.target

    @property
    def target(self) -> Layout:
        return self.operator.source

    def apply(self, x: Array) -> Array:
        return self.operator.apply_adjoint(x)

    def apply_adjoint(self, u: Array) -> Array:
        return self.operator.apply(u)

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

    def to_dense(self, dtype: Any) -> Array:
        return self.operator.to_dense(dtype).T

    def sparsity(self) -> Sparsity | None:
        sparsity = self.operator.sparsity()
        return None if sparsity is None else sparsity.transposed()

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return self.operator.stored_values(recipe, dtype)

    def squared_apply(self, x: Array) -> Array:
        return self.operator.squared_adjoint(x)

    def squared_adjoint(self, u: Array) -> Array:
        return self.operator.squared_apply(u)


class Scaled(_Unary):
    factor: Numeric

    def __post_init__(self) -> None:
        assign(self, factor=as_numeric(self.factor, "an operator's factor"))
        if self.factor.ndim:
            raise ValueError("An operator's factor must be a scalar; use Diagonal(d) @ A for rows.")

    @property
    def source(self) -> Layout:
        return self.operator.source

    @property
    def target(self) -> Layout:
        return self.operator.target

    @property
    def traits(self) -> Traits:
        return self.operator.traits._replace(unitary=False)

    def _times(self, value: Array, power: int = 1) -> Array:
        return like(self.factor, value) ** power * value

    def apply(self, x: Array) -> Array:
        return self._times(self.operator.apply(x))

    def apply_adjoint(self, u: Array) -> Array:
        return self._times(self.operator.apply_adjoint(u))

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

    def to_dense(self, dtype: Any) -> Array:
        return self._times(self.operator.to_dense(dtype))

    def sparsity(self) -> Sparsity | None:
        return self.operator.sparsity()

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return self._times(self.operator.stored_values(recipe, dtype))

    def row_blocks(self) -> list[Operator]:
        return [self._replace(operator=block) for block in self.operator.row_blocks()]

    def squared_apply(self, x: Array) -> Array:
        return self._times(self.operator.squared_apply(x), 2)

    def squared_adjoint(self, u: Array) -> Array:
        return self._times(self.operator.squared_adjoint(u), 2)


class _Binary(Combination):
    left: Operator
    right: Operator

    @property
    def source(self) -> Layout:
        return self.right.source

    @property
    def target(self) -> Layout:
        return self.left.target

    @property
    def traits(self) -> Traits:
        # Dense if it is made of dense and diagonal parts, and no larger than one that is stored.
        full = [part for part in (self.left, self.right) if not _is_diagonal(part)]
        dense = all(part.traits.implicit_entries == 0 for part in full) and any(
            part._entries >= self._entries for part in full
        )
        return Traits(0 if dense else self._entries, dense)

    def squared_apply(self, x: Array) -> Array:
        known = self._squared_by_structure(x)
        return self._squared_by_parts(x) if known is None else known

    def squared_adjoint(self, u: Array) -> Array:
        known = self._squared_by_structure(u)
        return self._transposed()._squared_by_parts(u) if known is None else known

    def _squared_by_structure(self, x: Array) -> Array | None:
        """Exact for a diagonal. Uniform for a convolution, whose columns are all alike."""
        spectrum = self._spectrum()
        if spectrum is None:
            return None
        if spectrum.basis == "entries":
            return like(spectrum.values, x) ** 2 * x
        column = self.apply(jnp.zeros_like(x).at[(0,) * x.ndim].set(1))
        return jnp.full(x.shape, jnp.sum(column**2) * jnp.mean(x))

    def _squared_by_parts(self, x: Array) -> Array:
        raise NotImplementedError

    def _transposed(self) -> "_Binary":
        raise NotImplementedError


def _is_diagonal(operator: Operator) -> bool:
    return not operator.traits.dense and operator.diagonal() is not None


class Sum(_Binary):
    def __post_init__(self) -> None:
        left, right = self.left, self.right
        if (left.source, left.target) != (right.source, right.target):
            raise ValueError(
                f"Cannot add an operator from {left.input_shape} to {left.output_shape} and one "
                f"from {right.input_shape} to {right.output_shape}."
            )

    def apply(self, x: Array) -> Array:
        return self.left.apply(x) + self.right.apply(x)

    def apply_adjoint(self, u: Array) -> Array:
        return self.left.apply_adjoint(u) + self.right.apply_adjoint(u)

    @property
    def norm_bound(self) -> Array:
        left, right = self.left.norm_bound, self.right.norm_bound
        with jax.numpy_dtype_promotion("standard"):
            return left + right

    def _spectrum(self) -> Spectrum | None:
        return combine(jnp.add, self.left._spectrum(), self.right._spectrum())

    def to_dense(self, dtype: Any) -> Array:
        return self.left.to_dense(dtype) + self.right.to_dense(dtype)

    def sparsity(self) -> Sparsity | None:
        return joined([self.left.sparsity(), self.right.sparsity()], [0, 0])

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        terms = zip((self.left, self.right), recipe, strict=True)
        return jnp.concatenate([term.stored_values(own, dtype) for term, own in terms])

    def _squared_by_parts(self, x: Array) -> Array:
        # Exact where the two terms have no entry in common.
        return self.left.squared_apply(x) + self.right.squared_apply(x)

    def _transposed(self) -> "Sum":
        return Sum(self.left.T, self.right.T)


class Product(_Binary):
    def __post_init__(self) -> None:
        if self.left.source != self.right.target:
            raise ValueError(
                f"The left operator takes shape {self.left.input_shape} but the right one gives "
                f"{self.right.output_shape}."
            )

    def apply(self, x: Array) -> Array:
        return self.left.apply(self.right.apply(x))

    def apply_adjoint(self, u: Array) -> Array:
        return self.right.apply_adjoint(self.left.apply_adjoint(u))

    @property
    def norm_bound(self) -> Array:
        if self.right.traits.unitary:
            return self.left.norm_bound
        return self.right.norm_bound if self.left.traits.unitary else super().norm_bound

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

    def to_dense(self, dtype: Any) -> Array:
        left, right = self.left, self.right
        if (rows := left.diagonal()) is not None:
            return jnp.asarray(rows, dtype).reshape(-1, 1) * right.to_dense(dtype)
        if (columns := right.diagonal()) is not None:
            return left.to_dense(dtype) * jnp.asarray(columns, dtype).reshape(1, -1)
        if left.traits.dense and right.traits.dense:
            return matmul(left.to_dense(dtype), right.to_dense(dtype))
        return super().to_dense(dtype)

    def sparsity(self) -> Sparsity | None:
        if self.traits.dense:
            return super().sparsity()
        return multiplied(self.left.sparsity(), self.right.sparsity())

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        if self.traits.dense:
            return super().stored_values(recipe, dtype)
        i, j, left, right = recipe
        return self.left.stored_values(left, dtype)[i] * self.right.stored_values(right, dtype)[j]

    def _squared_by_parts(self, x: Array) -> Array:
        # Exact where either factor is diagonal.
        return self.left.squared_apply(self.right.squared_apply(x))

    def _transposed(self) -> "Product":
        return Product(self.right.T, self.left.T)


Operator._algebra = Algebra(Adjoint, Scaled, Sum, Product, as_operator, is_sparse)
