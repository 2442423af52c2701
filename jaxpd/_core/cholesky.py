"""Cholesky factors that two batches can take at once.

On the CPU, jaxlib 0.10 spreads a large batch over XLA's threads and blocks one of them until the
rest are done. Two such calls in one program can wait for each other for ever. A small batch stays
on the calling thread, so a large one goes in groups.
"""

import jax
from jax import Array

from jaxpd._core.batching import in_groups

UNSPREAD_WORK = 2**19
"""Members times side³. jaxlib was seen to keep twice this on the calling thread."""


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite.

    It has no derivative. A solve with it gets one from the equation that it solves.
    """
    width = max(UNSPREAD_WORK // max(len(matrix), 1) ** 3, 1)
    return in_groups(_factor, width)(jax.lax.stop_gradient(matrix))


def _factor(matrix: Array) -> Array:
    # Its transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
