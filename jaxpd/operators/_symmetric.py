"""The symmetric part of a matrix or an operator."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.layout import Layout
from jaxpd.operators._base import Operator
from jaxpd.operators._pattern import Sparsity


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.mT) / 2


class Symmetrised(Operator):
    """(P + Pᵀ)/2."""

    P: Operator

    @property
    def source(self) -> Layout:
        return self.P.source

    @property
    def target(self) -> Layout:
        return self.P.source

    def apply(self, x: Array) -> Array:
        return (self.P.apply(x) + self.P.apply_adjoint(x)) / 2

    def apply_adjoint(self, u: Array) -> Array:
        return self.apply(u)

    @property
    def norm_bound(self) -> Array:
        return self.P.norm_bound

    def to_dense(self, dtype: Any) -> Array:
        return symmetric_part(self.P.to_dense(dtype))

    def sparsity(self) -> Sparsity | None:
        if (half := self.P.sparsity()) is None:
            return None
        return Sparsity(np.r_[half.rows, half.columns], np.r_[half.columns, half.rows], half.recipe)

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return jnp.tile(self.P.stored_values(recipe, dtype) / 2, 2)

    def squared_apply(self, x: Array) -> Array:
        return (self.P.squared_apply(x) + self.P.squared_adjoint(x)) / 2

    def squared_adjoint(self, u: Array) -> Array:
        return self.squared_apply(u)
