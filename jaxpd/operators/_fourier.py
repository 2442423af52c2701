"""The unitary discrete Fourier transform."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.layout import Layout, axes_of
from jaxpd._core.node import assign, static
from jaxpd._core.pairs import from_pairs, paired, to_pairs
from jaxpd.operators._base import Operator
from jaxpd.operators._grids import grid_shape
from jaxpd.operators._spectrum import Spectrum
from jaxpd.operators._structure import Traits


class Fourier(Operator):
    """The unitary DFT, `np.fft.fftn(x, axes=axes, norm="ortho")`. It makes a problem complex.

    `Diagonal(mask) @ Fourier(shape)` samples it. Frequency zero is at index 0.

    Args:
        shape: The shape of x and of the output.
        axes: The axes to transform. The default is all.
    """

    shape: tuple[int, ...] = static()
    axes: int | tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        assign(self, shape=grid_shape(self.shape))
        assign(self, axes=axes_of(self.shape, self.axes))

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    target = source

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True, unitary=True)

    @property
    def norm_bound(self) -> Array:
        return jnp.asarray(1.0)


class PairedFourier(Operator):
    """`Fourier` on real and imaginary parts, where it is an orthogonal matrix."""

    layout: Layout = static()
    axes: tuple[int, ...] = static()

    @property
    def source(self) -> Layout:
        return paired(self.layout)

    target = source

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True, unitary=True)

    def apply(self, x: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return to_pairs(jnp.fft.fftn(from_pairs(x), axes=self.axes, norm="ortho"))

    def apply_adjoint(self, u: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return to_pairs(jnp.fft.ifftn(from_pairs(u), axes=self.axes, norm="ortho"))

    @property
    def norm_bound(self) -> Array:
        return jnp.asarray(1.0)

    def gram_diagonal(self) -> Array:
        return jnp.asarray(1.0)

    def _adjoint_gram_spectrum(self) -> Spectrum:
        return Spectrum(jnp.asarray(1.0))

    def squared_apply(self, x: Array) -> Array:
        mixed = (0, *(axis + 1 for axis in self.axes))
        return jnp.broadcast_to(jnp.mean(x, mixed, keepdims=True), x.shape)

    def squared_adjoint(self, u: Array) -> Array:
        return self.squared_apply(u)
