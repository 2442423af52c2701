"""Taking a matrix of any kind where an operator is expected."""

from typing import Any

from jaxpd._core.arrays import as_float
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Dense
from jaxpd.operators._sparse import Sparse, is_sparse


def as_operator(value: Any, name: str) -> Operator:
    """`value` as an operator. Errors call it `name`."""
    if isinstance(value, Operator):
        return value
    if is_sparse(value):
        return Sparse._from_matrix(value, name)
    if callable(value):
        raise TypeError(f"{name} is a callable; wrap it in FromFunction(callable, shape).")
    matrix = as_float(value, name)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix or an operator, but has shape {matrix.shape}.")
    return Dense(matrix)
