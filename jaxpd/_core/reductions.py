"""Several reductions in one pass, for code that is never differentiated.

XLA makes one kernel of these, fused with whatever computes their inputs. On the CPU it makes
three of each `jnp.sum`, which costs more to compile than to run.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def totals(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int | None = None
) -> tuple[Array, ...]:
    """The sum of each of `sums`, then the maximum of each of `maxima`, which are not negative."""
    operands = jnp.broadcast_arrays(*sums, *maxima)
    count = len(operands)
    if count == 1:  # XLA would treat it as a plain sum
        operands = operands * 2

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if i < len(sums) else jnp.maximum(a, b) for i, (a, b) in pairs]

    zeros = [np.zeros((), operand.dtype) for operand in operands]
    axes = range(operands[0].ndim) if axis is None else [axis]
    return tuple(jax.lax.reduce(list(operands), zeros, combine, tuple(axes))[:count])


def total(values: Array, axis: int | None = None) -> Array:
    return totals([values], axis=axis)[0]


def peak(values: Array) -> Array:
    """The largest magnitude."""
    return totals(maxima=[jnp.abs(values)])[0]
