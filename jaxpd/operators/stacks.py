"""Operators stacked by rows or by columns, for variables that are pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, is_number_list, norm
from jaxpd._core.layout import Layout, concatenate, split
from jaxpd.operators.base import Operator
from jaxpd.operators.convert import as_operator


def vstack(operators: PyTree) -> Operator:
    """x ↦ the pytree of each operator applied to x."""
    return Stack(_as_operators(operators))


def hstack(operators: PyTree) -> Operator:
    """A pytree of variables ↦ the sum of each operator applied to its own variable."""
    return Stack(jax.tree.map(lambda A: A.T, _as_operators(operators), is_leaf=_is_operator)).T


def _is_operator(value: Any) -> bool:
    return isinstance(value, Operator)


def _as_operators(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda value: as_operator(value, "each stacked operator"),
        tree,
        is_leaf=lambda value: _is_operator(value) or is_number_list(value),
    )


class Stack(Operator):
    operators: PyTree

    def __post_init__(self) -> None:
        if len({part._source for part in self._parts}) != 1:
            shapes = [part.input_shape for part in self._parts]
            raise ValueError(f"Stacked operators must share one shape, but have {shapes}.")

    @property
    def _parts(self) -> list[Operator]:
        return jax.tree.leaves(self.operators, is_leaf=_is_operator)

    @property
    def _source(self) -> Layout:
        return self._parts[0]._source

    @property
    def _target(self) -> Layout:
        structure = jax.tree.structure(self.operators, is_leaf=_is_operator)
        return Layout.join(structure, [part._target for part in self._parts])

    def _pieces(self, u: Array) -> list[tuple[Operator, Array]]:
        pieces = split(u, [part._target.packed_shape for part in self._parts])
        return list(zip(self._parts, pieces, strict=True))

    def _apply(self, x: Array) -> Array:
        return concatenate([part._apply(x) for part in self._parts])

    def _adjoint(self, u: Array) -> Array:
        return jnp.asarray(sum(part._adjoint(piece) for part, piece in self._pieces(u)))

    @property
    def norm_bound(self) -> Array:
        return norm(jnp.stack([part.norm_bound for part in self._parts]))

    @property
    def _is_stored_dense(self) -> bool:
        return all(part._can_be_dense for part in self._parts)

    def _matrix(self, dtype: Any) -> Array:
        return jnp.concatenate([part._matrix(dtype) for part in self._parts])

    def _row_blocks(self) -> list[Operator]:
        return [block for part in self._parts for block in part._row_blocks()]

    def _squared_apply(self, x: Array) -> Array:
        return concatenate([part._squared_apply(x) for part in self._parts])

    def _squared_adjoint(self, u: Array) -> Array:
        return jnp.asarray(sum(part._squared_adjoint(piece) for part, piece in self._pieces(u)))
