"""Cholesky factors and the solves with them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, matmul
from jaxpd._core.lapack import unspread
from jaxpd._core.platform import on_cpu
from jaxpd._core.reductions import together

TINY_SIDE = 20
"""Up to this side a product with the factor's inverse is quicker than a triangular solve."""


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite.

    It has no derivative. A solve with it gets one from the equation that it solves.
    """
    return unspread(_factor, 1, jax.lax.stop_gradient(matrix))


def _factor(matrix: Array) -> Array:
    # Its transpose is already in LAPACK's order.
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def substituted(lower: Array, rhs: Numeric, transposed: bool = False) -> Array:
    """L⁻¹ rhs, or L⁻ᵀ rhs."""
    return jax.lax.linalg.triangular_solve(
        lower, rhs, left_side=True, lower=True, transpose_a=transposed
    )


def cholesky_solve(lower: Array, rhs: Array) -> Array:
    """(L Lᵀ)⁻¹ rhs, where `rhs` counts as one vector whatever its shape."""
    return substituted(lower, substituted(lower, rhs.reshape(-1, 1)), True).reshape(rhs.shape)


def inverse(matrix: Array) -> tuple[LinearMap, Array]:
    """The product with a symmetric matrix's inverse, and whether it is not positive definite."""
    if not 0 < len(matrix) <= TINY_SIDE:
        lower = cholesky(matrix)
        return partial(cholesky_solve, lower), jnp.isnan(lower[-1:, -1:].sum())
    # As L⁻ᵀL⁻¹. Formed outright, its rounding would swamp the directions in which it is small.
    half = (_inverse_factor_by_loop if on_cpu() else _inverse_factor)(jax.lax.stop_gradient(matrix))

    def solve(rhs: Array) -> Array:
        return matmul(matmul(half, rhs.ravel()), half).reshape(rhs.shape)

    return solve, ~jnp.isfinite(half[-1, -1])


def _inverse_factor(matrix: Array) -> Array:
    return substituted(_factor(matrix), np.eye(len(matrix), dtype=matrix.dtype))


def _inverse_factor_by_loop(matrix: Array) -> Array:
    """L⁻¹, by elimination on [matrix | I]. Each column of I takes the place of one that is done."""

    def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, k, work = carry
        at_k = partial(
            jax.lax.dynamic_index_in_dim, index=k, keepdims=False, allow_negative_indices=False
        )
        row = at_k(work)
        goes_on, later, scale = together((k < len(row) - 1, k + 1, jax.lax.rsqrt(at_k(row))))
        i, j = (jax.lax.broadcasted_iota(k.dtype, work.shape, axis) for axis in (0, 1))
        down, across = (jax.lax.broadcast_in_dim(row * scale, work.shape, [a]) for a in (0, 1))
        across = jnp.where(j == k, scale, across)
        below = jnp.where(j == k, 0, work) - down * across
        finished = jnp.where(i < k, work, jnp.where(j > k, 0, across))
        return goes_on, later, jnp.where(i > k, below, finished)

    start = jnp.asarray(True), jnp.int32(0), matrix
    return jax.lax.while_loop(lambda carry: carry[0], eliminate, start)[2]
