"""Differences and convolutions on a regular grid, such as a signal, an image or a volume."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, eps
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.operators._base import Operator
from jaxpd.operators._pattern import Sparsity
from jaxpd.operators._spectrum import Spectrum, fourier_multiply
from jaxpd.operators._structure import Traits

MAX_DIRECT_TAPS = 25
"""A larger kernel is applied by FFT."""


def _grid(shape: PyTree) -> tuple[int, ...]:
    layout = Layout.from_shape(shape)
    if not layout.is_array or not layout.shape or not layout.size:
        raise ValueError(f"shape must be one or more positive lengths, not {shape}.")
    return layout.shape


def _shifted(x: Array, places: int, axis: int) -> Array:
    """Moved along an axis, with zeros coming in."""
    widths = [(places, -places, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


class Gradient(Operator):
    """Forward differences along every axis, zero at the far edge.

    Args:
        shape: The shape of x. The output has shape `(len(shape), *shape)`: one direction after
            another on axis 0.
    """

    shape: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        assign(self, shape=_grid(self.shape))

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    @property
    def target(self) -> Layout:
        return Layout.from_shape((len(self.shape), *self.shape))

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def _without_edge(self, x: Array, axis: int) -> Array:
        position = jax.lax.broadcasted_iota(np.int32, self.shape, axis)
        return jnp.where(position < self.shape[axis] - 1, x, 0)

    # Shifts of the whole array and a mask fuse with their neighbours better than slices do.

    def apply(self, x: Array) -> Array:
        axes = range(x.ndim)
        return jnp.stack([self._without_edge(_shifted(x, -1, axis) - x, axis) for axis in axes])

    def apply_adjoint(self, u: Array) -> Array:
        total = jnp.zeros(self.shape, u.dtype)
        for axis in range(total.ndim):
            flow = self._without_edge(u[axis], axis)
            total += _shifted(flow, 1, axis) - flow
        return total

    def _eigenvalues(self) -> list[np.ndarray]:
        """Those of the second difference along each axis, whose eigenvectors are cosines."""
        return [4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in self.shape]

    @property
    def norm_bound(self) -> Array:
        value = jnp.asarray(math.sqrt(sum(along[-1] for along in self._eigenvalues())))
        return value * (1 + 4 * eps(value))

    def _gram_spectrum(self) -> Spectrum:
        along = jnp.meshgrid(*map(jnp.asarray, self._eigenvalues()), indexing="ij", sparse=True)
        return Spectrum(jnp.asarray(sum(along)), "cosine")

    def sparsity(self) -> Sparsity | None:
        """Only along a line. The factor of an image's differences costs more than it gains."""
        if len(self.shape) > 1:
            return None
        rows = np.arange(self.shape[0] - 1)
        return Sparsity(np.r_[rows, rows], np.r_[rows, rows + 1])

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return jnp.repeat(jnp.array([-1, 1], dtype), self.shape[0] - 1)

    # Uniform, with the edges averaged in: uneven scalings would spoil the transform.

    @property
    def _entries_per_column(self) -> float:
        return sum(2 * (n - 1) / n for n in self.shape)

    def squared_apply(self, x: Array) -> Array:
        return jnp.full(self.target.shape, self._entries_per_column / x.ndim * jnp.mean(x))

    def squared_adjoint(self, u: Array) -> Array:
        return jnp.full(self.shape, self._entries_per_column * jnp.mean(u))


class Convolution(Operator):
    """Periodic convolution, as `scipy.ndimage.convolve(x, kernel, mode="wrap")`.

    Args:
        kernel: An array with as many axes as x, centred at index `length // 2` of each. It may be
            larger than x.
        shape: The shape of x and of the output.
    """

    kernel: Numeric
    shape: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        assign(self, kernel=as_float(self.kernel, "kernel"), shape=_grid(self.shape))
        if self.kernel.ndim != len(self.shape) or not self.kernel.size:
            raise ValueError(
                f"kernel has shape {self.kernel.shape} but needs a positive length for each axis "
                f"of shape {self.shape}; use a length of 1 along an axis to leave alone."
            )

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    target = source

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def _wrapped(self, dtype: np.dtype) -> Array:
        """The kernel wrapped around the grid, with its centre at the origin."""
        lengths = zip(self.kernel.shape, self.shape, strict=True)
        places = np.ix_(*[(np.arange(k) - k // 2) % n for k, n in lengths])
        return jnp.zeros(self.shape, dtype).at[places].add(self.kernel.astype(dtype))

    def _multiplier(self, dtype: np.dtype) -> Array:
        return jnp.fft.rfftn(self._wrapped(dtype))

    def apply(self, x: Array) -> Array:
        if self.kernel.size > MAX_DIRECT_TAPS:
            return fourier_multiply(self._multiplier(x.dtype), x)
        centre = tuple((k - 1) // 2 for k in self.kernel.shape)
        return _correlate(x, jnp.flip(self.kernel), centre)

    def apply_adjoint(self, u: Array) -> Array:
        if self.kernel.size > MAX_DIRECT_TAPS:
            return fourier_multiply(jnp.conj(self._multiplier(u.dtype)), u)
        return _correlate(u, self.kernel, tuple(k // 2 for k in self.kernel.shape))

    @property
    def norm_bound(self) -> Array:
        value = jnp.max(jnp.abs(self._multiplier(self._dtype)))
        return value * (1 + 32 * eps(value))

    def _spectrum(self) -> Spectrum:
        return Spectrum(self._multiplier(self._dtype), "fourier")

    def sparsity(self) -> Sparsity | None:
        """Only for a short kernel along a line."""
        if len(self.shape) > 1 or self.kernel.size > MAX_DIRECT_TAPS:
            return None
        taps, rows = np.indices((self.kernel.size, *self.shape)).reshape(2, -1)
        return Sparsity(rows, (rows - taps + self.kernel.size // 2) % self.shape[0])

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return jnp.repeat(self.kernel.astype(dtype), self.shape[0])

    def squared_apply(self, x: Array) -> Array:
        return jnp.full(self.shape, jnp.sum(self._wrapped(x.dtype) ** 2) * jnp.mean(x))

    def squared_adjoint(self, u: Array) -> Array:
        return self.squared_apply(u)


@functools.partial(jax.jit, static_argnames="centre")
def _correlate(x: Array, kernel: Array, centre: tuple[int, ...]) -> Array:
    """Σₖ kernel[k] x[i + k − centre], with periodic indices."""
    borders = [(c, k - 1 - c) for c, k in zip(centre, kernel.shape, strict=True)]
    # Without the barrier XLA repeats the padding's index arithmetic for every tap.
    padded = jax.lax.optimization_barrier(jnp.pad(x, borders, mode="wrap"))
    total = jnp.zeros_like(x)
    for weight, tap in zip(kernel.astype(x.dtype).ravel(), np.ndindex(kernel.shape), strict=True):
        total += weight * jax.lax.slice(padded, tap, np.add(tap, x.shape).tolist())
    return total
