"""Bounds on each entry."""

from typing import Any

import jax.numpy as jnp

from jaxpd._core.node import assign
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._piecewise import Interval, Piecewise


class Box(Interval):
    """The set lower ≤ x ≤ upper. A bound, or an entry of one, may be infinite or `None`."""

    def __post_init__(self) -> None:
        assign(self, lower=_filled(self.lower, -jnp.inf), upper=_filled(self.upper, jnp.inf))
        super().__post_init__()

    def broken_rules(self) -> dict[str, Any]:
        lower, upper = self.lower, self.upper
        if lower.ndim and upper.ndim and lower.ndim != upper.ndim:
            lower, upper = jnp.broadcast_arrays(lower, upper)
        return {
            "lower must not be above upper": lower > upper.astype(lower.dtype),
            "lower must not be +inf": lower == jnp.inf,
            "upper must not be -inf": upper == -jnp.inf,
        }


class NonNegative(Piecewise):
    """The set x ≥ 0."""

    def _describe(self) -> Pieces:
        return Pieces(lower=0.0, upper=jnp.inf)


def _filled(bound: Any, absent: float) -> Any:
    if isinstance(bound, list | tuple):
        return [_filled(entry, absent) for entry in bound]
    return absent if bound is None else bound
