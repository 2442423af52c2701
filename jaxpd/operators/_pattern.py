"""Where an operator's entries lie, known at trace time even when its arrays are traced.

A sparse matrix's indices are leaves, so that all patterns of one size share a compilation. A
factorisation inside the program depends on the pattern, though, and needs it on the host. So the
pytree's structure also holds a `Pattern`, and two of those are equal unless a trace has relied on
one of them. A jitted function is then traced again for a new pattern only if it factorises.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpd._core.arrays import PyTree

MAX_PATTERN_ENTRIES = 20_000_000
"""A dense part or a product with more entries than this declares no pattern."""
_RELIED_ON: set[bytes] = set()
"""The digests of the patterns that are built into some trace."""


class Sparsity(NamedTuple):
    """The place of each of an operator's `stored_values`, for flattened variables.

    Attributes:
        rows: −1 for a value that is only padding. Values in one place add up.
        columns: Likewise.
        recipe: The arrays that `stored_values` needs, which a program takes as arguments.
    """

    rows: np.ndarray
    columns: np.ndarray
    recipe: PyTree = None

    def transposed(self) -> "Sparsity":
        return Sparsity(self.columns, self.rows, self.recipe)


def joined(parts: list[Sparsity | None], offsets: list[int]) -> Sparsity | None:
    """For the parts' values one after another, with each part moved down by its offset."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    rows = [np.where(p.rows < 0, -1, p.rows + at) for p, at in zip(known, offsets, strict=True)]
    columns = [part.columns for part in known]
    return Sparsity(np.concatenate(rows), np.concatenate(columns), [p.recipe for p in known])


def multiplied(left: Sparsity | None, right: Sparsity | None) -> Sparsity | None:
    """For a product, with one value for each pair that meets. The recipe starts with the pairs."""
    if left is None or right is None:
        return None
    by_row = np.argsort(right.rows, kind="stable")
    first, stop = (np.searchsorted(right.rows[by_row], left.columns, s) for s in ("left", "right"))
    counts = np.where(left.columns < 0, 0, stop - first)
    if counts.sum() > MAX_PATTERN_ENTRIES:
        return None
    i, j = np.repeat(np.arange(len(counts)), counts), by_row[ranges(first, counts)]
    recipe = i.astype(np.int32), j.astype(np.int32), left.recipe, right.recipe
    return Sparsity(left.rows[i], right.columns[j], recipe)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(start, start + length)` for each pair, joined."""
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


class Pattern:
    """The index arrays of a sparse matrix as they were when last concrete, or `None`."""

    def __init__(self, columns: Any = None, rows: Any = None) -> None:
        self.columns, self.rows = columns, rows

    def after(self, columns: Any, rows: Any) -> "Pattern":
        """The pattern of a matrix that JAX has rebuilt with these leaves."""
        if columns is self.columns and rows is self.rows:
            return self
        if isinstance(columns, jax.core.Tracer) or isinstance(rows, jax.core.Tracer):
            is_new_stack = np.ndim(columns) > np.ndim(self.columns)
            return Pattern() if is_new_stack else self
        are_arrays = all(isinstance(a, jax.Array | np.ndarray) for a in (columns, rows))
        return Pattern(columns, rows) if are_arrays else self

    @functools.cached_property
    def indices(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Both arrays on the host. A stack of matrices has them if its members agree."""
        if not (_is_readable(self.columns, 2) and _is_readable(self.rows, 1)):
            return None
        columns, rows = np.asarray(self.columns), np.asarray(self.rows)
        if 0 in rows.shape[:-1]:
            return None
        first = columns[(0,) * (columns.ndim - 2)], rows[(0,) * (rows.ndim - 1)]
        return first if np.all(columns == first[0]) and np.all(rows == first[1]) else None

    @functools.cached_property
    def digest(self) -> bytes | None:
        if self.indices is None:
            return None
        return hashlib.sha256(b"".join(array.tobytes() for array in self.indices)).digest()

    def rely_on(self) -> None:
        """Record that a trace is only right for this pattern."""
        if self.digest is not None:
            _RELIED_ON.add(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern):
            return NotImplemented
        if self is other or not _RELIED_ON or self.digest == other.digest:
            return True
        return self.digest not in _RELIED_ON and other.digest not in _RELIED_ON

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Pattern()"


def _is_readable(array: Any, axes: int) -> bool:
    if isinstance(array, jax.Array) and (array.is_deleted() or not array.is_fully_addressable):
        return False
    return array is not None and array.dtype == np.int32 and array.ndim >= axes
