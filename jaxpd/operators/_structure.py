"""What solvers may ask of an operator: its products, its traits, and what only some know.

These methods take and return packed arrays (see `Layout`), in the dtype of their argument.
Those are real: a complex operator is first made a real one, by `on_pairs`.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.layout import Layout
from jaxpd._core.pairs import is_complex
from jaxpd.operators._pattern import MAX_PATTERN_ENTRIES, Sparsity
from jaxpd.operators._probing import basis_images, squared_product
from jaxpd.operators._spectrum import Spectrum

MAX_DENSE_ENTRIES = 25_000_000
"""A sparse or matrix-free operator with more entries than this is never made dense."""


class Traits(NamedTuple):
    """What is known of an operator, whatever its numbers.

    Attributes:
        implicit_entries: How many entries of its matrix belong to sparse or matrix-free parts.
        dense: It is stored as a dense matrix.
        zero: It is zero.
        uniform: It treats all entries alike, so that one weight equilibrates it.
        unitary: Its adjoint is its inverse.
    """

    implicit_entries: int
    dense: bool = False
    zero: bool = False
    uniform: bool = False
    unitary: bool = False


class Structured:
    """A subclass gives the two layouts and the two products; the rest is optional."""

    @property
    def source(self) -> Layout:
        raise NotImplementedError

    @property
    def target(self) -> Layout:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        raise NotImplementedError

    def apply_adjoint(self, u: Array) -> Array:
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return Traits(self._entries)

    @property
    def is_complex(self) -> bool:
        """Whether it takes real variables to complex ones."""
        parts = jax.tree.leaves(
            self, lambda part: part is not self and isinstance(part, Structured)
        )
        return any(p.is_complex if isinstance(p, Structured) else is_complex(p) for p in parts)

    def diagonal(self) -> Array | None:
        """d, a scalar or one per entry, if this operator is x ↦ d * x."""
        return None

    def gram_diagonal(self) -> Array | None:
        """d, a scalar or one per entry of x, if AᵀA is x ↦ d * x."""
        diagonal = self.diagonal()
        return None if diagonal is None else diagonal**2

    def _spectrum(self) -> Spectrum | None:
        """The eigenvalues of A, if a fast transform makes it diagonal."""
        diagonal = self.diagonal()
        return None if diagonal is None else Spectrum(diagonal)

    def _gram_spectrum(self) -> Spectrum | None:
        """The same for AᵀA."""
        if (diagonal := self.gram_diagonal()) is not None:
            return Spectrum(diagonal)
        return self._adjoint_gram_spectrum() if self._spectrum() is not None else None

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        """The same for AAᵀ."""
        spectrum = self._spectrum()
        return None if spectrum is None else spectrum.gram()

    def solve_gram(self, shift: Array, scale: Array, rhs: Array) -> Array | None:
        """(shift + scale AᵀA)⁻¹ rhs for scalars, if a fast transform gives it exactly."""
        spectrum = self._gram_spectrum()
        return None if spectrum is None else spectrum.solve(shift, scale, rhs)

    @property
    def _entries(self) -> int:
        return self.source.size * self.target.size

    @property
    def can_be_dense(self) -> bool:
        return self.traits.implicit_entries <= MAX_DENSE_ENTRIES

    @property
    def can_be_factorised(self) -> bool:
        return self.can_be_dense or self.diagonal() is not None

    def to_dense(self, dtype: Any) -> Array:
        """The matrix that acts on flattened variables. Ask only if `can_be_dense`."""
        # In batches, since a product may pass through a far larger space.
        if self.source.size <= self.target.size:
            return basis_images(self.apply, self.source.zeros(dtype), batch=32).T
        return basis_images(self.apply_adjoint, self.target.zeros(dtype), batch=32)

    def main_diagonal(self, dtype: Any) -> Array | None:
        """That of a square matrix, if it can be read without making the matrix dense."""
        return None

    def sparsity(self) -> Sparsity | None:
        """Where the entries lie, if that is known on the host. See `rely_on_patterns`."""
        if self.diagonal() is not None:
            return Sparsity(*[np.arange(self.source.size)] * 2)
        if self.traits.dense and self._entries <= MAX_PATTERN_ENTRIES:
            return Sparsity(*np.indices((self.target.size, self.source.size)).reshape(2, -1))
        return None

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        """The entries, in the order of `sparsity` and with its recipe."""
        if (diagonal := self.diagonal()) is not None:
            return (self.source.zeros(dtype) + diagonal.astype(dtype)).ravel()
        return self.to_dense(dtype).ravel()

    def row_blocks(self) -> list[Any]:
        """Operators whose flattened outputs, joined, are this one's."""
        return [self]

    def squared_apply(self, x: Array) -> Array:
        """The product with the entries squared, which equilibration needs. It may be rough."""
        return squared_product(self.apply, x)

    def squared_adjoint(self, u: Array) -> Array:
        return squared_product(self.apply_adjoint, u)
