"""Sums of products in about twice the working precision (Ogita, Rump and Oishi, 2005)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Compensated(NamedTuple):
    """The number `rounded` + `error`."""

    rounded: Array
    error: Array

    @classmethod
    def of(cls, value: Array) -> "Compensated":
        return cls(value, jnp.zeros_like(value))

    @property
    def value(self) -> Array:
        return self.rounded + self.error

    def plus(self, term: Array) -> "Compensated":
        """Knuth's two-sum."""
        total = self.rounded + term
        taken = total - self.rounded
        return Compensated(total, self.error + ((self.rounded - (total - taken)) + (term - taken)))

    def plus_product(self, a: Array, b: Array) -> "Compensated":
        """Products of halves are exact, so a fused multiply-add changes nothing."""
        (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
        result = self.plus(a_high * b_high).plus(a_high * b_low).plus(a_low * b_high)
        return result._replace(error=result.error + a_low * b_low)


def _halves(value: Array) -> tuple[Array, Array]:
    info = jnp.finfo(value.dtype)
    high = jax.lax.reduce_precision(value, info.nexp, (info.nmant + 1) // 2 - 1)
    return high, value - high
