"""Sparse LDLᵀ on the host, by qdldl (Stellato et al., 2020), for any pattern.

XLA may reorder, repeat or drop a callback, so the only one here is a pure function of the whole
matrix and a right-hand side. The factor that the host keeps between calls is merely a memo of it.
This is the one user of `buffer_callback`, which is thirty times quicker than `pure_callback`.
"""

import collections
import hashlib
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap
from jaxpd._core.node import Node

KEPT_FACTORS = 8
"""The host keeps the factors of this many patterns."""


class Qdldl(Node):
    """The upper triangle by compressed columns, padded so that its shapes say nothing of it."""

    digest: Array
    starts: Array
    rows: Array

    @classmethod
    def of(
        cls, size: int, rows: np.ndarray, columns: np.ndarray, capacity: int
    ) -> tuple["Qdldl", np.ndarray]:
        """The pattern of at most `capacity` entries, in NumPy arrays, and the slot of each."""
        keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
        keys, slots = np.unique(np.r_[keys, np.arange(size) * (size + 1)], return_inverse=True)
        digest: Any = np.frombuffer(hashlib.sha256(keys.tobytes()).digest(), np.int32)
        starts: Any = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.int32)
        padded: Any = np.pad(keys % size, (0, capacity + size - len(keys))).astype(np.int32)
        return cls(digest, starts, padded), slots[: len(rows)]

    @property
    def slots(self) -> int:
        return len(self.rows)

    def factor(self, matrix: Array, diagonal: Array) -> tuple[LinearMap, Array]:
        """The inverse of `matrix` with `diagonal` added, and whether a pivot broke down."""
        from jax.experimental.buffer_callback import buffer_callback

        def call(function: Any, result: Any, *more: Array) -> Array:
            callback = buffer_callback(function, result, vmap_method="sequential")
            return callback(self.digest, self.starts, self.rows, matrix, diagonal, *more)

        def solve(rhs: Array) -> Array:
            return call(_solve, jax.ShapeDtypeStruct(rhs.shape, rhs.dtype), rhs)

        return solve, call(_check, jax.ShapeDtypeStruct((), jnp.int32)) != 0


class _Memo:
    """qdldl's ordering for one pattern, and its factor of the latest matrix."""

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        import scipy.sparse

        count, size = starts[-1], len(starts) - 1
        arrays = np.zeros(count), rows[:count].copy(), starts.copy()
        self.upper = scipy.sparse.csc_matrix(arrays, shape=(size, size))
        self.on_diagonal = starts[1:].astype(np.intp) - 1
        self.matrix, self.diagonal = np.zeros(0), np.zeros(0)
        self.solver: Any = None
        self.lock = threading.Lock()

    def factor(self, matrix: np.ndarray, diagonal: np.ndarray) -> None:
        matrix = matrix[: len(self.upper.data)]
        if np.array_equal(diagonal, self.diagonal) and np.array_equal(matrix, self.matrix):
            return
        if self.solver is None:
            self._order()
        self.upper.data[:] = matrix
        self.upper.data[self.on_diagonal] += diagonal
        self.solver.update(self.upper, upper=True)
        self.matrix, self.diagonal = matrix.copy(), diagonal.copy()

    def _order(self) -> None:
        import qdldl

        # The constructor raises at a zero pivot, and the identity has none.
        self.upper.data[self.on_diagonal] = 1
        self.solver = qdldl.Solver(self.upper, upper=True)

    def has_failed(self) -> bool:
        """`update` stops at a zero pivot in silence, and leaves that pivot in the factor."""
        pivots = self.solver.factors()[1]
        return not np.all(np.isfinite(pivots) & (pivots != 0))


_MEMOS: collections.OrderedDict[bytes, _Memo] = collections.OrderedDict()
_MEMOS_LOCK = threading.Lock()


def _memo(digest: Any, starts: Any, rows: Any) -> _Memo:
    key = np.asarray(digest).tobytes()
    with _MEMOS_LOCK:
        if key not in _MEMOS:
            _MEMOS[key] = _Memo(np.asarray(starts), np.asarray(rows))
        _MEMOS.move_to_end(key)
        if len(_MEMOS) > KEPT_FACTORS:
            _MEMOS.popitem(last=False)
        return _MEMOS[key]


def _solve(_context: Any, out: Any, *buffers: Any) -> None:
    memo, (matrix, diagonal, rhs) = _memo(*buffers[:3]), map(np.asarray, buffers[3:])
    with memo.lock, np.errstate(all="ignore"):
        memo.factor(matrix, diagonal)
        np.asarray(out)[...] = memo.solver.solve(rhs)


def _check(_context: Any, out: Any, *buffers: Any) -> None:
    memo, (matrix, diagonal) = _memo(*buffers[:3]), map(np.asarray, buffers[3:])
    with memo.lock, np.errstate(all="ignore"):
        memo.factor(matrix, diagonal)
        np.asarray(out)[...] = memo.has_failed()
