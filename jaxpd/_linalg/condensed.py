"""The augmented matrix of a dense system, by a Cholesky factor of its smaller Schur complement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, matmul
from jaxpd._core.cholesky import cholesky, cholesky_solve
from jaxpd._core.node import Node
from jaxpd._linalg.augmented import AugmentedInverse
from jaxpd._linalg.protocol import System

REGULARISATION = 4
"""The roundings by which the complement's diagonal is raised."""


class Condensed(Node):
    def analyse(self, system: System) -> "_Analysis":
        dtype, quadratic = system.zeros.dtype, system.quadratic
        K = jnp.concatenate([operator.to_dense(dtype) for operator in system.operators])
        return _Analysis(K, None if quadratic is None else quadratic.to_dense(dtype))


class _Analysis(NamedTuple):
    K: Array
    Q: Array | None

    def factor_augmented(self, d: Array, e: Array) -> tuple[AugmentedInverse, Array]:
        if self.Q is None and len(e) < len(d):
            # The halves trade places, and a change of signs restores the form.
            swapped, failed = _Analysis(-self.K.T, None).factor_augmented(e, d)
            return lambda top, bottom: swapped(-bottom, -top)[::-1], failed
        K, schur = self.K, matmul(self.K.T, self.K / e[:, None])
        if self.Q is not None:
            schur += self.Q
        on_diagonal = jnp.eye(len(d), dtype=bool)
        schur = jnp.where(on_diagonal, schur * (1 + REGULARISATION * eps(d)) + d[None], schur)
        lower = cholesky(schur)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            x = cholesky_solve(lower, top + matmul(bottom / e, K))
            return x, (matmul(K, x) - bottom) / e

        return solve, jnp.isnan(lower[:1, :1].sum())
