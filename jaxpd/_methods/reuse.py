"""Keeping a state's norms, scalings and decompositions for as long as their data stay the same."""

import re
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.implicit import without_derivative
from jaxpd._core.loops import when
from jaxpd._core.node import holds_code

Factors = dict[str, PyTree]
_DIGEST = "digest"


def reused(old: Factors, data: PyTree, make: Callable[[], Factors]) -> Factors:
    """`make()`, with a digest of `data`. It is not computed if `old` has the same digest.

    A derivative of the factors, where one is needed, still computes them.
    """
    make = jax.jit(make)  # traced once for its two uses
    fresh = make()
    if holds_code(data) or not jax.tree.leaves(fresh):
        return fresh
    digest = {_DIGEST: _digest(data)}
    if _types(old) != _types(fresh | digest):
        return fresh | digest
    own = {key: old[key] for key in fresh}
    kept = without_derivative(lambda: when(old[_DIGEST] != digest[_DIGEST], lambda _: make(), own))
    return jax.tree.map(_with_derivative_of, kept, fresh) | digest


def _types(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (jnp.shape(leaf), jnp.result_type(leaf)), tree)


@jax.custom_jvp
def _with_derivative_of(value: Array, twin: Array) -> Array:
    return value


_with_derivative_of.defjvps(None, lambda tangent, *_: tangent)


def _digest(data: PyTree) -> Array:
    """32 bits that depend on the structure, and on every bit of every leaf and its place."""
    leaves, structure = jax.tree.flatten(data)
    text = re.sub(r" at 0x\w+", "", f"{structure} {_types(leaves)}")  # the same in every process
    digest = jnp.asarray(zlib.crc32(text.encode()), np.uint32)
    numbers = [leaf for leaf in map(jnp.asarray, leaves) if _is_number(leaf.dtype)]
    # Under a user's jit the data may be constants, and XLA would take long to reduce them.
    for leaf in jax.lax.optimization_barrier(jax.lax.stop_gradient(numbers)):
        for part in (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,):
            digest = _mixed(digest + _hashed(part))
    return digest


def _is_number(dtype: np.dtype) -> bool:
    return not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def _hashed(leaf: Array) -> Array:
    wide = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(np.float32)
    words = jax.lax.bitcast_convert_type(wide, np.uint32)
    place = jnp.zeros(words.shape, np.uint32)
    for axis, length in enumerate(words.shape):
        place = place * np.uint32(length) + jax.lax.broadcasted_iota(np.uint32, words.shape, axis)
    return jnp.sum(_mixed(words + place * np.uint32(0x9E3779B9)), dtype=np.uint32)


def _mixed(bits: Array) -> Array:
    """MurmurHash3's last step."""
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)
