"""The derivatives of a solve that failed: NaN, or zero."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, like


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_failed_derivative(fill: str, values: PyTree, succeeded: Array) -> PyTree:
    """The values, whose derivatives are "nan" or "zero" unless `succeeded`."""
    return values


@with_failed_derivative.defjvp
def _(fill: str, primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def filled(change: Array) -> Array:
        if fill == "zero":
            return jnp.where(primals[1], change, 0)
        return change * like(jnp.where(primals[1], 1, jnp.nan), change)

    return with_failed_derivative(fill, *primals), jax.tree.map(filled, tangents[0])
