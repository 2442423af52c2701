"""Convolutions on a grid, with one kernel or a bank of them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, eps
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, build, static
from jaxpd._core.pairs import as_numeric
from jaxpd.operators._base import Operator
from jaxpd.operators._convolving import (
    PADDING_MODES,
    convolve,
    correlate,
    gram_multiplier,
    multipliers,
    periodic_norm,
    wrapped,
)
from jaxpd.operators._grids import grid_shape
from jaxpd.operators._pattern import Sparsity
from jaxpd.operators._spectrum import Spectrum
from jaxpd.operators._structure import Traits

MAX_DIRECT_TAPS = 25
"""A larger kernel is applied by FFT."""


def _check_filters(name: str, kernel: tuple[int, ...], operator: Any) -> None:
    """`kernel` is the shape of one kernel."""
    if len(kernel) != len(operator.shape) or 0 in kernel:
        raise ValueError(
            f"{name} has shape {kernel} but needs a positive length for each axis of shape "
            f"{operator.shape}; use a length of 1 along an axis to leave alone."
        )
    if not isinstance(operator.boundary, str) or operator.boundary not in PADDING_MODES:
        raise ValueError(f'boundary is "wrap", "reflect" or "zero", not {operator.boundary!r:.60}.')


class FilterBank(Operator):
    """k convolutions as one operator, from `shape` to `(k, *shape)`. Products are by FFT.

    Args:
        kernels: k kernels along axis 0, each as for `Convolution`.
        shape: The shape of x.
        boundary: As for `Convolution`.
    """

    kernels: Numeric
    shape: tuple[int, ...] = static()
    boundary: str = static(default="wrap")

    def __post_init__(self) -> None:
        assign(self, kernels=as_numeric(self.kernels, "kernels"), shape=grid_shape(self.shape))
        if not self.kernels.ndim or not len(self.kernels):
            raise ValueError("kernels must hold at least one kernel, along axis 0.")
        _check_filters("each kernel along axis 0 of kernels", self.kernels.shape[1:], self)

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    @property
    def target(self) -> Layout:
        return Layout.from_shape((len(self.kernels), *self.shape))

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def apply(self, x: Array) -> Array:
        return convolve(self.kernels, x, self.boundary)

    def apply_adjoint(self, u: Array) -> Array:
        return correlate(self.kernels, u, self.boundary)

    @property
    def norm_bound(self) -> Array:
        if self.boundary == "reflect" or self.is_complex:
            return super().norm_bound
        value = periodic_norm(self.kernels, self.shape, self.boundary, self._dtype)
        return value * (1 + 32 * eps(value))

    def _gram_spectrum(self) -> Spectrum | None:
        if self.boundary != "wrap":
            return None
        return Spectrum(gram_multiplier(self.kernels, self.shape, self._dtype), "fourier")

    # Uniform over the kernels too, so that the norm is known after equilibration.

    def _squares(self, dtype: Any) -> Array:
        return jnp.sum(wrapped(self.kernels, self.shape, dtype) ** 2)

    def squared_apply(self, x: Array) -> Array:
        return jnp.full(self.target.shape, self._squares(x.dtype) / len(self.kernels) * jnp.mean(x))

    def squared_adjoint(self, u: Array) -> Array:
        return jnp.full(self.shape, self._squares(u.dtype) * jnp.mean(u))


class Convolution(Operator):
    """Convolution, as `scipy.ndimage.convolve(x, kernel, mode="wrap")` by default.

    Args:
        kernel: An array with as many axes as x, centred at index `length // 2` of each. It may be
            larger than x.
        shape: The shape of x and of the output.
        boundary: What lies beyond the edge: `"wrap"` for the other side, `"reflect"` for a mirror
            image that repeats the edge (SciPy's mode of that name), or `"zero"`.
    """

    kernel: Numeric
    shape: tuple[int, ...] = static()
    boundary: str = static(default="wrap")

    def __post_init__(self) -> None:
        assign(self, kernel=as_numeric(self.kernel, "kernel"), shape=grid_shape(self.shape))
        _check_filters("kernel", self.kernel.shape, self)

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    target = source

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    @property
    def _bank(self) -> FilterBank:
        kernels = self.kernel[None]
        return build(FilterBank, kernels=kernels, shape=self.shape, boundary=self.boundary)

    @property
    def _is_direct(self) -> bool:
        return self.boundary == "wrap" and self.kernel.size <= MAX_DIRECT_TAPS

    def apply(self, x: Array) -> Array:
        if not self._is_direct:
            return self._bank.apply(x)[0]
        centre = tuple((k - 1) // 2 for k in self.kernel.shape)
        return _correlate(x, jnp.flip(self.kernel), centre)

    def apply_adjoint(self, u: Array) -> Array:
        if not self._is_direct:
            return self._bank.apply_adjoint(u[None])
        return _correlate(u, self.kernel, tuple(k // 2 for k in self.kernel.shape))

    @property
    def norm_bound(self) -> Array:
        return self._bank.norm_bound

    def _spectrum(self) -> Spectrum | None:
        if self.boundary != "wrap":
            return None
        return Spectrum(multipliers(self.kernel[None], self.shape, self._dtype)[0], "fourier")

    def sparsity(self) -> Sparsity | None:
        """Only for a short periodic kernel along a line."""
        if len(self.shape) > 1 or not self._is_direct:
            return None
        taps, rows = np.indices((self.kernel.size, *self.shape)).reshape(2, -1)
        return Sparsity(rows, (rows - taps + self.kernel.size // 2) % self.shape[0])

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return jnp.repeat(self.kernel.astype(dtype), self.shape[0])

    def squared_apply(self, x: Array) -> Array:
        return self._bank.squared_apply(x)[0]

    def squared_adjoint(self, u: Array) -> Array:
        return self.squared_apply(u)


@functools.partial(jax.jit, static_argnames="centre")
def _correlate(x: Array, kernel: Array, centre: tuple[int, ...]) -> Array:
    """Σₖ kernel[k] x[i + k − centre], with periodic indices."""
    borders = [(c, k - 1 - c) for c, k in zip(centre, kernel.shape, strict=True)]
    # Otherwise XLA repeats the padding's index arithmetic for every tap, at twice the time.
    padded = jax.lax.optimization_barrier(jnp.pad(x, borders, mode="wrap"))
    total = jnp.zeros_like(x)
    for weight, tap in zip(kernel.astype(x.dtype).ravel(), np.ndindex(kernel.shape), strict=True):
        total += weight * jax.lax.slice(padded, tap, np.add(tap, x.shape).tolist())
    return total
