"""Convolution with a bank of kernels by FFT, under each rule for what lies beyond the edge.

Kernels lie along axis 0. A boundary that is not periodic is padded on, and cropped off afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import sqrt

PADDING_MODES = {"wrap": "wrap", "reflect": "symmetric", "zero": "constant"}
"""NumPy's name for each boundary. "reflect" repeats the edge, as in `scipy.ndimage`."""


def convolve(kernels: Array, x: Array, boundary: str) -> Array:
    """Each kernel convolved with x."""
    borders = _borders(kernels, boundary)
    padded = jnp.pad(x, borders, PADDING_MODES[boundary])
    product = multipliers(kernels, padded.shape, x.dtype) * jnp.fft.rfftn(padded)[None]
    full = jnp.fft.irfftn(product, padded.shape, _grid_axes(kernels))
    inside = [slice(before, before + n) for (before, _), n in zip(borders, x.shape, strict=True)]
    return full[:, *inside]


def correlate(kernels: Array, u: Array, boundary: str) -> Array:
    """The adjoint of `convolve`."""
    borders = _borders(kernels, boundary)
    full = jnp.pad(u, [(0, 0), *borders])
    grid, transformed = full.shape[1:], jnp.fft.rfftn(full, axes=_grid_axes(kernels))
    product = jnp.conj(multipliers(kernels, grid, u.dtype)) * transformed
    x = jax.ShapeDtypeStruct(u.shape[1:], u.dtype)
    fold = jax.linear_transpose(lambda x: jnp.pad(x, borders, PADDING_MODES[boundary]), x)
    return fold(jnp.fft.irfftn(jnp.sum(product, 0), grid))[0]


def wrapped(kernels: Array, grid: tuple[int, ...], dtype: Any) -> Array:
    """Each kernel wrapped around the grid, with its centre at the origin."""
    lengths = zip(kernels.shape[1:], grid, strict=True)
    places = np.ix_(*[(np.arange(k) - k // 2) % n for k, n in lengths])
    return jnp.zeros((len(kernels), *grid), dtype).at[:, *places].add(kernels.astype(dtype))


def multipliers(kernels: Array, grid: tuple[int, ...], dtype: Any) -> Array:
    """The eigenvalues of each periodic convolution, in the layout of `rfftn`."""
    return jnp.fft.rfftn(wrapped(kernels, grid, dtype), axes=_grid_axes(kernels))


def gram_multiplier(kernels: Array, grid: tuple[int, ...], dtype: Any) -> Array:
    """The eigenvalues of AᵀA for the periodic bank."""
    values = multipliers(kernels, grid, dtype)
    return jnp.sum(values.real**2 + values.imag**2, 0)


def periodic_norm(kernels: Array, shape: tuple[int, ...], boundary: str, dtype: Any) -> Array:
    """The norm of the periodic bank on the padded grid. With zeros, ours is a submatrix of that."""
    grid = tuple(n + sum(b) for n, b in zip(shape, _borders(kernels, boundary), strict=True))
    scale = jax.lax.stop_gradient(jnp.max(jnp.abs(kernels))).astype(dtype)
    scale = jnp.where(scale > 0, scale, 1)  # so that the squares stay in range
    return scale * sqrt(jnp.max(gram_multiplier(kernels.astype(dtype) / scale, grid, dtype)))


def _borders(kernels: Array, boundary: str) -> list[tuple[int, int]]:
    return [(0, 0) if boundary == "wrap" else ((k - 1) // 2, k // 2) for k in kernels.shape[1:]]


def _grid_axes(kernels: Array) -> tuple[int, ...]:
    return tuple(range(1, kernels.ndim))
