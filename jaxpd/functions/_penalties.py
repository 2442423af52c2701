"""Entrywise penalties."""

import jax.numpy as jnp

from jaxpd._core.arrays import Numeric
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._piecewise import Piecewise
from jaxpd.functions._structure import Traits


class Zero(Piecewise):
    """The function that is zero everywhere."""

    def _describe(self) -> Pieces:
        return Pieces()

    def _as_added_term(self) -> tuple[Numeric, Numeric]:
        return 0.0, 0.0


class Linear(Piecewise):
    """⟨c, x⟩. For complex numbers it is the real part of Σ conj(c)·x."""

    c: Numeric

    _per_entry = _may_be_complex = ("c",)
    traits = Traits(finite=True, smooth=True)

    def _describe(self) -> Pieces:
        return Pieces(left=self.c)

    def _as_added_term(self) -> tuple[Numeric, Numeric]:
        return self.c, 0.0


class L1(Piecewise):
    """Σ weight·|x|."""

    weight: Numeric = 1.0

    _per_entry = ("weight",)
    _nonnegative = ("weight",)

    def _describe(self) -> Pieces:
        return Pieces(left=-self.weight, right=self.weight)


class SquaredL2(Piecewise):
    """Σ weight/2 x²."""

    weight: Numeric = 1.0

    _per_entry = ("weight",)
    _nonnegative = ("weight",)

    def _describe(self) -> Pieces:
        return Pieces(curvature=self.weight)

    @property
    def strong_convexity(self) -> Numeric:
        return jnp.min(self.weight)

    def _as_added_term(self) -> tuple[Numeric, Numeric]:
        return 0.0, self.weight


class ElasticNet(Piecewise):
    """Σ l1·|x| + l2/2 x²."""

    l1: Numeric
    l2: Numeric

    _per_entry = ("l1", "l2")
    _nonnegative = ("l1", "l2")

    def _describe(self) -> Pieces:
        return Pieces(left=-self.l1, right=self.l1, curvature=self.l2)

    @property
    def strong_convexity(self) -> Numeric:
        return jnp.min(self.l2)
