"""What a linear operator is, and the algebra behind `A.T`, `-A`, `2 * A`, `A + B` and `A @ B`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, as_variable, cast, common_dtype, like
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node
from jaxpd.operators.norms import spectral_norm_bound

MAX_DENSE_ENTRIES = 25_000_000
"""A sparse or matrix-free operator with more entries than this is never made dense."""


class Operator(Node):
    """A linear map, as a pytree. `A @ x` applies it and `A.T` is its adjoint."""

    # Underscored methods are for jaxpd's own use. They take and return packed arrays (see
    # `Layout`), in the dtype of their argument.

    __array_ufunc__ = None  # so that `numpy_scalar * A` reaches `__rmul__`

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
        return spectral_norm_bound(self._apply, self._adjoint, self._source.zeros(self._dtype))

    @property
    def T(self) -> "Operator":
        """The adjoint."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        x = as_variable(other)
        if Layout.of(x) != self._source:
            raise ValueError(
                f"{type(self).__name__} takes shape {self.input_shape}, not {Layout.of(x).shape}."
            )
        x = cast(x, common_dtype((self, x)))
        return self._target.unpack(self._apply(self._source.pack(x)))

    def __mul__(self, factor: Numeric) -> "Operator":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numeric) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other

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

    def _solve_gram(self, shift: Array, scale: Array, rhs: Array) -> Array | None:
        """(shift + scale AᵀA)⁻¹ rhs for scalars, if a fast transform gives it exactly."""
        return None

    @property
    def _is_stored_dense(self) -> bool:
        return False

    @property
    def _can_be_dense(self) -> bool:
        return self._is_stored_dense or self._source.size * self._target.size <= MAX_DENSE_ENTRIES

    def _matrix(self, dtype: Any) -> Array:
        """The matrix that acts on flattened variables. Ask only if `_can_be_dense`."""
        narrow = self._source.size <= self._target.size
        layout, product = (self._source, self._apply) if narrow else (self._target, self._adjoint)
        basis = jnp.eye(layout.size, dtype=dtype).reshape(layout.size, *layout.packed_shape)
        images = jax.vmap(lambda vector: product(vector).ravel())(basis)
        return images.T if narrow else images

    def _row_blocks(self) -> "list[Operator]":
        """Operators whose flattened outputs, joined, are this one's."""
        return [self]

    def _squared_apply(self, x: Array) -> Array:
        """The product with the entries squared, which equilibration needs. It may be rough."""
        return self._spread(x, self._target)

    def _squared_adjoint(self, u: Array) -> Array:
        return self._spread(u, self._source)

    def _spread(self, weights: Array, layout: Layout) -> Array:
        # As if every entry had the same size and every singular value were the largest.
        share = min(self._source.size, self._target.size) / max(layout.size, 1)
        total = share * like(self.norm_bound, weights) ** 2 * jnp.mean(weights)
        return jnp.full(layout.packed_shape, total)


class Adjoint(Operator):
    operator: Operator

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

    def _diagonal(self) -> Array | None:
        return self.operator._diagonal()

    @property
    def _is_stored_dense(self) -> bool:
        return self.operator._is_stored_dense

    def _matrix(self, dtype: Any) -> Array:
        return self.operator._matrix(dtype).T

    def _squared_apply(self, x: Array) -> Array:
        return self.operator._squared_adjoint(x)

    def _squared_adjoint(self, u: Array) -> Array:
        return self.operator._squared_apply(u)


class Scaled(Operator):
    operator: Operator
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
        return jnp.abs(self._times(self.operator.norm_bound))

    def _diagonal(self) -> Array | None:
        diagonal = self.operator._diagonal()
        return None if diagonal is None else self.factor * diagonal

    def _gram_diagonal(self) -> Array | None:
        diagonal = self.operator._gram_diagonal()
        return None if diagonal is None else self.factor**2 * diagonal

    def _solve_gram(self, shift: Array, scale: Array, rhs: Array) -> Array | None:
        return self.operator._solve_gram(shift, self._times(scale, 2), rhs)

    @property
    def _is_stored_dense(self) -> bool:
        return self.operator._is_stored_dense

    def _matrix(self, dtype: Any) -> Array:
        return self._times(self.operator._matrix(dtype))

    def _squared_apply(self, x: Array) -> Array:
        return self._times(self.operator._squared_apply(x), 2)

    def _squared_adjoint(self, u: Array) -> Array:
        return self._times(self.operator._squared_adjoint(u), 2)


class Sum(Operator):
    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        left, right = self.left, self.right
        if (left._source, left._target) != (right._source, right._target):
            raise ValueError(
                f"Cannot add an operator from {left.input_shape} to {left.output_shape} and one "
                f"from {right.input_shape} to {right.output_shape}."
            )

    @property
    def _source(self) -> Layout:
        return self.left._source

    @property
    def _target(self) -> Layout:
        return self.left._target

    def _apply(self, x: Array) -> Array:
        return self.left._apply(x) + self.right._apply(x)

    def _adjoint(self, u: Array) -> Array:
        return self.left._adjoint(u) + self.right._adjoint(u)

    @property
    def norm_bound(self) -> Array:
        return self.left.norm_bound + self.right.norm_bound


class Product(Operator):
    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        if self.left._source != self.right._target:
            raise ValueError(
                f"The left operator takes shape {self.left.input_shape} but the right one gives "
                f"{self.right.output_shape}."
            )

    @property
    def _source(self) -> Layout:
        return self.right._source

    @property
    def _target(self) -> Layout:
        return self.left._target

    def _apply(self, x: Array) -> Array:
        return self.left._apply(self.right._apply(x))

    def _adjoint(self, u: Array) -> Array:
        return self.right._adjoint(self.left._adjoint(u))

    def _squared_apply(self, x: Array) -> Array:
        return self.left._squared_apply(self.right._squared_apply(x))

    def _squared_adjoint(self, u: Array) -> Array:
        return self.right._squared_adjoint(self.left._squared_adjoint(u))
