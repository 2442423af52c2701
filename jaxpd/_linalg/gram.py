"""Weighted Gram matrices Kᵀ diag(w) K, formed from the rows whose weight is not zero."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import reductions
from jaxpd._core.arrays import matmul
from jaxpd._core.node import build
from jaxpd._core.platform import on_cpu
from jaxpd._core.sharding import may_be_spread
from jaxpd.operators import Adjoint, Dense, Operator

GROUP = 64
"""Rows are counted in groups of this many, since a cumulative sum over all of them is slow."""
SMALL_PRODUCT = 2**17
"""Up to this many multiplications, using all rows is quicker than finding those in use."""
MOST_ROWS = 2048
"""An accelerator takes this many rows at a time, and a CPU fewer."""
PANELS = 8
"""A sharded matrix's Gram matrix is formed in this many slices."""


def stored(operator: Operator, dtype: jnp.dtype) -> Operator:
    """The operator as a diagonal, a matrix or a matrix's adjoint. A matrix is not copied."""
    if operator.diagonal() is not None:
        return operator
    if isinstance(operator, Adjoint):
        return Adjoint(build(Dense, M=operator.T.to_dense(dtype)))
    return build(Dense, M=operator.to_dense(dtype))


def add_gram(total: Array, operator: Operator, weights: Array) -> Array:
    """total + Kᵀ diag(weights) K, for K from `stored` but not diagonal.

    A matrix that is spread over devices is never gathered.
    """
    if may_be_spread(operator) and is_small(len(total), len(weights)):
        return _add_all_rows(total, operator, weights)
    return _add_used_rows(total, operator, weights)


def is_small(size: int, rows: int) -> bool:
    """Whether a Gram matrix with this side is best formed from all of its rows."""
    return rows <= (GROUP if on_cpu() else MOST_ROWS) or rows * size**2 <= SMALL_PRODUCT


def in_panels(rows_at: Callable[[Array], Array], size: int) -> Array:
    """A square matrix from a function of row numbers, in at most `PANELS` calls.

    For a product of a sharded matrix with itself the compiler gathers one copy. For a product with
    a thin panel it moves the panel.
    """
    width = max(-(-size // PANELS), 1)
    count = -(-size // width)
    numbers = jnp.arange(count * width, dtype=jnp.int32).reshape(count, width)
    return jax.lax.map(rows_at, numbers).reshape(count * width, size)[:size]


def columns(operator: Operator, numbers: Array, dtype: jnp.dtype) -> Array:
    """Some columns of an operator from `stored`, one in each row of the result."""
    if operator.diagonal() is not None:
        zeros = operator.source.zeros(dtype)
        entries = operator.apply(zeros + 1).reshape(1, -1)
        return jax.nn.one_hot(numbers, zeros.size, dtype=dtype) * entries
    if isinstance(operator, Adjoint):
        return jnp.take(operator.T.to_dense(dtype), numbers, axis=0, mode="clip")
    return jnp.take(operator.to_dense(dtype), numbers, axis=1, mode="clip").T


def times(panel: Array, operator: Operator) -> Array:
    """panel K, for K from `stored`."""
    shape = operator.target.packed_shape
    return jax.vmap(lambda row: operator.apply_adjoint(row.reshape(shape)).ravel())(panel)


def _add_all_rows(total: Array, operator: Operator, weights: Array) -> Array:
    def rows_at(numbers: Array) -> Array:
        return times(columns(operator, numbers, total.dtype) * weights[None, :], operator)

    return total + in_panels(rows_at, len(total))


def _add_used_rows(total: Array, operator: Operator, weights: Array) -> Array:
    """A chunk of rows at a time. The cost follows the nonzero weights, also under `vmap`."""
    transposed = isinstance(operator, Adjoint)
    matrix = (operator.T if transposed else operator).to_dense(total.dtype)

    if is_small(len(total), len(weights)):
        rows = matrix.T if transposed else matrix
        return total + matmul((rows * weights[:, None]).T, rows)

    def gram(rows: Array, scale: Array) -> Array:
        rows = rows.T if transposed else rows
        return matmul(rows.T * scale[None, :], rows)

    # Small enough to waste few rows, and large enough for a product to pay.
    chunk = min(max(32, len(total) // 256 * 32, 2**12 // len(total)), 256, len(weights) // 2)
    chunk = chunk if on_cpu() else MOST_ROWS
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
