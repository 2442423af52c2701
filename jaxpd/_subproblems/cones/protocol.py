"""What interior steps ask of a kind of cone. One array holds many cones of that kind.

A slack s is inside the cone and its multiplier z inside the dual cone. A scaling is a positive
definite H with Hs = z. It turns the condition of the central path into z + dz = aim − H ds.
"""

from typing import Protocol

import jax
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric


class ConeScaling(Protocol):
    def root(self, v: Array) -> Array:
        """Lv, for an L with LᵀL = H. H is too ill-conditioned to be formed."""

    def inverse_root(self, curvature: Array) -> LinearMap:
        """The same for the inverse of H + curvature, which is equal in all of a cone's entries."""

    @property
    def bulk(self) -> Numeric:
        """For each cone, the multiple of I from which H differs by a low rank, or else zero."""

    def aim(self, centre: Array, ds: Array, dz: Array) -> Array:
        """For the central point of this mean product, with the second-order term of (ds, dz)."""

    def rates(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        """For each cone, one over the length at which s would leave it, and the same for z."""


class Algebra(Protocol):
    def __init__(self, exponent: Numeric) -> None: ...

    def unit(self, like: Array) -> Array:
        """The e for which s = z = e is central. ⟨e, e⟩ is the barrier's degree."""

    def scaling(self, s: Array, z: Array) -> ConeScaling: ...


def through_root(root: LinearMap, v: Array) -> Array:
    """LᵀLv."""
    return jax.linear_transpose(root, v)(root(v))[0]
