"""Lanczos's iteration, for the extreme eigenvalues of a symmetric map."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import LinearMap, PyTree, divide, dot, norm


def ritz_pairs(product: LinearMap, start: Array, steps: int) -> tuple[Array, Array]:
    """Increasing estimates of eigenvalues, and their vectors in the Lanczos basis.

    The estimates lie within the spectrum, up to rounding.
    """
    return checked_eigh(lanczos(product, start, jnp.zeros(steps, start.dtype))[1])


def lanczos(product: LinearMap, start: Array, weights: Array) -> tuple[Array, Array]:
    """The basis vectors summed with `weights`, and the tridiagonal matrix. No basis is stored."""

    def step(carry: PyTree, weight: Array) -> tuple[PyTree, Array]:
        # Normalised here, since XLA may round each fused copy of the random start differently.
        direction, behind, total = carry
        v = divide(direction, norm(direction))
        w = product(v) - behind
        alpha = dot(w, v)
        w -= alpha * v
        beta = norm(w)
        return (w, beta * v, total + weight * v), jnp.stack([alpha, beta])

    zeros = jnp.zeros_like(start)
    (_, _, total), entries = jax.lax.scan(step, (start, zeros, zeros), weights)
    return total, jnp.diag(entries[:, 0]) + jnp.diag(entries[:-1, 1], -1)


def checked_eigh(lower: Array) -> tuple[Array, Array]:
    """From the lower triangle. Entries that are not finite never reach LAPACK, and give NaN."""
    finite = jnp.all(jnp.isfinite(lower))
    values, vectors = lapack.eigh(jnp.where(finite, lower, 0), symmetrize_input=False)
    return jnp.where(finite, values, jnp.nan), jnp.where(finite, vectors, jnp.nan)
