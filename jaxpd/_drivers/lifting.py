"""A problem rearranged for Newton's method in the smaller space."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, like
from jaxpd._core.layout import concatenate, split
from jaxpd._methods.steps import Metric
from jaxpd._problem import Packed, Point
from jaxpd.functions import Zero
from jaxpd.functions._separable import Concatenated
from jaxpd.operators import Diagonal, Identity
from jaxpd.operators._stacks import Stack


class Lifting(NamedTuple):
    """If Newton's method works in a variable whose function is not smooth, that function moves
    to a copy of the variable: A becomes [A; I], and the copy joins the other block.
    """

    original: Packed
    kept: int | None

    @property
    def copies(self) -> bool:
        return self.kept is not None and not self.original.functions[self.kept]._smooth

    @property
    def lifted_kept(self) -> int | None:
        return 0 if self.copies else self.kept

    def _kept_first(self, items: tuple) -> tuple:
        return items[::-1] if self.kept else items

    @property
    def problem(self) -> Packed:
        if not self.copies:
            return self.original
        (f, g), (A, B) = map(self._kept_first, self.original[:2])
        b, x = self.original.b, A._source.zeros(self.original.b.dtype)
        signs = concatenate([jnp.zeros_like(b) + like(B._diagonal(), b), x - 1])
        return Packed(
            (Zero(), Concatenated([g, f], (b.shape, x.shape))),
            (Stack((A, Identity(A._source))), Diagonal(signs)),
            concatenate([b, x]),
        )

    def equilibration(self, metric: Metric) -> Metric:
        """The equilibration of the lifted problem."""
        if self.copies:
            x, y = self._kept_first(self.original.zeros())
            x_weight, y_weight = self._kept_first(metric.blocks)
            metric = Metric(
                (x_weight, concatenate([y + y_weight, x + x_weight])),
                concatenate([y + metric.rows, x + x_weight]),
            )
        return metric

    def metric(self, metric: Metric) -> Metric:
        """The weights for its steps."""
        metric = self.equilibration(metric)
        if self.kept is None:
            return metric
        # An eliminated block needs no proximal term, and without one most rows have no curvature.
        negligible = eps(self.original.b) ** 2
        weights = enumerate(metric.blocks)
        blocks = tuple(w if i == self.lifted_kept else negligible * w for i, w in weights)
        return metric._replace(blocks=blocks)

    def lift(self, point: Point) -> Point:
        if not self.copies:
            return point
        (x, y), A = self._kept_first(point.positions), self._kept_first(self.original.operators)[0]
        multiplier = concatenate([point.multiplier, -A._adjoint(point.multiplier)])
        return Point((x, concatenate([y, x])), multiplier)

    def lift_defects(self, defects: tuple[Array, ...]) -> tuple[Array, ...]:
        if not self.copies:
            return defects
        x, y = self._kept_first(defects)
        return jnp.zeros_like(x), concatenate([y, x])

    def lower(self, point: Point) -> Point:
        """The copy stands for the variable, since it came from a prox: its zeros are exact."""
        if not self.copies:
            return point
        shapes = self.original.b.shape, point.positions[0].shape
        y, x = split(point.positions[1], shapes)
        return Point(self._kept_first((x, y)), split(point.multiplier, shapes)[0])
