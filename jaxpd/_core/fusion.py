"""Making the CPU compiler store an array that it would compute anew for each of its uses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.sharding import may_be_spread, mesh_of

WORTH_STORING = 2**13
"""For fewer entries, one more kernel costs more than it saves."""


def materialised(x: Array) -> Array:
    """The same values, with the same derivatives."""
    return x if x.size < WORTH_STORING or may_be_spread(x) else _materialised(x)


def stored(compute: Callable[[], Array], like: Array) -> Array:
    """`materialised(compute())` without the copy, for a result of the shape and dtype of `like`.

    XLA moves nothing that `compute` does out of a loop.
    """
    if like.size < WORTH_STORING or not mesh_of(like).empty:
        return materialised(compute())
    compute = jax.jit(compute)  # traced once for both platforms

    def within_a_branch() -> Array:
        return jax.lax.cond(_always(), compute, lambda: jnp.sort(jnp.zeros(like.shape, like.dtype)))

    return jax.lax.platform_dependent(cpu=within_a_branch, default=compute)


@jax.custom_jvp
def _materialised(x: Array) -> Array:
    return jax.lax.platform_dependent(x, cpu=_behind_a_branch, default=jnp.asarray)


_materialised.defjvps(lambda tangent, _result, _x: tangent)


def _behind_a_branch(x: Array) -> Array:
    """JAX 0.10 fuses across a barrier, but not across a branch.

    The sort never runs. Unless a loop holds such a call, JAX 0.12 runs all of it on one thread.
    """
    return jax.lax.cond(_always(), jnp.asarray, jnp.sort, x)


def _always() -> Array:
    return jax.lax.optimization_barrier(jnp.asarray(True))
