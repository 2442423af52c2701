"""Operators that a fast transform makes diagonal, and the algebra that keeps them so."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import fft

from jaxpd._core.arrays import divide, like


class Spectrum(NamedTuple):
    """An operator's eigenvalues in a basis. A scalar, a multiple of the identity, fits any."""

    values: Array
    basis: Literal["entries", "cosine", "fourier"] = "entries"

    def adjoint(self) -> "Spectrum":
        return self._replace(values=jnp.conj(self.values))

    def gram(self) -> "Spectrum":
        return self._replace(values=jnp.real(self.values * jnp.conj(self.values)))

    def solve(self, shift: Array, scale: Array, rhs: Array) -> Array:
        """(shift + scale S)⁻¹ rhs for real eigenvalues; the pseudo-inverse if that is singular."""
        inverse = divide(1, like(shift, rhs) + like(scale, rhs) * self.values.astype(rhs.dtype))
        if self.basis == "cosine":
            return fft.idctn(inverse * fft.dctn(rhs, norm="ortho"), norm="ortho")
        if self.basis == "fourier":
            return fourier_multiply(inverse, rhs)
        return inverse * rhs


def fourier_multiply(multiplier: Array, x: Array) -> Array:
    transformed = jnp.fft.rfftn(x)
    return jnp.fft.irfftn(multiplier.astype(transformed.dtype) * transformed, x.shape)


def combine(
    operation: Callable[[Array, Array], Array], a: Spectrum | None, b: Spectrum | None
) -> Spectrum | None:
    """The spectrum of a sum or product, if both are known and share a basis."""
    if a is None or b is None or (a.values.ndim and b.values.ndim and a.basis != b.basis):
        return None
    with jax.numpy_dtype_promotion("standard"):  # real with complex, and mixed precisions
        return Spectrum(operation(a.values, b.values), a.basis if a.values.ndim else b.basis)


def entries(spectrum: Spectrum | None) -> Array | None:
    """The diagonal, if the operator is diagonal as it stands."""
    return spectrum.values if spectrum is not None and spectrum.basis == "entries" else None
