"""Upper bounds on an operator's norm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, norm


def spectral_norm_bound(
    apply: Callable[[Array], Array], adjoint: Callable[[Array], Array], zeros: Array
) -> Array:
    """A bound from products alone. `zeros` has the shape and dtype of the input."""

    def iterate(_: Array, v: Array) -> Array:
        w = adjoint(apply(v))
        return divide(w, norm(w))

    start = jax.random.normal(jax.random.key(0), zeros.shape, zeros.dtype)
    top = jax.lax.stop_gradient(jax.lax.fori_loop(0, 100, iterate, start))
    return jnp.asarray(1.09 * norm(apply(top)))
