"""Power cones: x^α·y^β ≥ |t| for α + β = 1, with the barrier of Chares (2009)."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._subproblems.cones.three_dimensional import ThreeDimensional

NEWTON_STEPS = 8
"""The shadow's equation is concave with a slope from 2 to 1, so this many solve it to rounding."""


class Power(ThreeDimensional):
    @property
    def _weights(self) -> Array:
        return jnp.stack([self.exponent, 1 - self.exponent])

    def _mean(self, pair: Array) -> Array:
        return jnp.exp(jnp.sum(self._weights * jnp.log(pair), axis=0))

    def unit(self, like: Array) -> Array:
        return jnp.concatenate([jnp.sqrt(1 + self._weights), jnp.zeros_like(like[2:])])

    def barrier(self, s: Array) -> Array:
        mean, logs = self._mean(s[:2]), jnp.sum((1 - self._weights) * jnp.log(s[:2]), axis=0)
        return -jnp.log(mean - s[2]) - jnp.log(mean + s[2]) - logs

    def shadow(self, z: Array) -> Array:
        """Its one unknown is τ = log(mean²/t²) at the shadow, given the same for z in the dual."""
        w = self._weights
        given = -2 * jnp.log(jnp.maximum(jnp.abs(z[2]) / self._mean(z[:2] / w), eps(z)))

        def excess(tau: Array) -> Array:
            logs = jnp.log1p((1 + w) / (2 * w) * jnp.expm1(tau)[None])
            return 2 * jnp.sum(w * logs, axis=0) - tau - given

        def newton(_: Array, tau: Array) -> Array:
            value, slope = jax.jvp(excess, (tau,), (jnp.ones_like(tau),))
            return tau - value / slope

        p = 1 / jnp.expm1(jax.lax.fori_loop(0, NEWTON_STEPS, newton, given / 2))
        pair = (1 + w + 2 * w * p[None]) / z[:2]
        return jnp.concatenate([pair, (-z[2] * self._mean(pair) ** 2 / (2 + 2 * p))[None]])

    def is_inside(self, s: Array, z: Array) -> tuple[Array, Array]:
        return self._mean(s[:2]) > jnp.abs(s[2]), self._mean(z[:2] / self._weights) > jnp.abs(z[2])
