"""Making the CPU compiler store an array that it would compute anew for each of its uses."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.sharding import may_be_spread

WORTH_STORING = 2**13
"""For fewer entries, one more kernel costs more than it saves."""


def materialised(x: Array) -> Array:
    """The same values, with the same derivatives."""
    return x if x.size < WORTH_STORING or may_be_spread(x) else _materialised(x)


@jax.custom_jvp
def _materialised(x: Array) -> Array:
    return jax.lax.platform_dependent(x, cpu=_behind_a_branch, default=jnp.asarray)


_materialised.defjvps(lambda tangent, _result, _x: tangent)


def _behind_a_branch(x: Array) -> Array:
    """JAX 0.10 fuses across a barrier, but not across a branch.

    The sort never runs. Unless a loop holds such a call, JAX 0.12 runs all of it on one thread.
    """
    always = jax.lax.optimization_barrier(jnp.asarray(True))
    return jax.lax.cond(always, jnp.asarray, jnp.sort, x)
