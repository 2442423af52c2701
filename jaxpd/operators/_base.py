"""What a linear operator is: its products, its algebra and the structure that it can declare."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_variable, cast, common_dtype
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node
from jaxpd._core.sharding import automatic_axes
from jaxpd.operators._norms import spectral_norm_bound
from jaxpd.operators._probing import basis_images, squared_product
from jaxpd.operators._spectrum import Spectrum

MAX_DENSE_ENTRIES = 25_000_000
"""A sparse or matrix-free operator with more entries than this is never made dense."""


class Algebra(NamedTuple):
    """What the arithmetic of operators builds, and how it reads a matrix."""

    adjoint: Callable[["Operator"], "Operator"]
    scaled: Callable[["Operator", Numeric], "Operator"]
    sum: Callable[["Operator", "Operator"], "Operator"]
    product: Callable[["Operator", "Operator"], "Operator"]
    as_operator: Callable[[Any, str], "Operator"]
    is_sparse: Callable[[Any], bool]


class Operator(Node):
    """A linear map, as a pytree. `A @ x` applies it and `A.T` is its adjoint.

    `-A`, `2 * A`, `A + B` and `A @ B` are operators too. A matrix may stand on either side of a
    sum, and on the left of a product. To add an operator of your own, use `FromFunction`.
    """

    # Underscored methods are for jaxpd's own use. They take and return packed arrays (see
    # `Layout`), in the dtype of their argument.

    __array_ufunc__ = None  # so that NumPy leaves `scalar * A` and `matrix @ A` to this class
    __pandas_priority__ = 5000  # and pandas `frame + A`

    _algebra: ClassVar[Algebra]
    """It builds subclasses, so `_algebra.py` sets this and is not imported here."""

    @property
    def _source(self) -> Layout:
        raise NotImplementedError

    @property
    def _target(self) -> Layout:
        raise NotImplementedError

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, u: Array) -> Array:
        raise NotImplementedError

    @property
    def input_shape(self) -> PyTree:
        """The shape of x, or a pytree of shapes."""
        return self._source.shape

    @property
    def output_shape(self) -> PyTree:
        """The shape of `A @ x`, or a pytree of shapes."""
        return self._target.shape

    @property
    def norm_bound(self) -> Array:
        """An upper bound on the largest singular value."""
        return _lanczos_bound(self)

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return self._algebra.adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator) or self._algebra.is_sparse(other):
            return self._algebra.product(self, self._algebra.as_operator(other, "the right factor"))
        x = as_variable(other)
        if Layout.of(x) != self._source:
            hint = " To compose with a matrix, wrap it in Dense." * (getattr(x, "ndim", 0) == 2)
            raise ValueError(
                f"The operator takes shape {self.input_shape}, not {Layout.of(x).shape}.{hint}"
            )
        x = cast(x, common_dtype((self, x)))
        return self._target.unpack(self._apply(self._source.pack(x)))

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return self.T @ other
        return self._algebra.as_operator(other, "the left factor") @ self

    def __mul__(self, factor: Numeric) -> "Operator":
        if isinstance(factor, Operator):
            raise TypeError("Operators are composed with @, not with *.")
        return self._algebra.scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numeric) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int) and other == 0:  # the start of Python's `sum`
            return self
        return self._algebra.sum(
            self, self._algebra.as_operator(other, "a term added to an operator")
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -self._algebra.as_operator(other, "a term taken from an operator")

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    @property
    def _dtype(self) -> Any:
        return common_dtype(self)

    def _diagonal(self) -> Array | None:
        """d, a scalar or one per entry, if this operator is x ↦ d * x."""
        return None

    def _gram_diagonal(self) -> Array | None:
        """d, a scalar or one per entry of x, if AᵀA is x ↦ d * x."""
        diagonal = self._diagonal()
        return None if diagonal is None else diagonal**2

    def _spectrum(self) -> Spectrum | None:
        """The eigenvalues of A, if a fast transform makes it diagonal."""
        diagonal = self._diagonal()
        return None if diagonal is None else Spectrum(diagonal)

    def _gram_spectrum(self) -> Spectrum | None:
        """The same for AᵀA."""
        if (diagonal := self._gram_diagonal()) is not None:
            return Spectrum(diagonal)
        return self._adjoint_gram_spectrum() if self._spectrum() is not None else None

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        """The same for AAᵀ."""
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum.gram()

    def _solve_gram(self, shift: Array, scale: Array, rhs: Array) -> Array | None:
        """(shift + scale AᵀA)⁻¹ rhs for scalars, if a fast transform gives it exactly."""
        spectrum = self._gram_spectrum()
        return None if spectrum is None else spectrum.solve(shift, scale, rhs)

    @property
    def _is_zero(self) -> bool:
        """Whether this is zero by its structure, whatever its numbers."""
        return False

    @property
    def _is_stored_dense(self) -> bool:
        return False

    @property
    def _entries(self) -> int:
        return self._source.size * self._target.size

    @property
    def _implicit_entries(self) -> int:
        """How many entries of the matrix belong to sparse or matrix-free parts."""
        return 0 if self._is_stored_dense else self._entries

    @property
    def _can_be_dense(self) -> bool:
        return self._implicit_entries <= MAX_DENSE_ENTRIES

    @property
    def _can_be_factorised(self) -> bool:
        return self._can_be_dense or self._diagonal() is not None

    def _matrix(self, dtype: Any) -> Array:
        """The matrix that acts on flattened variables. Ask only if `_can_be_dense`."""
        # In batches, since a product may pass through a far larger space.
        if self._source.size <= self._target.size:
            return basis_images(self._apply, self._source.zeros(dtype), batch=32).T
        return basis_images(self._adjoint, self._target.zeros(dtype), batch=32)

    def _row_blocks(self) -> "list[Operator]":
        """Operators whose flattened outputs, joined, are this one's."""
        return [self]

    def _squared_apply(self, x: Array) -> Array:
        """The product with the entries squared, which equilibration needs. It may be rough."""
        return squared_product(self._apply, x)

    def _squared_adjoint(self, u: Array) -> Array:
        return squared_product(self._adjoint, u)

    def _from_narrow_side(self) -> tuple[Any, Any, Array]:
        """The two products and a zero input, of A or of Aᵀ: whichever takes fewer entries."""
        if self._source.size <= self._target.size:
            return self._apply, self._adjoint, self._source.zeros(self._dtype)
        return self._adjoint, self._apply, self._target.zeros(self._dtype)


@jax.jit
@automatic_axes
def _lanczos_bound(operator: Operator) -> Array:
    return spectral_norm_bound(*operator._from_narrow_side())
