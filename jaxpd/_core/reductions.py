"""Many sums and maxima in one pass over their arrays, for code that is never differentiated."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree

WORTH_SHARING = 2**17
"""From this many entries on, rows are reduced first, since threads can share those."""


def reduced(
    sums: PyTree = (), maxima: PyTree = (), axis: int | None = None
) -> tuple[PyTree, PyTree]:
    """The sum of each leaf of `sums`, and the maximum of each of `maxima`, which are not negative.

    Leaves of one shape share a kernel, which also computes them.
    """
    leaves, structure = jax.tree.flatten((sums, maxima))
    count, results = len(jax.tree.leaves(sums)), list(leaves)
    for group in _by_shape(leaves):
        if jnp.ndim(leaves[group[0]]):
            adds = tuple(i < count for i in group)
            for i, result in zip(
                group, _reduce([leaves[i] for i in group], adds, axis), strict=True
            ):
                results[i] = result
    return jax.tree.unflatten(structure, results)


def _reduce(operands: list[Array], adds: tuple[bool, ...], axis: int | None) -> Sequence[Array]:
    if len(operands) == 1:  # XLA would treat it as a plain sum, and drops a twin that is unused
        return [jnp.maximum(*_reduce(2 * operands, 2 * adds, axis))]
    if axis is None and operands[0].ndim > 1 and operands[0].size >= WORTH_SHARING:
        operands = list(_reduce(operands, adds, operands[0].ndim - 1))
    zeros = [np.zeros((), operand.dtype) for operand in operands]
    axes = range(operands[0].ndim) if axis is None else [axis]
    return jax.lax.reduce(operands, zeros, _combiner(adds), tuple(axes))


@functools.cache
def _combiner(adds: tuple[bool, ...]) -> Callable[[list[Array], list[Array]], list[Array]]:
    # JAX keeps this function, so it must hold no array.
    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        triples = zip(adds, left, right, strict=True)
        return [(jax.lax.add if add else jax.lax.max)(a, b) for add, a, b in triples]

    return combine


def totals(
    sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: int | None = None
) -> tuple[Array, ...]:
    """`reduced` for arrays that broadcast to one shape: the sums and then the maxima."""
    operands = jnp.broadcast_arrays(*sums, *maxima)
    added, largest = reduced(operands[: len(sums)], operands[len(sums) :], axis)
    return (*added, *largest)


def total(values: Array, axis: int | None = None) -> Array:
    return totals([values], axis=axis)[0]


def peak(values: Array) -> Array:
    """The largest magnitude."""
    return totals(maxima=[jnp.abs(values)])[0]


def highest(scores: Array, count: int) -> Array:
    """The indices of so many of the highest scores, in falling order of those."""
    return jax.lax.top_k(scores.astype(jnp.float32), count)[1]  # in float64 XLA sorts them all


def _by_shape(arrays: list[Array]) -> list[list[int]]:
    groups: dict[tuple[int, ...], list[int]] = {}
    for i, array in enumerate(arrays):
        groups.setdefault(jnp.shape(array), []).append(i)
    return list(groups.values())
