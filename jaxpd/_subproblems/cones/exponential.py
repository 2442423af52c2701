"""Exponential cones: y·exp(x/y) ≤ t."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._subproblems.cones.three_dimensional import ThreeDimensional
from jaxpd.functions import omega

UNIT = -0.8278383990656786, 0.8051020015847954, 1.290927709856958


class Exponential(ThreeDimensional):
    def unit(self, like: Array) -> Array:
        return jnp.zeros_like(like) + np.array(UNIT, like.dtype)[:, None]

    def barrier(self, s: Array) -> Array:
        return -jnp.log(_slack(s)) - jnp.log(s[1]) - jnp.log(s[2])

    def shadow(self, z: Array) -> Array:
        # With ψ for the slack, w = 1 + ψ/y solves w + log w = 1 + the dual's slack.
        slack, w = -1 / z[0], omega(1 + _dual_slack(z))
        y = slack / (w - 1)
        t = w / ((w - 1) * z[2])
        return jnp.stack([y * jnp.log(t / y) - slack, y, t])

    def is_inside(self, s: Array, z: Array) -> tuple[Array, Array]:
        return (s[1] > 0) & (_slack(s) > 0), (z[0] < 0) & (_dual_slack(z) > 0)


def _slack(s: Array) -> Array:
    return s[1] * jnp.log(s[2] / s[1]) - s[0]


def _dual_slack(z: Array) -> Array:
    return 1 - z[1] / z[0] + jnp.log(-z[2] / z[0])
