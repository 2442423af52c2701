"""Weighted Gram matrices Kᵀ diag(w) K, formed from the rows whose weight is not zero."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import reductions
from jaxpd._core.arrays import matmul
from jaxpd.operators import Dense, Operator
from jaxpd.operators.algebra import Adjoint

GROUP = 64
"""Rows are counted in groups of this many, since a cumulative sum over all of them is slow."""


def stored(operator: Operator, dtype: jnp.dtype) -> Operator:
    """The operator as a diagonal, a matrix or a matrix's adjoint. A matrix is not copied."""
    if operator._diagonal() is not None:
        return operator
    if isinstance(operator, Adjoint):
        return Adjoint(Dense._build(M=operator.T._matrix(dtype)))
    return Dense._build(M=operator._matrix(dtype))


def add_gram(total: Array, operator: Operator, weights: Array) -> Array:
    """total + Kᵀ diag(weights) K, for K from `stored` but not diagonal.

    The loop takes a chunk of rows at a time. Its cost follows the number of nonzero weights, also
    under `vmap`, and a matrix that is spread over devices is never gathered.
    """
    transposed = isinstance(operator, Adjoint)
    matrix = (operator.T if transposed else operator)._matrix(total.dtype)

    def gram(rows: Array, scale: Array) -> Array:
        if transposed:
            return matmul(rows * scale[None, :], rows.T)
        return matmul(rows.T, rows * scale[:, None])

    if len(weights) <= GROUP:
        return total + gram(matrix, weights)

    chunk = min(max(32, 2**11 // len(total)), 256, len(weights) // 2)
    used = jnp.pad(weights != 0, (0, -len(weights) % GROUP)).reshape(-1, GROUP)
    ends = jnp.cumsum(_count(used))
    so_far = jnp.triu(jnp.ones((GROUP, GROUP), jnp.float32))

    def add_chunk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, total = carry
        rank = start + jnp.arange(chunk, dtype=jnp.int32)
        group = jnp.minimum(_count(ends[None, :] <= rank[:, None]), len(ends) - 1)
        within = matmul(used[group].astype(jnp.float32), so_far).astype(jnp.int32)
        index = group * GROUP + _count(within - within[:, -1:] <= (rank - ends[group])[:, None])
        rows = jnp.take(matrix, index, axis=int(transposed), mode="clip")
        scale = jnp.where(rank < ends[-1], jnp.take(weights, index, mode="clip"), 0)
        return start + chunk, total + gram(rows, scale)

    start = jnp.zeros((), jnp.int32)
    return jax.lax.while_loop(lambda carry: carry[0] < ends[-1], add_chunk, (start, total))[1]


def _count(flags: Array) -> Array:
    return reductions.total(flags.astype(jnp.int32), axis=1)
