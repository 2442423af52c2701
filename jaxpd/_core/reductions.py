"""Several reductions in one pass, for code that is never differentiated.

XLA makes one kernel of these, fused with whatever computes their inputs. On the CPU it makes
three of each `jnp.sum`, which costs more to compile than to run.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def totals(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int | None = None
) -> tuple[Array, ...]:
    """The sum of each of `sums`, then the maximum of each of `maxima`, which are not negative."""
    operands = jnp.broadcast_arrays(*sums, *maxima)
    if len(operands) == 1:  # XLA would treat it as a plain sum, and drops a twin that is unused
        return (jnp.maximum(*totals([*sums, *sums], [*maxima, *maxima], axis)),)
    zeros = [np.zeros((), operand.dtype) for operand in operands]
    axes = range(operands[0].ndim) if axis is None else [axis]
    return tuple(jax.lax.reduce(list(operands), zeros, _combiner(len(sums)), tuple(axes)))


@functools.cache
def _combiner(sums: int) -> Callable[[list[Array], list[Array]], list[Array]]:
    # JAX keeps this function, so it must hold no array.
    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        pairs = enumerate(zip(left, right, strict=True))
        return [a + b if i < sums else jnp.maximum(a, b) for i, (a, b) in pairs]

    return combine


def total(values: Array, axis: int | None = None) -> Array:
    return totals([values], axis=axis)[0]


def peak(values: Array) -> Array:
    """The largest magnitude."""
    return totals(maxima=[jnp.abs(values)])[0]
