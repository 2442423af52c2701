"""The point that interior steps move, its sizes, and its nearest point on an active set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide
from jaxpd._core.reductions import totals
from jaxpd._problem import Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.barriers import ActiveSet, Entrywise
from jaxpd._subproblems.interior import Interior

TO_BOUNDARY = 0.995
"""The share of the way to the boundary that an interior step may go."""


class Iterate(NamedTuple):
    """The point inside the barriers. `force` is −Qx − Kᵀλ."""

    positions: tuple[Array, ...]
    multiplier: Array
    force: Array

    @classmethod
    def of(cls, interior: Interior, point: Point, size: Array) -> "Iterate":
        """Within the bounds. An entry at or below its floor is put this equilibrated size above."""

        def placed(block: Entrywise, z: Array, floor: Numeric) -> Array:
            z, height = block.feasible(z), size * jnp.sqrt(block.per_metric)
            return z if floor is None else jnp.where(z > floor, z, floor + height)

        given, multiplier = interior.flattened(point)
        positions = tuple(map(placed, interior.blocks, given, interior.floors))
        return cls(positions, multiplier, -interior.products(positions[0], multiplier)[0])


class Snapped(NamedTuple):
    """The active sets, and the multiplier with exactly the slope of each row off its set."""

    sets: tuple[ActiveSet, ...]
    multiplier: Array

    @classmethod
    def of(cls, interior: Interior, iterate: Iterate, prox_length: Array) -> "Snapped":
        (positions, multiplier, force), B = iterate, interior.B
        blocks = interior.expanded(positions).blocks
        subgradients = interior.subgradients(force, multiplier)
        sets = tuple(map(Entrywise.identify, blocks, positions, subgradients, [prox_length] * 2))
        if B is not None:
            (_, held, _, bend), slope = sets[1], blocks[1].slope_on(sets[1])
            if bend is not None:  # on a narrow kink the slope would magnify the position's rounding
                held |= bend > 0
            multiplier = jnp.where(held, multiplier, divide(-slope, B, multiplier))
        return cls(sets, multiplier)

    def point(self, interior: Interior) -> Point:
        return interior.unflattened(tuple(s.position for s in self.sets), self.multiplier)


def sizes_of(
    interior: Interior, scaling: Scaling, *points: tuple[Array, ...]
) -> list[tuple[Array, Array]]:
    """The primal and dual root mean squares of flat points, in units of the data."""
    metrics = [*(block.metric for block in interior.blocks), interior.per_row_metric]
    *primal, dual = (totals([w * p[i] ** 2 for p in points]) for i, w in enumerate(metrics))
    entries, rows = max(sum(w.size for w in metrics[:-1]), 1), max(metrics[-1].size, 1)
    return [
        (
            jnp.sqrt(sum(squares) / entries) / scaling.primal,
            jnp.sqrt(dual_squares / rows) / scaling.dual,
        )
        for *squares, dual_squares in zip(*primal, dual, strict=True)
    ]
