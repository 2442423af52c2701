"""The barrier of an interval, which is what bounds and kinks have in common.

They are one thing seen from two sides. Either keeps some ω in an interval, with slacks t and their
multipliers a, and yields v = a₁ − a₀. For bounds, ω is the argument z and v is a share of the
subgradient. For a kink, ω is a share of the subgradient and v is z − kink.
A kink of softness s, as in Huber's loss, has v = z − kink − s(ω − middle).
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import HUGE, Numeric
from jaxpd._core.node import Node, static


class Pairs(NamedTuple):
    """ω with the slack t and multiplier a of both ends, on the first axis. An absent end has
    t = 1 and a = 0. The same record holds a direction.
    """

    omega: Array
    t: Array
    a: Array


AllPairs: TypeAlias = tuple[tuple[Pairs, ...], ...]
"""Those of each interval of each block."""


class Interval(Node):
    """The ends of ω, which of them are present, and whether ω is a subgradient."""

    ends: Array
    present: Array
    is_kink: bool = static()

    @classmethod
    def of(cls, lower: Array, upper: Array, is_kink: bool) -> "Interval":
        ends = jnp.stack([lower, upper])
        present = (jnp.abs(ends) < HUGE) & (lower < upper)[None]
        return cls(jnp.where(present, ends, 0), present, is_kink)

    def slacks(self, omega: Array) -> Array:
        return _inward(omega[None] - self.ends)

    def centred(self, omega: Array, v: Array, t_unit: Array, a_unit: Array) -> Pairs:
        """Pairs near (ω, v) whose every product t·a is `t_unit·a_unit`."""
        multipliers = jnp.maximum(-_inward(v[None]), 0)
        excess = self.slacks(omega) / t_unit[None] - multipliers / a_unit[None]
        larger = (jnp.abs(excess) + jnp.hypot(excess, 2)) / 2
        t = jnp.where(excess > 0, larger, 1 / larger)
        a = jnp.where(self.present, a_unit[None] / t, 0)
        return Pairs(omega, jnp.where(self.present, t_unit[None] * t, 1), a)

    def linearised(self, pairs: Pairs, per_t: Array, target: Numeric) -> tuple[Array, Array]:
        """G and H in v + dv = G + H dω, for a step that aims at t·a = `target`.

        `per_t` is 1/t, or zero at an end that has no barrier.
        """
        omega, t, a = pairs
        pull, rate = (target - a * (self.slacks(omega) - t)) * per_t, a * per_t
        return at_end(pull, 1) - at_end(pull, 0), at_end(rate, 0) + at_end(rate, 1)

    def direction(self, pairs: Pairs, per_t: Array, target: Array, change: Array) -> Pairs:
        omega, t, a = pairs
        dt = jnp.where(per_t > 0, _inward(change[None]) + (self.slacks(omega) - t), 0)
        return Pairs(change, dt, (target - a * (t + dt)) * per_t)


def _inward(values: Array) -> Array:
    return np.array([[1], [-1]], values.dtype) * values


def at_end(values: Array, which: int) -> Array:
    return jax.lax.index_in_dim(values, which, keepdims=False)
