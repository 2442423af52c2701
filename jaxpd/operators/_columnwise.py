"""An operator applied to each column of a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.layout import Layout
from jaxpd._core.node import static
from jaxpd.operators._base import Operator
from jaxpd.operators._structure import Traits


class Columnwise(Operator):
    """X ↦ the matrix whose columns are `operator` times those of X.

    Every array of the input and of the output gains a last axis of length `columns`.
    """

    operator: Operator
    columns: int = static()

    def _widened(self, layout: Layout) -> Layout:
        return Layout(layout.structure, tuple((*shape, self.columns) for shape in layout.shapes))

    @property
    def source(self) -> Layout:
        return self._widened(self.operator.source)

    @property
    def target(self) -> Layout:
        return self._widened(self.operator.target)

    def _each(self, product: Callable[[Array], Array], x: Array, adjoint: bool = False) -> Array:
        given = self.operator.target if adjoint else self.operator.source
        result = jax.vmap(product, -1, -1)(x.reshape(*given.packed_shape, self.columns))
        return result.reshape((self.source if adjoint else self.target).packed_shape)

    def apply(self, x: Array) -> Array:
        return self._each(self.operator.apply, x)

    def apply_adjoint(self, u: Array) -> Array:
        return self._each(self.operator.apply_adjoint, u, adjoint=True)

    def squared_apply(self, x: Array) -> Array:
        return self._each(self.operator.squared_apply, x)

    def squared_adjoint(self, u: Array) -> Array:
        return self._each(self.operator.squared_adjoint, u, adjoint=True)

    @property
    def norm_bound(self) -> Array:
        return self.operator.norm_bound

    @property
    def traits(self) -> Traits:
        inner = self.operator.traits
        return Traits(self._entries, zero=inner.zero, uniform=inner.uniform)

    def diagonal(self) -> Array | None:
        entries = self.operator.diagonal()
        if entries is None or not entries.ndim:
            return entries
        return jnp.repeat(entries.ravel(), self.columns).reshape(self.source.packed_shape)

    def to_dense(self, dtype: Any) -> Array:
        return jnp.kron(self.operator.to_dense(dtype), jnp.eye(self.columns, dtype=dtype))
