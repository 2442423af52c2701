"""Wright's omega function, which solves the proxes of the entropy and of the softmax."""

import jax
import jax.numpy as jnp
from jax import Array


def omega(total: Array) -> Array:
    """The w with w + log w = total. It is not meant to be differentiated."""
    total = jnp.maximum(total, 2 * jnp.log(jnp.finfo(total.dtype).tiny))
    # Winitzki's approximation of Lambert's W is within 2%, and each step cubes that error.
    size = jax.nn.softplus(total)
    w = size * (1 - jnp.log1p(size) / (2 + size))
    log = jnp.where(w > 1, jnp.log(w), total - w)
    for _ in range(2):
        w = jnp.exp(log)
        newton = (total - w - log) / (1 + w)
        change = newton / (1 + newton * (w / (1 + w)) / 2)  # Halley's method
        log += change
    return w + w * jnp.expm1(change)
