"""Semidefinite cones, with Nesterov and Todd's scaling as Todd, Toh and Tütüncü (1998) factor it.

The last two axes hold a symmetric matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import LinearMap, Numeric, matmul
from jaxpd._core.cholesky import cholesky


class Semidefinite(NamedTuple):
    exponent: Numeric = None

    def unit(self, like: Array) -> Array:
        return jnp.zeros_like(like) + jnp.eye(like.shape[-1], dtype=like.dtype)[None]

    def scaling(self, s: Array, z: Array) -> "_Scaling":
        of_s, of_z = jnp.split(cholesky(jnp.concatenate([s, z])), 2)
        # Near the central path this is nearly a multiple of a rotation, so its square loses little.
        both = matmul(of_z.mT, of_s)
        squares, vectors = lapack.eigh(matmul(both.mT, both))
        point = jnp.sqrt(squares)
        for_z = matmul(of_s, vectors) * jax.lax.rsqrt(point)[:, None]
        for_s = matmul(of_z, matmul(both, vectors)) * (point**-1.5)[:, None]
        return _Scaling(for_s, for_z, point)


class _Scaling(NamedTuple):
    """PᵀSP = RᵀZR = diag(`point`), where P is `for_s` and R = P⁻ᵀ is `for_z`. HV = PPᵀVPPᵀ."""

    for_s: Array
    for_z: Array
    point: Array

    @property
    def bulk(self) -> float:
        return 0.0

    def root(self, v: Array) -> Array:
        return _congruent(self.for_s, v)

    def inverse_root(self, curvature: Array) -> LinearMap:
        basis, values, _ = lapack.svd(self.for_z)
        products = values[:, None] * values[..., None]
        shares = products * jax.lax.rsqrt(1 + curvature * products**2)
        return lambda v: shares * _congruent(basis, v)

    def aim(self, centre: Array, ds: Array, dz: Array) -> Array:
        product = matmul(*self._scaled(ds, dz))
        wanted = 2 * centre * Semidefinite().unit(ds) - product - product.mT
        return _congruent(self.for_s.mT, wanted / (self.point[:, None] + self.point[..., None]))

    def rates(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        scale = jax.lax.rsqrt(self.point[:, None] * self.point[..., None])
        moves = jnp.concatenate([scale * move for move in self._scaled(ds, dz)])
        primal, dual = jnp.split(-lapack.eigvalsh(moves)[:, 0], 2)
        return primal, dual

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self.root(ds), _congruent(self.for_z, dz)


def _congruent(basis: Array, v: Array) -> Array:
    """BᵀVB for a symmetric V. With V on the left, a batch of them is one product."""
    return matmul(matmul(v, basis).mT, basis)
