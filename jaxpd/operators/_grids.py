"""Differences and samples on a grid, such as a signal, an image or a volume."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, as_count, eps
from jaxpd._core.layout import Layout, axes_of
from jaxpd._core.node import assign, static
from jaxpd.operators._base import Operator
from jaxpd.operators._pattern import Sparsity
from jaxpd.operators._spectrum import Spectrum
from jaxpd.operators._structure import Traits


def grid_shape(shape: PyTree) -> tuple[int, ...]:
    layout = Layout.from_shape(shape)
    if not layout.is_array or not layout.shape or not layout.size:
        raise ValueError(f"shape must be one or more positive lengths, not {shape}.")
    return layout.shape


def _shifted(x: Array, places: int, axis: int) -> Array:
    """Moved along an axis, with zeros coming in."""
    widths = [(places, -places, 0) if other == axis else (0, 0, 0) for other in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


class Gradient(Operator):
    """Forward differences, zero at the far edge.

    Args:
        shape: The shape of x.
        axes: The axes to take differences along. The default is all. The output has shape
            `(len(axes), *shape)`: one direction after another on axis 0.
    """

    shape: tuple[int, ...] = static()
    axes: int | tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        assign(self, shape=grid_shape(self.shape))
        if self.axes is not None:
            assign(self, axes=self._axes)

    @property
    def _axes(self) -> tuple[int, ...]:
        return axes_of(self.shape, self.axes)

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    @property
    def target(self) -> Layout:
        return Layout.from_shape((len(self._axes), *self.shape))

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def _without_edge(self, x: Array, axis: int) -> Array:
        position = jax.lax.broadcasted_iota(np.int32, self.shape, axis)
        return jnp.where(position < self.shape[axis] - 1, x, 0)

    # Shifts of the whole array and a mask fuse with their neighbours better than slices do.

    def apply(self, x: Array) -> Array:
        axes = self._axes
        return jnp.stack([self._without_edge(_shifted(x, -1, axis) - x, axis) for axis in axes])

    def apply_adjoint(self, u: Array) -> Array:
        total = jnp.zeros(self.shape, u.dtype)
        for i, axis in enumerate(self._axes):
            flow = self._without_edge(u[i], axis)
            total += _shifted(flow, 1, axis) - flow
        return total

    def _eigenvalues(self) -> list[np.ndarray]:
        """Those of the second difference along each axis, whose eigenvectors are cosines."""
        return [
            4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 * (axis in self._axes)
            for axis, n in enumerate(self.shape)
        ]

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
        return sum(2 * (self.shape[axis] - 1) / self.shape[axis] for axis in self._axes)

    def squared_apply(self, x: Array) -> Array:
        per_row = self._entries_per_column / len(self._axes)
        return jnp.full(self.target.shape, per_row * jnp.mean(x))

    def squared_adjoint(self, u: Array) -> Array:
        return jnp.full(self.shape, self._entries_per_column * jnp.mean(u))


class Downsample(Operator):
    """Keeps every `factor`-th entry, from the first: `x[::factor]` along each axis.

    To smooth first, write `Downsample(shape, factor) @ Convolution(kernel, shape)`.

    Args:
        shape: The shape of x.
        factor: A positive integer, or one for each axis. A factor of 1 leaves its axis alone.
    """

    shape: tuple[int, ...] = static()
    factor: Any = static()

    def __post_init__(self) -> None:
        shape = grid_shape(self.shape)
        given = self.factor if np.ndim(self.factor) else [self.factor] * len(shape)
        assign(self, shape=shape, factor=tuple(as_count(n, "factor") for n in given))
        if len(self.factor) != len(shape) or 0 in self.factor:
            raise ValueError(
                f"factor must be a positive integer, or one for each axis of shape {shape}, not "
                f"{self.factor}."
            )

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    @property
    def target(self) -> Layout:
        pairs = zip(self.shape, self.factor, strict=True)
        return Layout.from_shape(tuple(math.ceil(n / factor) for n, factor in pairs))

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def apply(self, x: Array) -> Array:
        return jax.lax.slice(x, (0,) * x.ndim, x.shape, self.factor)

    def apply_adjoint(self, u: Array) -> Array:
        pairs = zip(self.shape, self.factor, strict=True)
        widths = [(0, (n - 1) % factor, factor - 1) for n, factor in pairs]
        return jax.lax.pad(u, jnp.zeros((), u.dtype), widths)

    squared_apply = apply
    squared_adjoint = apply_adjoint

    @property
    def norm_bound(self) -> Array:
        return jnp.asarray(1.0)

    def gram_diagonal(self) -> Array:
        return self.apply_adjoint(jnp.full(self.target.shape, 1.0))

    def _adjoint_gram_spectrum(self) -> Spectrum:
        return Spectrum(jnp.asarray(1.0))
