"""The consensus form of a problem, for Newton's method in a variable with a nonsmooth function."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, like
from jaxpd._core.layout import concatenate, split
from jaxpd._packed import Metric, Packed, Point
from jaxpd.functions import Concatenated, Pieces, Structured, Zero
from jaxpd.operators import Diagonal, Identity, Stack


class Consensus(NamedTuple):
    """If Newton's method works in a variable whose function is not smooth, that function moves
    to a copy of the variable: A becomes [A; I], and the copy joins the other block.
    """

    original: Packed
    block: int | None

    @property
    def copies(self) -> bool:
        return self.block is not None and not self.original.functions[self.block].traits.smooth

    @property
    def lifted_block(self) -> int | None:
        return 0 if self.copies else self.block

    def _block_first(self, items: tuple) -> tuple:
        return items[::-1] if self.block else items

    @property
    def problem(self) -> Packed:
        if not self.copies:
            return self.original
        (f, g), (A, B) = map(self._block_first, self.original[:2])
        b, x = self.original.b, A.source.zeros(self.original.b.dtype)
        signs = concatenate([jnp.zeros_like(b) + like(B.diagonal(), b), x - 1])
        return Packed(
            (Zero(), _joined(g, b, f, x)),
            (Stack((A, Identity(A.source))), Diagonal(signs)),
            concatenate([b, x]),
        )

    def equilibration(self, metric: Metric) -> Metric:
        """The equilibration of the lifted problem."""
        if self.copies:
            x, y = self._block_first(self.original.zeros())
            x_weight, y_weight = self._block_first(metric.blocks)
            metric = Metric(
                (x_weight, concatenate([y + y_weight, x + x_weight])),
                concatenate([y + metric.rows, x + x_weight]),
            )
        return metric

    def metric(self, metric: Metric) -> Metric:
        """The weights for its steps."""
        metric = self.equilibration(metric)
        if self.block is None:
            return metric
        # An eliminated block needs no proximal term, and without one most rows have no curvature.
        negligible = eps(self.original.b) ** 2
        weights = enumerate(metric.blocks)
        blocks = tuple(w if i == self.lifted_block else negligible * w for i, w in weights)
        return metric._replace(blocks=blocks)

    def lift(self, point: Point) -> Point:
        if not self.copies:
            return point
        (x, y), A = (
            self._block_first(point.positions),
            self._block_first(self.original.operators)[0],
        )
        multiplier = concatenate([point.multiplier, -A.apply_adjoint(point.multiplier)])
        return Point((x, concatenate([y, x])), multiplier)

    def lift_dual_residuals(self, residuals: tuple[Array, ...]) -> tuple[Array, ...]:
        if not self.copies:
            return residuals
        x, y = self._block_first(residuals)
        return jnp.zeros_like(x), concatenate([y, x])

    def lower(self, point: Point) -> Point:
        """The copy stands for the variable, since it came from a prox: its zeros are exact."""
        if not self.copies:
            return point
        shapes = self.original.b.shape, point.positions[0].shape
        y, x = split(point.positions[1], shapes)
        return Point(self._block_first((x, y)), split(point.multiplier, shapes)[0])


def _joined(g: Structured, y: Array, f: Structured, x: Array) -> Structured:
    """g(y) + f(x) on one vector: by one formula if there is one, for fewer kernels."""
    both = Concatenated([g, f], (y.shape, x.shape))
    table = both.pieces(concatenate([y, x]))
    return both if table is None else _ProxOfPieces(table)


class _ProxOfPieces(Structured):
    """The prox of a function that is given by its pieces."""

    table: Pieces

    jacobian = "diagonal"

    def __post_init__(self) -> None:
        pass

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return _prox(self.table, v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        return _prox(self.table.around(x, subgradient), shift, step)


def _prox(table: Pieces, v: Array, step: Array) -> Array:
    """`table.prox` with one quotient, which does not depend on v and so leaves Newton's loop."""
    if table.curvature is None:
        return table.prox(v, step)
    shrink = 1 / (1 + step * table.curvature)
    centre = shrink * (v + step * table.curvature * table.kink)
    return table._replace(curvature=None).prox(centre, shrink * step)
