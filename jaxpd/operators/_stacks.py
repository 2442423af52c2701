"""Operators stacked by rows or by columns, for variables that are pytrees."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, like
from jaxpd._core.layout import Layout, concatenate, split
from jaxpd._core.pairs import is_numeric_list
from jaxpd.operators import _structure
from jaxpd.operators._algebra import Combination
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Zero
from jaxpd.operators._convert import as_operator
from jaxpd.operators._norms import scaled_norm
from jaxpd.operators._pattern import Sparsity, joined
from jaxpd.operators._sparse import is_sparse
from jaxpd.operators._spectrum import Spectrum, combine, entries
from jaxpd.operators._structure import Traits


def vstack(operators: PyTree) -> Operator:
    """x ↦ the pytree of each operator applied to x.

    Args:
        operators: A tuple, list, dict or other pytree of operators or matrices with one input
            shape. The output has the same structure.

    Returns:
        An operator whose `norm_bound` is the root of the sum of its blocks' squared bounds.
    """
    blocks = _as_operators(operators)
    return blocks if _is_operator(blocks) else Stack(blocks)


def hstack(operators: PyTree) -> Operator:
    """A pytree of variables ↦ the sum of each operator applied to its own variable.

    Args:
        operators: A tuple, list, dict or other pytree of operators or matrices with one output
            shape. The input has the same structure. `Zero` leaves a variable out.

    Returns:
        An operator whose `norm_bound` is the root of the sum of its blocks' squared bounds.
    """
    return vstack(jax.tree.map(lambda A: A.T, _as_operators(operators), is_leaf=_is_operator)).T


def block_diagonal(blocks: list[Operator]) -> Operator:
    """Square operators, each on its own piece of one flat vector."""
    rows = [
        hstack([A if i == j else Zero(A.source, B.source) for j, B in enumerate(blocks)])
        for i, A in enumerate(blocks)
    ]
    return vstack(rows)


def _is_operator(value: Any) -> bool:
    return isinstance(value, Operator)


def _is_block(value: Any) -> bool:
    if is_numeric_list(value):
        return np.ndim(value[0]) < 2  # deeper than that, it is a list of matrices
    return value is None or _is_operator(value) or is_sparse(value)


def _as_operators(tree: PyTree) -> PyTree:
    blocks, structure = jax.tree.flatten(tree, is_leaf=_is_block)
    if not blocks:
        raise ValueError("A stack needs at least one operator.")
    if any(block is None for block in blocks):
        raise TypeError("A block of a stack is None; write Zero(output_shape, input_shape).")
    return jax.tree.unflatten(structure, [as_operator(A, "each stacked block") for A in blocks])


class Stack(Combination):
    operators: PyTree

    def __post_init__(self) -> None:
        if len({part.source for part in self._parts}) != 1:
            shapes = [part.input_shape for part in self._parts]
            raise ValueError(
                "The blocks of vstack must share their input shape, and those of hstack their "
                f"output shape, but these have {shapes}."
            )

    @property
    def _parts(self) -> list[Operator]:
        return jax.tree.leaves(self.operators, is_leaf=_is_operator)

    @property
    def source(self) -> Layout:
        return self._parts[0].source

    @property
    def target(self) -> Layout:
        structure = jax.tree.structure(self.operators, is_leaf=_is_operator)
        return Layout.join(structure, [part.target for part in self._parts])

    def _pieces(self, u: Array) -> list[tuple[Operator, Array]]:
        pieces = split(u, [part.target.packed_shape for part in self._parts])
        return list(zip(self._parts, pieces, strict=True))

    def apply(self, x: Array) -> Array:
        return concatenate([part.apply(x) for part in self._parts])

    def apply_adjoint(self, u: Array) -> Array:
        return jnp.asarray(sum(part.apply_adjoint(piece) for part, piece in self._pieces(u)))

    @property
    def norm_bound(self) -> Array:
        bounds = [part.norm_bound for part in self._parts]
        with jax.numpy_dtype_promotion("standard"):
            return scaled_norm(jnp.stack(bounds))

    def _gram_spectrum(self) -> Spectrum | None:
        spectra = [part._gram_spectrum() for part in self._parts]
        return functools.reduce(functools.partial(combine, jnp.add), spectra)

    def _adjoint_gram_spectrum(self) -> Spectrum | None:
        # Any two blocks that are not zero are coupled.
        if sum(not part.traits.zero for part in self._parts) > 1:
            return None
        diagonals = [entries(part._adjoint_gram_spectrum()) for part in self._parts]
        if any(diagonal is None for diagonal in diagonals):
            return None
        zeros = [part.target.zeros(self._dtype) for part in self._parts]
        return Spectrum(
            concatenate([z + like(d, z) for d, z in zip(diagonals, zeros, strict=True)])
        )

    @property
    def traits(self) -> Traits:
        parts = [part.traits for part in self._parts]
        implicit = sum(part.implicit_entries for part in parts)
        dense = implicit <= _structure.MAX_DENSE_ENTRIES and any(part.dense for part in parts)
        return Traits(implicit, dense, zero=all(part.zero for part in parts))

    def to_dense(self, dtype: Any) -> Array:
        return jnp.concatenate([part.to_dense(dtype) for part in self._parts])

    def sparsity(self) -> Sparsity | None:
        offsets = np.cumsum([0] + [part.target.size for part in self._parts[:-1]])
        return joined([part.sparsity() for part in self._parts], offsets.tolist())

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        parts = zip(self._parts, recipe, strict=True)
        return jnp.concatenate([part.stored_values(own, dtype) for part, own in parts])

    def row_blocks(self) -> list[Operator]:
        return [block for part in self._parts for block in part.row_blocks()]

    def squared_apply(self, x: Array) -> Array:
        return concatenate([part.squared_apply(x) for part in self._parts])

    def squared_adjoint(self, u: Array) -> Array:
        return jnp.asarray(sum(part.squared_adjoint(piece) for part, piece in self._pieces(u)))
