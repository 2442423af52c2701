"""A dense Cholesky factor of a matrix that is updated from the weights that changed."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, eps, like, matmul
from jaxpd._core.cholesky import inverse
from jaxpd._core.layout import split
from jaxpd._core.node import Node
from jaxpd._core.sharding import may_be_spread
from jaxpd._linalg.gram import add_gram, columns, in_panels, is_small, stored, times
from jaxpd._linalg.protocol import Coupling, Factor, System, Weight
from jaxpd.operators import Operator

SAME_WEIGHT = 1000
"""A weight that moved by fewer roundings than this is not worth an update."""


class DenseCholesky(Node):
    direct = True

    def analyse(self, system: System) -> "_Analysis":
        dtype, quadratic = system.zeros.dtype, system.quadratic
        blocks = tuple([stored(block, dtype) for block in K.row_blocks()] for K in system.operators)
        return _Analysis(system, blocks, None if quadratic is None else quadratic.to_dense(dtype))


class _Assembly(NamedTuple):
    """Q and the terms with a weight for each row.

    Attributes:
        peak: The largest diagonal so far, which bounds the rounding that updates have left.
    """

    matrix: Array
    weights: tuple[Array, ...]
    peak: Array


class _Analysis(NamedTuple):
    """The dense pieces of a system: each K's blocks of rows, and Q."""

    system: System
    blocks: tuple[list[Operator], ...]
    quadratic: Array | None

    def workspace(self) -> _Assembly | None:
        """`None` if the matrix is so small that forming it anew is quicker than an update."""
        size, dtype = self.system.zeros.size, self.system.zeros.dtype
        full = (K for blocks in self.blocks for K in blocks if K.diagonal() is None)
        if all(is_small(size, K.target.size) for K in full):
            return None
        weights = tuple(jnp.zeros(K.target.size, dtype) for K in self.system.operators)
        return _Assembly(self._constant(), weights, jnp.zeros(size, dtype))

    def _constant(self) -> Array:
        zeros = self.system.zeros
        return (
            jnp.zeros((zeros.size,) * 2, zeros.dtype) if self.quadratic is None else self.quadratic
        )

    def factor(
        self,
        diagonal: Array,
        weights: Sequence[Weight],
        workspace: _Assembly | None,
        regularisation: Array,
    ) -> Factor:
        assembled = self._constant() if workspace is None else workspace.matrix
        diagonal, coupled, current = diagonal.ravel(), [], []
        for i, (K, weight) in enumerate(zip(self.system.operators, weights, strict=True)):
            old = (
                jnp.zeros(K.target.size, diagonal.dtype)
                if workspace is None
                else workspace.weights[i]
            )
            if callable(weight):
                coupled.append(_congruence(weight, K, self.blocks[i], diagonal.dtype))
                current.append(old)
                continue
            new = weight.ravel()
            if workspace is not None:
                new = jnp.where(jnp.abs(new - old) <= SAME_WEIGHT * eps(new) * new, old, new)
            current.append(new)
            shapes = [(block.target.size,) for block in self.blocks[i]]
            for block, piece, change in zip(
                self.blocks[i], split(new, shapes), split(new - old, shapes), strict=True
            ):
                if (entries := block.diagonal()) is None:
                    assembled = add_gram(assembled, block, change)
                else:
                    diagonal += like(entries, self.system.zeros).ravel() ** 2 * piece
        matrix = peak = sum(coupled, assembled)
        if workspace is not None:
            workspace = _Assembly(
                assembled, tuple(current), jnp.maximum(workspace.peak, jnp.diag(matrix))
            )
            peak = workspace.peak[None, :]
        raised = matrix + diagonal[None, :] + regularisation * eps(matrix) * peak
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), raised, matrix)
        solve, failed = inverse(matrix)
        return Factor(solve, workspace, failed)


def _congruence(weight: LinearMap, K: Operator, blocks: list[Operator], dtype: jnp.dtype) -> Array:
    """Kᵀ W K, for a W that couples the rows."""
    weigh = jax.vmap(lambda column: weight(column.reshape(K.target.packed_shape)).ravel())
    if not may_be_spread(blocks):
        matrix = jnp.concatenate([block.to_dense(dtype) for block in blocks])
        if isinstance(weight, Coupling) and weight.root is not None:
            images = jax.vmap(weight.root)(matrix.T.reshape(-1, *K.target.packed_shape))
            return matmul(images, images.T)
        return matmul(weigh(matrix.T), matrix)

    def rows_at(numbers: Array) -> Array:
        panel = jnp.concatenate([columns(block, numbers, dtype) for block in blocks], axis=1)
        pieces = jax.lax.split(weigh(panel), [block.target.size for block in blocks], axis=1)
        return jnp.asarray(sum(map(times, pieces, blocks)))

    return in_panels(rows_at, K.source.size)
