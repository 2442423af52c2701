"""Sparse matrices, from SciPy or from `jax.experimental.sparse`."""

import sys
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, as_float, is_concrete
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, build, fields_of
from jaxpd.operators._base import Operator
from jaxpd.operators._chunks import Chunks, namespace
from jaxpd.operators._pattern import Sparsity

_Compressed: TypeAlias = tuple[Any, Any, Any]
"""The values, their columns, and where each row starts."""


def is_sparse(value: Any) -> bool:
    return _is_scipy(value) or _is_jax(value)


# Whoever holds a sparse matrix has imported its library, and nobody else should wait for that.


def _is_scipy(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and module.issparse(value)


def _is_jax(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(value, module.BCOO | module.BCSR)


class Sparse(Operator):
    """x ↦ M x, for a sparse matrix `M`. Time and memory are linear in its nonzeros and sides.

    The values are stored twice, by rows and by columns, so that both products are quick. To sweep
    or differentiate them, build the operator from a `BCOO` inside the transformed function.

    Args:
        M: A SciPy sparse matrix or array of any format, or a `BCOO` or `BCSR`, which may be
            traced. Duplicate entries are summed.
    """

    _by_rows: Chunks
    _by_columns: Chunks

    def __init__(self, M: Any) -> None:
        assign(self, **fields_of(self._from_matrix(M, "M")))

    @classmethod
    def _from_matrix(cls, M: Any, name: str) -> "Sparse":
        if not is_sparse(M):
            raise TypeError(
                f"{name} must be a SciPy sparse matrix, a BCOO or a BCSR, not "
                f"{type(M).__name__}; use Dense for an array."
            )
        if len(M.shape) != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {M.shape}.")
        if np.issubdtype(M.dtype, np.complexfloating):
            raise TypeError(f"{name} is complex; pass it to the problem without Sparse.")
        m, n = map(int, M.shape)
        return sparse_from_entries(*_triplets(M), (m, n))

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self._by_rows.shape[1])

    @property
    def target(self) -> Layout:
        return Layout.from_shape(self._by_rows.shape[0])

    def apply(self, x: Array) -> Array:
        return self._by_rows.multiply(x)

    def apply_adjoint(self, u: Array) -> Array:
        return self._by_columns.multiply(u)

    @property
    def T(self) -> "Sparse":
        return build(Sparse, _by_rows=self._by_columns, _by_columns=self._by_rows)

    def to_dense(self, dtype: Any) -> Array:
        return self._by_rows.matrix(dtype)

    def main_diagonal(self, dtype: Any) -> Array:
        return self._by_rows.main_diagonal(dtype)

    def sparsity(self) -> Sparsity | None:
        return self._by_rows.sparsity()

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return self._by_rows.stored_values(recipe, dtype)

    def squared_apply(self, x: Array) -> Array:
        return self._by_rows.multiply(x, power=2)

    def squared_adjoint(self, u: Array) -> Array:
        return self._by_columns.multiply(u, power=2)

    def __repr__(self) -> str:
        return f"Sparse({self._by_rows.values.dtype}{list(self._by_rows.shape)})"


def sparse_from_entries(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Sparse:
    """The entries may come in any order, and duplicates are summed."""
    if is_concrete((values, rows, columns)):
        by_rows, by_columns = _compress_known(values, rows, columns, shape)
    else:
        by_rows = _compress_traced(values, rows, columns, shape[0])
        by_columns = _compress_traced(values, columns, rows, shape[1])
    return build(
        Sparse, _by_rows=Chunks.of(*by_rows, shape), _by_columns=Chunks.of(*by_columns, shape[::-1])
    )


def _triplets(M: Any) -> tuple[Any, Any, Any]:
    """The values, rows and columns of the entries, in any order and with any duplicates."""
    if _is_scipy(M):
        M = M.tocoo(copy=False)
        return M.data, M.row, M.col
    if M.n_batch or M.n_dense:
        M = (M.to_bcoo() if hasattr(M, "indptr") else M).update_layout(n_batch=0, n_dense=0)
    values, indices = _on_host_if_known(M.data), _on_host_if_known(M.indices)
    if hasattr(M, "indptr"):
        ends = _on_host_if_known(M.indptr)[1:]
        rows, columns = namespace(ends).searchsorted(ends, np.arange(M.nse), side="right"), indices
    else:
        rows, columns = indices[:, 0], indices[:, 1]
    # JAX pads with entries that lie outside the matrix.
    xp = namespace(rows, columns)
    inside = (rows < M.shape[0]) & (columns < M.shape[1])
    values = namespace(values, inside).where(inside, values, np.zeros((), values.dtype))
    return values, xp.where(inside, rows, 0), xp.where(inside, columns, 0)


def _on_host_if_known(array: Array) -> Any:
    return np.asarray(array) if is_concrete(array) else array


def _compress_known(
    values: Any, rows: Any, columns: Any, shape: tuple[int, int]
) -> list[_Compressed]:
    """Compressed rows and compressed columns, by SciPy's linear-time sort."""
    import scipy.sparse

    if values.dtype.kind in "iu":
        values = values.astype(np.int64)  # duplicates must not overflow
    elif values.dtype.kind != "b" and values.dtype.itemsize < 4:
        values = values.astype(np.float32)
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=shape)
    return [(M.data, M.indices, M.indptr) for M in (matrix, matrix.tocsc())]


def _compress_traced(values: Any, rows: Any, columns: Any, length: int) -> _Compressed:
    """Compressed rows. The first of a run of duplicates gets their sum, and the others zero."""
    xp = namespace(rows, columns)
    order = xp.lexsort((columns, rows))
    rows, columns = rows[order], columns[order]
    changes = (xp.diff(rows) != 0) | (xp.diff(columns) != 0)
    leads = xp.concatenate([xp.ones(1, bool), changes])[: len(rows)]
    run = xp.cumsum(leads) - 1
    sums = jax.ops.segment_sum(as_float(values)[order], run, len(rows), indices_are_sorted=True)
    starts = xp.searchsorted(rows, xp.arange(length + 1, dtype=rows.dtype))
    return jnp.where(leads, sums[run], 0), columns, starts
