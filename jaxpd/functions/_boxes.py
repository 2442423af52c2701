"""Bounds on each entry."""

from typing import Any

import jax.numpy as jnp

from jaxpd.functions._piecewise import Interval, Pieces, Piecewise


class Box(Interval):
    """The set lower ≤ x ≤ upper. Bounds may be infinite."""

    def _violations(self) -> dict[str, Any]:
        lower, upper = jnp.broadcast_arrays(self.lower, self.upper)
        return {
            "lower must not be above upper": lower > upper.astype(lower.dtype),
            "lower must not be +inf": lower == jnp.inf,
            "upper must not be -inf": upper == -jnp.inf,
        }


class NonNegative(Piecewise):
    """The set x ≥ 0."""

    def _describe(self) -> Pieces:
        return Pieces(lower=0.0, upper=jnp.inf)
