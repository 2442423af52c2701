"""Rounding a matrix's shape up, so that problems of nearly one size share a compilation."""

from typing import Any

import numpy as np

LEAST_SHAPE = (256, 32)
MAX_PADDED_ENTRIES = 2**16
"""Up to this size, the work that padding adds is nothing beside one compilation."""


def small_shape(rows: int, columns: int) -> tuple[int, int] | None:
    """The shape that a small matrix is padded to, or `None` if the matrix is not small."""
    rows = max(_power_of_two(rows), LEAST_SHAPE[0])
    columns = max(_power_of_two(columns), LEAST_SHAPE[1])
    return (rows, columns) if rows * columns <= MAX_PADDED_ENTRIES else None


def padded(array: Any, *shape: int, fill: float = 0.0) -> np.ndarray:
    """A float64 copy of a NumPy or SciPy-sparse array, dense, and lengthened to `shape`."""
    result = np.full(shape, fill)
    result[tuple(map(slice, array.shape))] = array.toarray() if hasattr(array, "nnz") else array
    return result


def _power_of_two(size: int) -> int:
    return 1 << int(size - 1).bit_length()
