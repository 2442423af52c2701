"""What one check finds out about a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._packed import Point


class Assessment(NamedTuple):
    """A point with its relative errors.

    Attributes:
        dual_residuals: For each block, an element of ∂f(x) + Aᵀλ.
        primal_gap: The share of the gap that comes from the constraint.
        hidden: The error that ill conditioning could hide, or else that it was found to hide.
        primal_size: The size of the variables in equilibrated units.
        dual_size: The same for the multiplier and the subgradients.
        extent: The same for the largest block, whose product may be small by cancellation.
        gap_scale: What the gap is relative to.
    """

    point: Point
    dual_residuals: tuple[Array, ...]
    objective: Array
    primal_residual: Array
    dual_residual: Array
    primal_gap: Array
    dual_gap: Array
    hidden: Array
    gap_scale: Array
    primal_size: Array
    dual_size: Array
    extent: Array

    @classmethod
    def blank(cls, like: Point) -> "Assessment":
        """Zeros, in the place of a check that has not been made."""
        zeros, zero = jax.tree.map(jnp.zeros_like, like), jnp.zeros((), like.multiplier.dtype)
        return cls(zeros, zeros.positions, *[zero] * (len(cls._fields) - 2))

    @property
    def gap(self) -> Array:
        return self.primal_gap + self.dual_gap

    @property
    def primal_error(self) -> Array:
        return jnp.maximum(self.primal_residual, self.primal_gap)

    @property
    def dual_error(self) -> Array:
        return jnp.maximum(self.dual_residual, self.dual_gap)

    @property
    def residual(self) -> Array:
        return jnp.maximum(self.primal_residual, self.dual_residual)

    @property
    def error(self) -> Array:
        return jnp.maximum(self.residual, self.gap)

    def is_within(self, tol: Array) -> Array:
        """What `CONVERGED` asks of a point."""
        return (self.error <= tol) & (self.hidden <= tol)
