"""Cholesky factors and the solves with them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric
from jaxpd._core.lapack import unspread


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
    lower = cholesky(matrix)
    return partial(cholesky_solve, lower), jnp.isnan(lower[-1:, -1:].sum())
