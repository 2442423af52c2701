"""Making the CPU compiler store an array that it would compute anew for each of its uses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.platform import on_cpu
from jaxpd._core.sharding import may_be_spread, mesh_of

WORTH_STORING = 2**13
"""For fewer entries, one more kernel costs more than it saves."""


def materialised(x: Array) -> Array:
    """The same values, with the same derivatives."""
    is_pointless = x.size < WORTH_STORING or may_be_spread(x) or not on_cpu()
    return x if is_pointless else _materialised(x)


def stored(compute: Callable[[], Array], like: Array) -> Array:
    """`materialised(compute())` without the copy, for a result of the shape and dtype of `like`.

    XLA moves nothing that `compute` does out of a loop.
    """
    if like.size < WORTH_STORING or not mesh_of(like).empty or not on_cpu():
        return materialised(compute())
    return jax.lax.cond(_always(), compute, lambda: jnp.sort(jnp.zeros(like.shape, like.dtype)))


@jax.custom_jvp
def _materialised(x: Array) -> Array:
    """JAX 0.10 fuses across a barrier, but not across a branch.

    The sort never runs. Unless a loop holds such a call, JAX 0.12 runs all of it on one thread.
    """
    return jax.lax.cond(_always(), jnp.asarray, jnp.sort, x)


_materialised.defjvps(lambda tangent, _result, _x: tangent)


def _always() -> Array:
    return jax.lax.optimization_barrier(jnp.asarray(True))
