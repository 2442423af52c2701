"""The numbers that one step of a method reads."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import cast
from jaxpd._core.node import Node, fields_of


class Coefficients(NamedTuple):
    """A schedule's values at one step."""

    alpha: Array
    beta: Array
    epsilon: Array
    gamma: Array
    delta: Array

    @classmethod
    def at(cls, schedule: Node, k: Array, dtype: Any) -> "Coefficients":
        k, fields = k.astype(dtype), fields_of(cast(schedule, dtype)).values()
        return cls(*(jnp.asarray(v(k) if callable(v) else v, dtype) for v in fields))

    @property
    def theta(self) -> Array:
        return (self.alpha + self.delta) * self.beta
