"""Second-order cones, with Nesterov and Todd's scaling (1997) by Vandenberghe's formulas (2010).

The first axis runs over a cone's entries, head first, and zeros may pad a short cone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, divide


class SecondOrder(NamedTuple):
    exponent: Numeric = None

    def unit(self, like: Array) -> Array:
        return _on_axis(1, like)

    def scaling(self, s: Array, z: Array) -> "_Scaling":
        of_s, of_z = _root_of_determinant(s), _root_of_determinant(z)
        s, z = s / of_s[None], z / of_z[None]
        gamma = jnp.sqrt((1 + s[0] * z[0] + _tail_dot(s, z)) / 2)
        apart, root = _radius(s - z), jnp.sqrt(of_s * of_z)
        tail = (gamma + z[0])[None] * s[1:] + (gamma + s[0])[None] * z[1:]
        return _Scaling(
            jnp.sqrt(of_s / of_z),
            (s[0] + z[0] + apart) / (2 * gamma),
            divide(s[1:] - z[1:], apart[None]),
            root[None] * _joined(gamma, tail / (s[0] + z[0] + 2 * gamma)[None]),
            root,
        )


class _Scaling(NamedTuple):
    """H = W⁻², for the symmetric W with Wz = W⁻¹s.

    Attributes:
        mean: W's eigenvalue across the plane of the axis and `direction`.
        stretch: In that plane its eigenvalues are `mean` times this, and over this.
        direction: A unit vector without a head, or zero.
        point: Wz.
        size: The root of that point's determinant.
    """

    mean: Array
    stretch: Array
    direction: Array
    point: Array
    size: Array

    def root(self, v: Array) -> Array:
        return self._times(jnp.reciprocal, v)

    def inverse_root(self, curvature: Array) -> LinearMap:
        return lambda v: self._times(lambda w: w * jax.lax.rsqrt(1 + curvature[0] * w * w), v)

    @property
    def bulk(self) -> Array:
        return self.mean[None] ** -2

    def aim(self, centre: Array, ds: Array, dz: Array) -> Array:
        (u, v), p = self._scaled(ds, dz), self.point
        head = centre - u[0] * v[0] - _tail_dot(u, v)
        product = _joined(head, -(u[:1] * v[1:] + v[:1] * u[1:]))
        # The quotient by the point, in the cone's Jordan algebra.
        head = (p[0] * head - _tail_dot(p, product)) / self.size**2
        quotient = _joined(head, (product[1:] - head[None] * p[1:]) / p[:1])
        return self.root(quotient)

    def rates(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        def rate(move: Array) -> Array:
            p, move = self.point / self.size[None], move / self.size[None]
            head = p[0] * move[0] - _tail_dot(p, move)
            return _radius(move - ((head + move[0]) / (p[0] + 1))[None] * p) - head

        primal, dual = map(rate, self._scaled(ds, dz))
        return primal, dual

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self.root(ds), self._times(lambda w: w, dz)

    def _times(self, function: Callable[[Array], Array], v: Array) -> Array:
        """The product of a function of W with v."""
        along = jnp.sum(self.direction * v[1:], axis=0)
        long = (v[0] + along) / 2 * function(self.mean * self.stretch)
        short = (v[0] - along) / 2 * function(self.mean / self.stretch)
        across = function(self.mean)[None] * (v[1:] - along[None] * self.direction)
        return _joined(long + short, (long - short)[None] * self.direction + across)


def _tail_dot(u: Array, v: Array) -> Array:
    return jnp.sum(u[1:] * v[1:], axis=0)


def _radius(v: Array) -> Array:
    return jnp.sqrt(_tail_dot(v, v))


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def _on_axis(height: float, like: Array) -> Array:
    return _joined(jnp.full_like(like[0], height), jnp.zeros_like(like[1:]))


def _root_of_determinant(v: Array) -> Array:
    return jnp.sqrt((v[0] - (r := _radius(v))) * (v[0] + r))
