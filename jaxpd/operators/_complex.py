"""Any operator on complex variables, as a real operator on their real and imaginary parts."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import largest, sqrt
from jaxpd._core.layout import Layout, axes_of
from jaxpd._core.pairs import from_rows, paired, parts_of, to_rows
from jaxpd.operators._algebra import Adjoint, Combination, Product, Scaled, Sum
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Identity, Zero
from jaxpd.operators._columnwise import Columnwise
from jaxpd.operators._fourier import Fourier, PairedFourier
from jaxpd.operators._from_function import FromFunction
from jaxpd.operators._spectrum import Spectrum
from jaxpd.operators._stacks import Stack
from jaxpd.operators._structure import Traits


def on_pairs(A: Operator) -> Operator:
    """The real operator that takes `to_pairs(x)` to `to_pairs(A @ x)`."""
    match A:
        case Identity():
            return Identity(paired(A.source))
        case Zero():
            return Zero(paired(A.target), paired(A.source))
        case Fourier():
            return PairedFourier(A.source, axes_of(A.shape, A.axes))
        case FromFunction() if A.is_complex:
            return A._on_parts()
        case Scaled() if jnp.iscomplexobj(A.factor):
            real, imag = (part * Identity(A.target) for part in parts_of(A.factor))
            return Product(Paired(real, imag), on_pairs(A.operator))
        case Adjoint() | Scaled() | Sum() | Product() | Stack() | Columnwise():
            return jax.tree.map(
                lambda part: on_pairs(part) if isinstance(part, Operator) else part,
                A,
                is_leaf=lambda part: part is not A and isinstance(part, Operator),
            )
    if not A.is_complex:
        return Paired(A, None)
    # The other operators are linear in their one parameter.
    real, imag = (jax.tree.map(lambda z, i=i: parts_of(z)[i], A) for i in range(2))
    return Paired(real, imag)


class Paired(Combination):
    """R + iJ as the real matrix [[R, −J], [J, R]]. For a real operator, J is `None`."""

    real: Operator
    imag: Operator | None

    @property
    def source(self) -> Layout:
        return paired(self.real.source)

    @property
    def target(self) -> Layout:
        return paired(self.real.target)

    @property
    def traits(self) -> Traits:
        inner = self.real.traits
        if inner.dense:
            return Traits(0, dense=True)
        return Traits(self._entries, uniform=inner.uniform)

    def _product(
        self, product: Callable[[Operator, Array], Array], x: Array, adjoint: bool, signs: Any
    ) -> Array:
        """`signs` are those of the two blocks of J, from the top."""
        given, result = self.real.source, self.real.target
        given, result = (result, given) if adjoint else (given, result)
        rows, each = to_rows(x, given), jax.vmap(product, (None, 0))
        image = each(self.real, rows)
        if self.imag is not None:
            image += each(self.imag, jnp.stack([signs[0] * rows[1], signs[1] * rows[0]]))
        return from_rows(image, result)

    def apply(self, x: Array) -> Array:
        return self._product(lambda A, x: A.apply(x), x, False, (-1, 1))

    def apply_adjoint(self, u: Array) -> Array:
        return self._product(lambda A, u: A.apply_adjoint(u), u, True, (1, -1))

    def squared_apply(self, x: Array) -> Array:
        return self._product(lambda A, x: A.squared_apply(x), x, False, (1, 1))

    def squared_adjoint(self, u: Array) -> Array:
        return self._product(lambda A, u: A.squared_adjoint(u), u, True, (1, 1))

    @property
    def norm_bound(self) -> Array:
        if self.imag is None:
            return self.real.norm_bound
        squares = self.gram_diagonal()
        return super().norm_bound if squares is None else sqrt(largest(squares))

    def _repeated(self, spectrum: Spectrum | None) -> Spectrum | None:
        """The same eigenvalues for both parts. A transform along their axis does no harm."""
        if spectrum is None or not spectrum.values.ndim:
            return spectrum
        if not (self.real.source.is_array and self.real.target.is_array):
            return None
        return spectrum._replace(values=jnp.stack([spectrum.values] * 2))

    def _spectrum(self) -> Spectrum | None:
        return self._repeated(self.real._spectrum()) if self.imag is None else None

    def _gram_spectrum(self) -> Spectrum | None:
        if self.imag is None:
            return self._repeated(self.real._gram_spectrum())
        real, imag = self.real.diagonal(), self.imag.diagonal()
        if real is None or imag is None:
            return None
        return self._repeated(Spectrum(real**2 + imag**2))

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        if self.imag is None:
            return self._repeated(self.real._adjoint_gram_spectrum())
        return self._gram_spectrum()

    def to_dense(self, dtype: Any) -> Array:
        if not (self.real.source.is_array and self.real.target.is_array):
            return super().to_dense(dtype)
        real = self.real.to_dense(dtype)
        imag = jnp.zeros_like(real) if self.imag is None else self.imag.to_dense(dtype)
        return jnp.block([[real, -imag], [imag, real]])


Operator._on_pairs = on_pairs
