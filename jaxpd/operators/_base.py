"""What a linear operator is: its products, its algebra and the structure that it can declare."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, cast, common_dtype
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node
from jaxpd._core.pairs import as_numeric_variable, from_pairs, is_complex, to_pairs
from jaxpd._core.sharding import automatic_axes
from jaxpd.operators._norms import spectral_norm_bound
from jaxpd.operators._structure import Structured


class Algebra(NamedTuple):
    """What the arithmetic of operators builds, and how it reads a matrix."""

    adjoint: Callable[["Operator"], "Operator"]
    scaled: Callable[["Operator", Numeric], "Operator"]
    sum: Callable[["Operator", "Operator"], "Operator"]
    product: Callable[["Operator", "Operator"], "Operator"]
    as_operator: Callable[[Any, str], "Operator"]
    is_sparse: Callable[[Any], bool]


class Operator(Node, Structured):
    """A linear map, as a pytree. `A @ x` applies it and `A.T` is its adjoint, with conjugation.

    `-A`, `2 * A`, `A + B` and `A @ B` are operators too. A matrix may stand on either side of a
    sum, and on the left of a product. To add an operator of your own, use `FromFunction`.
    """

    __array_ufunc__ = None  # so that NumPy leaves `scalar * A` and `matrix @ A` to this class
    __pandas_priority__ = 5000  # and pandas `frame + A`

    _algebra: ClassVar[Algebra]
    """It builds subclasses, so `_algebra.py` sets this and is not imported here."""
    _on_pairs: ClassVar[Callable[["Operator"], "Operator"]]
    """Likewise from `_complex.py`."""

    @property
    def input_shape(self) -> PyTree:
        """The shape of x, or a pytree of shapes."""
        return self.source.shape

    @property
    def output_shape(self) -> PyTree:
        """The shape of `A @ x`, or a pytree of shapes."""
        return self.target.shape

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
        x = as_numeric_variable(other)
        if Layout.of(x) != self.source:
            hint = " To compose with a matrix, wrap it in Dense." * (getattr(x, "ndim", 0) == 2)
            raise ValueError(
                f"The operator takes shape {self.input_shape}, not {Layout.of(x).shape}.{hint}"
            )
        if self.is_complex or is_complex(x):
            return from_pairs(self._on_pairs() @ to_pairs(x))
        x = cast(x, common_dtype((self, x)))
        return self.target.unpack(self.apply(self.source.pack(x)))

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            u = as_numeric_variable(other)
            return jax.tree.map(jnp.conj, self.T @ jnp.conj(u)) if self.is_complex else self.T @ u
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

    def _from_narrow_side(self) -> tuple[Any, Any, Array]:
        """The two products and a zero input, of A or of Aᵀ: whichever takes fewer entries."""
        if self.is_complex:
            apply, adjoint, zeros = self._on_pairs()._from_narrow_side()
            return (
                (lambda x: apply(x.reshape(zeros.shape))),
                (lambda u: adjoint(u).ravel()),
                zeros.ravel(),
            )
        if self.source.size <= self.target.size:
            return self.apply, self.apply_adjoint, self.source.zeros(self._dtype)
        return self.apply_adjoint, self.apply, self.target.zeros(self._dtype)


@jax.jit
@automatic_axes
def _lanczos_bound(operator: Operator) -> Array:
    return spectral_norm_bound(*operator._from_narrow_side())
