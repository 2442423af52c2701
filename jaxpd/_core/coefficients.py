"""The numbers that one step of a method reads."""

from typing import NamedTuple

from jax import Array


class Coefficients(NamedTuple):
    """A schedule's values at one step."""

    alpha: Array
    beta: Array
    epsilon: Array
    gamma: Array
    delta: Array

    @property
    def theta(self) -> Array:
        return (self.alpha + self.delta) * self.beta
