"""Cones of three entries that are not self-dual, by Dahl and Andersen's method (2022).

The first axis runs over a cone's entries. Such a cone gives only its barrier F, the inverse of −∇F,
and a test for its interior and its dual's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, eps
from jaxpd._subproblems.cones.protocol import through_root

HALVINGS, LONGEST = 14, 2.0
"""The bisection for the longest step."""
CENTRAL = 0.4
"""As a power of the precision, how near the central path a pair takes the barrier's own Hessian."""


@dataclass(frozen=True)
class ThreeDimensional:
    exponent: Numeric = None

    def barrier(self, s: Array) -> Array:
        raise NotImplementedError

    def shadow(self, z: Array) -> Array:
        """The s with −∇F(s) = z."""
        raise NotImplementedError

    def is_inside(self, s: Array, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def gradient(self, s: Array) -> Array:
        return jax.grad(lambda s: self.barrier(s).sum())(s)

    def hessian_times(self, s: Array, v: Array) -> Array:
        return jax.jvp(self.gradient, (s,), (v,))[1]

    def scaling(self, s: Array, z: Array) -> "_Scaling":
        """H maps s to z and z's shadow to s's. On the third direction it follows μ∇²F."""
        axes = jnp.broadcast_to(jnp.eye(3, dtype=s.dtype)[..., None], (3, *s.shape))
        hessian = jax.vmap(self.hessian_times, (None, 0))(s, axes)
        mu, of_z, of_s = _dot(s, z) / 3, self.shadow(z), -self.gradient(s)
        off_s, off_z = s - mu[None] * of_z, z - mu[None] * of_s
        third = jnp.cross(s, off_s, axis=0)
        third /= jnp.sqrt(_dot(third, third))[None]

        def beyond_s(v: Array) -> Array:
            return _times(hessian, v) - of_s * (_dot(of_s, v) / 3)[None]

        # What is left of the Hessian without the two directions that the first terms take.
        across = beyond_s(off_s)
        left = _dot(third, beyond_s(third)) - _dot(third, across) ** 2 / _dot(off_s, across)
        weights = jnp.stack([1 / (3 * mu), 1 / _dot(off_s, off_z), mu * left])
        factor = jnp.stack([z, off_z, third]) * jnp.sqrt(weights)[:, None]
        lower = _cholesky(hessian)
        apart = (_dot(off_s, off_z) > eps(s) ** CENTRAL * mu) & (left > 0)
        factor = jnp.where(apart[None, None], factor, jnp.sqrt(mu)[None, None] * lower)
        return _Scaling(self, s, z, of_s, factor, lower)


class _Scaling(NamedTuple):
    """H is the sum of vvᵀ over the three v of `factor`, and ∇²F(s) that over those of `lower`."""

    cone: ThreeDimensional
    s: Array
    z: Array
    shadow: Array
    factor: Array
    lower: Array

    @property
    def bulk(self) -> float:
        return 0.0

    def root(self, v: Array) -> Array:
        return _times(self.factor, v)

    def inverse_root(self, curvature: Array) -> LinearMap:
        raised = jnp.eye(3, dtype=curvature.dtype)[..., None] * jnp.sqrt(curvature)[None]
        columns, upper = list(jnp.concatenate([self.factor, raised]).swapaxes(0, 1)), []
        for i in range(3):
            unit = columns[i] / jnp.linalg.norm(columns[i], axis=0)[None]
            row = [(j >= i) * jnp.sum(unit * column, axis=0) for j, column in enumerate(columns)]
            columns = [c - unit * r[None] for c, r in zip(columns, row, strict=True)]
            upper.append(jnp.stack(row))
        return lambda v: _forward(jnp.stack(upper), v)

    def aim(self, centre: Array, ds: Array, dz: Array) -> Array:
        along = through_root(lambda v: _forward(self.lower, v), dz)
        bend = jax.jvp(lambda s: self.cone.hessian_times(s, ds), (self.s,), (along,))[1]
        return centre * self.shadow + jnp.where(jnp.isfinite(bend).all(0)[None], bend / 2, 0)

    def rates(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        def halve(k: Array, lengths: Array) -> Array:
            tried = lengths + LONGEST * 0.5 ** (k + 1).astype(lengths.dtype)
            inside = self.cone.is_inside(self.s + tried[:1] * ds, self.z + tried[1:] * dz)
            return jnp.where(jnp.stack(inside), tried, lengths)

        lengths = jax.lax.fori_loop(jnp.int32(0), HALVINGS, halve, jnp.zeros_like(ds[:2]))
        primal, dual = 1 / jnp.maximum(lengths, eps(ds))
        return primal, dual


def _dot(u: Array, v: Array) -> Array:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def _times(rows: Array, v: Array) -> Array:
    return _dot(rows.swapaxes(0, 1), v[:, None])


def _cholesky(matrix: Array) -> Array:
    """The columns of the lower factor. A pivot that rounding has swamped is that rounding."""
    columns, least = [], eps(matrix) * jnp.diagonal(matrix, 0, 0, 1).T
    for i in range(3):
        pivot = jnp.maximum(matrix[i, i], least[i])
        column = jnp.concatenate([0 * matrix[i, :i], pivot[None], matrix[i, i + 1 :]])
        columns.append(column * jax.lax.rsqrt(pivot)[None])
        matrix -= columns[i][None] * columns[i][:, None]
    return jnp.stack(columns)


def _forward(upper: Array, v: Array) -> Array:
    """U⁻ᵀv."""
    a = v[0] / upper[0, 0]
    b = (v[1] - upper[0, 1] * a) / upper[1, 1]
    return jnp.stack([a, b, (v[2] - upper[0, 2] * a - upper[1, 2] * b) / upper[2, 2]])
