"""CVXPY's canonical form, min ½xᵀPx + cᵀx subject to Gx + h in a product of cones, as a problem."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpd import Problem, composite
from jaxpd._core.arrays import is_concrete
from jaxpd.functions import (
    Box,
    Concatenated,
    ExponentialCone,
    Function,
    PowerCone,
    SecondOrderCone,
    TriangularPSDCone,
)
from jaxpd.operators import Identity

Part = tuple[Function, tuple[int, ...]]
"""A function of some consecutive rows, with the shape in which it takes them."""

TOLERANCE = 2e-10
"""CVXPY accepts eigenvalues and signs that are wrong by 1e-10, and then doubles P."""


class Cones(NamedTuple):
    """The rows of a canonical form, in the order that jaxpd wants them.

    Equalities come first, then inequalities, any free rows of padding, and the cones.
    Semidefinite cones of one size are made neighbours, so that they are projected as one stack.

    Attributes:
        dims: CVXPY's record of the cones.
        rows: Where each of CVXPY's rows goes.
        linear: How many rows come before the cones.
        height: How many there are in all.
    """

    dims: Any
    rows: np.ndarray
    linear: int
    height: int

    @classmethod
    def of(cls, dims: Any, height: int) -> "Cones":
        sides = np.array(dims.psd, int)
        side_of_row = np.repeat(sides, sides * (sides + 1) // 2)
        second_order, three_dimensional = sum(dims.soc), 3 * (dims.exp + len(dims.p3d))
        linear = height - second_order - side_of_row.size - three_dimensional
        rows = np.r_[
            : dims.zero + dims.nonneg,
            linear : linear + second_order,
            linear + second_order + np.argsort(np.argsort(side_of_row, kind="stable")),
            height - three_dimensional : height,
        ]
        return cls(dims, rows.astype(int), linear, height)

    def problem(self, f: Function, G: Any, h: Any, terms: Sequence[Part] = ()) -> Problem:
        """The problem for G and h in these rows. `terms` are functions of further rows of G.

        Its multiplier is minus CVXPY's dual.
        """
        xp, places = np if is_concrete(h) else jnp, np.arange(self.linear)
        h = xp.asarray(h)
        # The linear rows keep h in their bounds, where it may be infinite.
        bound = -h[: self.linear]
        box = Box(
            xp.where(places < self.dims.zero + self.dims.nonneg, bound, -math.inf),
            xp.where(places < self.dims.zero, bound, math.inf),
        )
        parts = [(box, (self.linear,))] * (self.linear > 0) + self._conic_parts(h.dtype)
        if self.linear == h.size:
            return composite(f, side_by_side([*parts, *terms]), G)
        b = xp.pad(xp.where(np.arange(h.size) < self.linear, 0, -h), (0, G.shape[0] - h.size))
        return Problem(f, side_by_side([*parts, *terms]), G, -Identity(b.size), b)

    def _conic_parts(self, dtype: Any) -> list[Part]:
        dims = self.dims
        parts: list[Part] = []
        if dims.soc:
            parts.append((SecondOrderCone(sizes=dims.soc), (sum(dims.soc),)))
        for side in sorted(set(dims.psd)):
            parts.append((TriangularPSDCone(), (dims.psd.count(side), side * (side + 1) // 2)))
        if dims.exp:
            parts.append((ExponentialCone(), (dims.exp, 3)))
        if dims.p3d:
            parts.append((PowerCone(np.array(dims.p3d, dtype)), (len(dims.p3d), 3)))
        return parts


def side_by_side(parts: Sequence[Part]) -> Function:
    """The sum of the parts, as a function of one vector."""
    functions, shapes = zip(*parts, strict=True)
    is_plain = len(parts) == len(shapes[0]) == 1
    return functions[0] if is_plain else Concatenated(list(functions), shapes)


def is_sparse_enough(entries: int, shape: tuple[int, int]) -> bool:
    """Whether sparse products would save work."""
    return 4 * entries <= math.prod(shape)


def without_rounding(diagonal: Any) -> Any:
    """Weights or P's diagonal, with zeros where they are negative by no more than CVXPY allows."""
    xp = np if is_concrete(diagonal) else jnp
    diagonal = xp.asarray(diagonal)
    allowed = TOLERANCE * diagonal.max(initial=1)
    return xp.where((diagonal < 0) & (diagonal >= -allowed), 0, diagonal)
