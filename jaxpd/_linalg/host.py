"""Sparse LDLᵀ on the host, by qdldl (Stellato et al., 2020), for any pattern.

XLA may reorder, repeat or drop a callback, so the only one here is a pure function of the whole
matrix and a right-hand side. The factor that the host keeps between calls is merely a memo of it.
On the CPU it is a `buffer_callback`, which is thirty times quicker than `pure_callback` but cannot
read an accelerator's memory. This file is its one user.
"""

import collections
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap
from jaxpd._core.node import Node
from jaxpd._core.platform import on_cpu

KEPT_FACTORS = 8
"""The host keeps the factors of this many patterns."""
LEAST_LEAVES = 300
"""Fewer nodes with one neighbour are not worth the calls of NumPy that eliminate them."""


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
        arrays = self.digest, self.starts, self.rows, matrix, diagonal

        def solve(rhs: Array) -> Array:
            return _on_host(_solve, rhs, *arrays, rhs)

        return solve, _on_host(_check, jnp.zeros(1, jnp.int32), *arrays)[0] != 0


def _on_host(function: Callable[..., None], like: Array, *arrays: Array) -> Array:
    """What `function(out, *arrays)` writes into a vector `out` of the type of `like`."""
    if on_cpu():
        from jax.experimental.buffer_callback import buffer_callback

        def on_buffers(_context: Any, *buffers: Any) -> None:
            function(*map(np.asarray, buffers))

        result = jax.ShapeDtypeStruct(like.shape, like.dtype)
        return buffer_callback(on_buffers, result, vmap_method="sequential")(*arrays)

    # Without x64 a `pure_callback` rounds float64 on its way in and out, so bits travel instead.
    dtypes, (shape, dtype) = [array.dtype for array in arrays], (like.shape, like.dtype)
    result = jax.eval_shape(_bits, like)

    def on_copies(*copies: Any) -> np.ndarray:
        out, pairs = np.zeros(shape, dtype), zip(copies, dtypes, strict=True)
        function(out, *(np.ravel(np.asarray(copy)).view(own) for copy, own in pairs))
        return out.view(np.uint32).reshape(result.shape)

    bits = jax.pure_callback(on_copies, result, *map(_bits, arrays), vmap_method="sequential")
    return jax.lax.bitcast_convert_type(bits, dtype)


def _bits(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, jnp.uint32)


class _Memo:
    """qdldl's ordering for one pattern, and its factor of the latest matrix.

    Nodes with one neighbour, such as bounds, are first eliminated here. That is quicker, and AMD
    may put such a node after its neighbour, which copies the neighbour's whole column.
    """

    def __init__(self, starts: np.ndarray, rows: np.ndarray) -> None:
        import qdldl
        import scipy.sparse

        size, rows = len(starts) - 1, rows[: starts[-1]].astype(np.intp)
        columns = np.repeat(np.arange(size), np.diff(starts))
        on_diagonal = starts[1:].astype(np.intp) - 1
        is_leaf = (np.diff(starts) == 2) & (np.bincount(rows, minlength=size) == 1)
        is_leaf &= is_leaf.sum() >= LEAST_LEAVES
        self.leaves, self.kept = np.flatnonzero(is_leaf), np.flatnonzero(~is_leaf)
        self.leaf_slots, self.kept_slots = on_diagonal[is_leaf], np.flatnonzero(~is_leaf[columns])
        place = np.cumsum(~is_leaf) - 1
        self.parents = place[rows[self.leaf_slots - 1]]

        i, j = place[rows[self.kept_slots]], place[columns[self.kept_slots]]
        ends = np.searchsorted(j, np.arange(len(self.kept) + 1))
        # The constructor raises at a zero pivot, and the identity has none.
        self.upper = scipy.sparse.csc_matrix(((i == j) * 1.0, i, ends), (len(self.kept),) * 2)
        self.solver = qdldl.Solver(self.upper, upper=True)
        self.on_diagonal, self.count = ends[1:] - 1, len(rows)
        self.matrix = self.diagonal = self.pivots = self.multipliers = np.zeros(0)
        self.lock = threading.Lock()

    def factor(self, matrix: np.ndarray, diagonal: np.ndarray) -> None:
        matrix = matrix[: self.count]
        if np.array_equal(diagonal, self.diagonal) and np.array_equal(matrix, self.matrix):
            return
        self.matrix, self.diagonal = matrix.copy(), diagonal.copy()
        if len(self.leaves):
            entries = matrix[self.leaf_slots - 1].astype(float)
            self.pivots = matrix[self.leaf_slots] + diagonal[self.leaves].astype(float)
            self.multipliers = entries / self.pivots
            diagonal = diagonal[self.kept] - self._by_parent(entries * self.multipliers)
            matrix = matrix[self.kept_slots]
        self.upper.data[:] = matrix
        self.upper.data[self.on_diagonal] += diagonal
        self.solver.update(self.upper, upper=True)

    def solve(self, rhs: np.ndarray, out: np.ndarray) -> None:
        if not len(self.leaves):
            out[:] = self.solver.solve(rhs)
            return
        own = rhs[self.leaves]
        rest = self.solver.solve(rhs[self.kept] - self._by_parent(self.multipliers * own))
        out[self.kept] = rest
        out[self.leaves] = own / self.pivots - self.multipliers * rest[self.parents]

    def _by_parent(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.parents, values, len(self.kept))

    def has_failed(self) -> bool:
        """`update` stops at a zero pivot in silence, and leaves that pivot in the factor."""
        pivots = np.r_[self.pivots, self.solver.factors()[1]]
        return not np.all(np.isfinite(pivots) & (pivots != 0))


_MEMOS: collections.OrderedDict[bytes, _Memo] = collections.OrderedDict()
_MEMOS_LOCK = threading.Lock()


def _memo(digest: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> _Memo:
    key = digest.tobytes()
    with _MEMOS_LOCK:
        if key not in _MEMOS:
            _MEMOS[key] = _Memo(starts, rows)
        _MEMOS.move_to_end(key)
        if len(_MEMOS) > KEPT_FACTORS:
            _MEMOS.popitem(last=False)
        return _MEMOS[key]


def _solve(out: np.ndarray, *arrays: np.ndarray) -> None:
    memo, (matrix, diagonal, rhs) = _memo(*arrays[:3]), arrays[3:]
    with memo.lock, np.errstate(all="ignore"):
        memo.factor(matrix, diagonal)
        memo.solve(rhs, out)


def _check(out: np.ndarray, *arrays: np.ndarray) -> None:
    memo = _memo(*arrays[:3])
    with memo.lock, np.errstate(all="ignore"):
        memo.factor(*arrays[3:])
        out[...] = memo.has_failed()
