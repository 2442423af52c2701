"""Losses that are piecewise linear or quadratic. Each is a sum over entries."""

from typing import Any

import jax.numpy as jnp

from jaxpd._core.arrays import Numeric
from jaxpd.functions.piecewise import Pieces, Piecewise


class AbsoluteError(Piecewise):
    """Σ weight·|target − x|."""

    target: Numeric
    weight: Numeric = 1.0

    _per_entry = ("target", "weight")

    def _violations(self) -> dict[str, Any]:
        return {"weight must not be negative": self.weight < 0}

    def _describe(self) -> Pieces:
        return Pieces(self.target, -self.weight, self.weight)


class SquaredError(Piecewise):
    """Σ weight/2 (target − x)²."""

    target: Numeric
    weight: Numeric = 1.0

    _per_entry = ("target", "weight")

    def _violations(self) -> dict[str, Any]:
        return {"weight must not be negative": self.weight < 0}

    def _describe(self) -> Pieces:
        return Pieces(self.target, curvature=self.weight)

    @property
    def strong_convexity(self) -> Numeric:
        return jnp.min(self.weight)


class Pinball(Piecewise):
    """Σ weight·max(q r, (q − 1) r), with r = target − x and q the quantile."""

    target: Numeric
    quantile: Numeric = 0.5
    weight: Numeric = 1.0

    _per_entry = ("target", "quantile", "weight")

    def _violations(self) -> dict[str, Any]:
        return {
            "quantile must be strictly between 0 and 1": (self.quantile <= 0)
            | (self.quantile >= 1),
            "weight must not be negative": self.weight < 0,
        }

    def _describe(self) -> Pieces:
        return Pieces(self.target, -self.quantile * self.weight, (1 - self.quantile) * self.weight)
