"""The algebra of second-order cones for interior steps, with Nesterov and Todd's scaling (1997).

The first axis runs over a cone's entries, head first, and the others over the cones. Zeros may pad
a short cone, and a cone of one entry is a half-line. The formulas are Vandenberghe's (2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide


def tail_dot(u: Array, v: Array) -> Array:
    return jnp.sum(u[1:] * v[1:], axis=0)


def radius(v: Array) -> Array:
    return jnp.sqrt(tail_dot(v, v))


def _joined(head: Array, tail: Array) -> Array:
    return jnp.concatenate([head[None], tail])


def on_axis(height: Array | float, like: Array) -> Array:
    """The point of this height on each cone's axis."""
    return _joined(jnp.zeros_like(like[0]) + height, jnp.zeros_like(like[1:]))


def jordan_product(u: Array, v: Array) -> Array:
    return _joined(u[0] * v[0] + tail_dot(u, v), u[:1] * v[1:] + v[:1] * u[1:])


def _root_of_determinant(v: Array) -> Array:
    return jnp.sqrt((v[0] - (r := radius(v))) * (v[0] + r))


class ConeScaling(NamedTuple):
    """The symmetric W with Wz = W⁻¹s, for a slack s and its multiplier z.

    Attributes:
        mean: Its eigenvalue across the plane of the axis and `direction`.
        stretch: In that plane its eigenvalues are `mean` times this, and over this.
        direction: A unit vector without a head, or zero.
        point: Wz.
        root: The root of that point's determinant.
    """

    mean: Array
    stretch: Array
    direction: Array
    point: Array
    root: Array

    @classmethod
    def of(cls, s: Array, z: Array) -> "ConeScaling":
        of_s, of_z = _root_of_determinant(s), _root_of_determinant(z)
        s, z = s / of_s[None], z / of_z[None]
        gamma = jnp.sqrt((1 + s[0] * z[0] + tail_dot(s, z)) / 2)
        apart, root = radius(s - z), jnp.sqrt(of_s * of_z)
        tail = (gamma + z[0])[None] * s[1:] + (gamma + s[0])[None] * z[1:]
        return cls(
            jnp.sqrt(of_s / of_z),
            (s[0] + z[0] + apart) / (2 * gamma),
            divide(s[1:] - z[1:], apart[None]),
            root[None] * _joined(gamma, tail / (s[0] + z[0] + 2 * gamma)[None]),
            root,
        )

    def apply(self, v: Array, function: Callable[[Array], Array] = lambda w: w) -> Array:
        """The product of v with a function of W."""
        along = jnp.sum(self.direction * v[1:], axis=0)
        long = (v[0] + along) / 2 * function(self.mean * self.stretch)
        short = (v[0] - along) / 2 * function(self.mean / self.stretch)
        across = function(self.mean)[None] * (v[1:] - along[None] * self.direction)
        return _joined(long + short, (long - short)[None] * self.direction + across)

    def quotient(self, v: Array) -> Array:
        """The u whose Jordan product with `point` is v."""
        p = self.point
        head = (p[0] * v[0] - tail_dot(p, v)) / self.root**2
        return _joined(head, (v[1:] - head[None] * p[1:]) / p[:1])

    def rate(self, move: Array) -> Array:
        """For each cone, one over the length at which `point` + length·`move` leaves it."""
        p, move = self.point / self.root[None], move / self.root[None]
        head = p[0] * move[0] - tail_dot(p, move)
        return radius(move - ((head + move[0]) / (p[0] + 1))[None] * p) - head
