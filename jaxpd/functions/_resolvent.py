"""Solving (I + step·H) d = rhs for a positive semidefinite H, with a step per entry."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import LinearMap, divide, eps, largest, matmul, sqrt
from jaxpd._core.cholesky import cholesky, cholesky_solve
from jaxpd.functions._array_function import rounding


def solve_shifted(
    hessian: LinearMap, step: Array, rhs: Array, inverse: Callable[[Array], LinearMap]
) -> Array:
    """The solution, differentiated implicitly. Steps are all positive or all zero.

    `inverse(root)` gives the map that inverts I + root·H·root, with root = √step.
    """
    root = jnp.zeros_like(rhs) + jnp.sqrt(jax.lax.stop_gradient(step))
    invert, scale = inverse(root), jnp.where(root == 0, 1, divide(root, largest(root)))
    return jax.lax.custom_linear_solve(
        lambda d: d + step * hessian(d),
        rhs,
        lambda _, b: scale * invert(b / scale),
        lambda _, b: invert(b * scale) / scale,
    )


def by_conjugate_gradients(hessian: LinearMap, diagonal: Array) -> Callable[[Array], LinearMap]:
    """An `inverse` for `solve_shifted`, preconditioned by an estimate of H's diagonal."""

    def inverse(root: Array) -> LinearMap:
        balance = jax.lax.rsqrt(1 + root**2 * diagonal)

        def product(u: Array) -> Array:
            return balance * (balance * u + root * hessian(root * balance * u))

        def invert(b: Array) -> Array:
            size = largest(balance * b)  # so that no square overflows
            u, _ = jax.scipy.sparse.linalg.cg(
                product, divide(balance * b, size), tol=eps(b), maxiter=10 * b.size + 20
            )
            return size * balance * u

        return invert

    return inverse


def by_cholesky(matrix: Array) -> Callable[[Array], LinearMap]:
    """An `inverse` for `solve_shifted`."""

    def inverse(root: Array) -> LinearMap:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        scaled = root.reshape(-1, 1) * jax.lax.stop_gradient(matrix) * root.reshape(1, -1)

        def from_square_root() -> Array:
            # The identity drowned in a singular matrix's rounding, so never form the sum.
            scales, values, vectors = equilibrated_eigh(scaled)
            half = sqrt(values)[:, None] * vectors.T * scales[None, :]
            return lapack.qr(jnp.concatenate([half[::-1], identity]), mode="r").T

        factor = cholesky(identity + scaled)
        is_accurate = jnp.all(jnp.diag(factor) ** 2 > eps(matrix) ** 0.5 * jnp.diag(scaled))
        factor = jax.lax.cond(is_accurate, lambda: factor, from_square_root)
        return lambda b: cholesky_solve(factor, b)

    return inverse


def equilibrated_eigh(matrix: Array) -> tuple[Array, Array, Array]:
    """(d, λ, V) with matrix = d V λ Vᵀ d. The λ increase, and those at rounding level are zero."""
    diagonal = jnp.diag(matrix)
    scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = lapack.eigh(matrix / scales[:, None] / scales[None, :])
    return scales, jnp.where(values <= rounding(values) / 8 * values[-1], 0, values), vectors


def range_projector(matrix: Array) -> Array:
    """The orthogonal projector on the range. Its first derivative holds the rank constant."""
    held = jax.lax.stop_gradient(matrix)
    scales, values, vectors = equilibrated_eigh(held)
    vectors = vectors / scales[:, None]
    basis = jnp.where((values == 0)[None, :], lapack.qr(vectors)[0], 0)
    null = matmul(basis, basis.T)
    projector = jnp.eye(len(matrix), dtype=matrix.dtype) - null
    half = matmul(projector, vectors * sqrt(divide(1, values))[None, :])
    change = matmul(half, matmul(half.T, matmul(matrix - held, null)))
    return projector + change + change.T
