"""The logarithm of a determinant, for a matrix or summed over a stack."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import norm
from jaxpd._core.lapack import unspread
from jaxpd.functions._array_function import rounding


def negative_log_det(x: Array) -> Array:
    """Infinite unless x is positive definite, to within rounding."""
    # A prox's least eigenvalue may be lost in the rounding of its largest.
    lift = rounding(x) * norm(x, (-2, -1), keepdims=True) + jnp.finfo(x.dtype).tiny ** 0.25
    lift = jnp.where(is_definite(x), 0, jax.lax.stop_gradient(lift))
    lifted = x + lift * _identity(x)
    inside = is_definite(lifted).all()
    return jnp.where(inside, -_log_det(jnp.where(inside, lifted, _identity(x))), jnp.inf)


def _identity(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), x.shape)


def is_definite(x: Array) -> Array:
    factor = unspread(jnp.linalg.cholesky, 1, jax.lax.stop_gradient(x))
    return jnp.isfinite(factor).all((-2, -1), keepdims=True)


def _log_det(x: Array) -> Array:
    # Unlike eigenvalues, a Cholesky factor has derivatives of every order at a repeated value.
    return 2 * jnp.sum(jnp.log(jnp.diagonal(unspread(jnp.linalg.cholesky, 1, x), 0, -2, -1)))
