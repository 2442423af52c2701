"""Learning about a linear map from its products alone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, eps, sqrt

PROBES = 8


def gaussian(shape: tuple[int, ...], dtype: Any, stream: int | Array = 0) -> Array:
    """Standard normal entries that depend on nothing but their position and `stream`."""
    # A hash of the position (with MurmurHash3's constants) compiles faster than `jax.random`,
    # and no JAX setting changes its values.
    bits = jnp.arange(math.prod(shape), dtype=np.uint32) * np.uint32(0x9E3779B9)
    bits += (jnp.asarray(stream, np.uint32) + 1) * np.uint32(0x632BE5AB)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    uniform = ((bits >> 9).astype(np.float32) + 0.5) / 2**22 - 1
    return math.sqrt(2) * jax.lax.erf_inv(uniform).astype(dtype).reshape(shape)


def basis_images(product: LinearMap, zeros: Array, batch: int) -> Array:
    """Row i is the flattened image of the i-th unit vector. `batch` are computed at a time."""

    def image(index: Array) -> Array:
        unit = jnp.arange(zeros.size) == index
        return product(unit.astype(zeros.dtype).reshape(zeros.shape)).ravel()

    if zeros.size <= batch:
        return jax.vmap(image)(jnp.arange(zeros.size))
    count = math.ceil(zeros.size / batch)
    images = jax.lax.map(jax.vmap(image), jnp.arange(count * batch).reshape(count, batch))
    return images.reshape(count * batch, images.shape[-1])[: zeros.size]


def squared_product(product: LinearMap, weights: Array) -> Array:
    """An estimate of Σⱼ Aᵢⱼ² wⱼ for w ≥ 0. It is the mean of (A(√w z))ᵢ² over normal z."""

    def add_probe(stream: Array, total: Array) -> Array:
        return total + product(sqrt(weights) * gaussian(weights.shape, weights.dtype, stream)) ** 2

    zeros = jnp.zeros(jax.eval_shape(product, weights).shape, weights.dtype)
    sample = jax.lax.fori_loop(0, PROBES, add_probe, zeros) / PROBES
    mean = jnp.sum(sample) / max(sample.size, 1)
    # A zero row that shows rounding errors must not be scaled up.
    sample = jnp.where(sample < (8 * eps(sample)) ** 2 * mean, 0, sample)
    # Each entry is moved towards the mean as far as chance can explain: a sample is a hundred
    # times too small once in 10⁷. So like rows get one value, and no row a dangerously small one.
    return jnp.clip(mean, sample / 3, sample * 100)
