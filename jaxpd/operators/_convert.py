"""Taking a matrix of any kind where an operator is expected."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.pairs import as_numeric, is_complex
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Dense
from jaxpd.operators._sparse import Sparse, is_sparse
from jaxpd.operators._structure import MAX_DENSE_ENTRIES

COLUMNS_AT_ONCE = 64


def as_operator(value: Any, name: str) -> Operator:
    """`value` as an operator. Errors call it `name`."""
    if isinstance(value, Operator):
        return value
    if is_sparse(value) and np.issubdtype(value.dtype, np.complexfloating):
        real, imag = (Sparse._from_matrix(part, name) for part in _parts_of_sparse(value))
        return real + 1j * imag
    if is_sparse(value):
        return Sparse._from_matrix(value, name)
    if (module := sys.modules.get("scipy.sparse.linalg")) and isinstance(
        value, module.LinearOperator
    ):
        return as_operator(_matrix_of(value, name), name)
    if callable(value):
        raise TypeError(f"{name} is a callable; wrap it in FromFunction(callable, shape).")
    matrix = as_numeric(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or an operator, but has shape {matrix.shape}.")
    return Dense(matrix)


def _parts_of_sparse(matrix: Any) -> list[Any]:
    if hasattr(matrix, "tocoo"):
        return [matrix.real, matrix.imag]
    return [
        jax.tree.map(lambda a, part=part: part(a) if is_complex(a) else a, matrix)
        for part in (jnp.real, jnp.imag)
    ]


def _matrix_of(operator: Any, name: str) -> Any:
    """A SciPy `LinearOperator` runs outside JAX, so its matrix is read once."""
    if is_sparse(wrapped := getattr(operator, "A", operator)) and wrapped.shape == operator.shape:
        return wrapped
    m, n = map(int, operator.shape)
    if m * n > MAX_DENSE_ENTRIES:
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace, and at {m:,} × {n:,} it is "
            "too large to read as a matrix. Pass a sparse matrix, or write its product with "
            "jax.numpy and wrap that function in FromFunction."
        )
    starts = range(0, n, COLUMNS_AT_ONCE)
    bases = (np.eye(n, min(COLUMNS_AT_ONCE, n - k), -k, operator.dtype) for k in starts)
    return np.hstack([operator.matmat(basis) for basis in bases])
