"""Packing a pytree variable into one array, so that the numerical code sees only arrays."""

import math
import operator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree

_ARRAY = jax.tree.structure(0)


@dataclass(frozen=True)
class Layout:
    """The structure of a variable. A lone array keeps its shape; a pytree becomes a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, variable: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(variable)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @classmethod
    def from_shape(cls, shape: PyTree) -> "Layout":
        """From a length, a shape, or a pytree of those."""
        if isinstance(shape, Layout):
            return shape
        shape = (shape,) if type(shape) is int and shape >= 0 else shape
        if type(shape) is tuple and all(type(n) is int and n >= 0 for n in shape):
            return cls(_ARRAY, (shape,))
        leaves, structure = jax.tree.flatten(shape, is_leaf=_is_shape)
        if not leaves or not all(map(_is_shape, leaves)):
            raise TypeError(f"shape must be a tuple of integers or a pytree of them, not {shape}.")
        shapes = tuple(tuple(map(operator.index, np.atleast_1d(leaf))) for leaf in leaves)
        if any(length < 0 for leaf in shapes for length in leaf):
            raise ValueError(f"shape must not be negative, but is {shape}.")
        return cls(structure, shapes)

    @classmethod
    def join(cls, structure: Any, parts: "list[Layout]") -> "Layout":
        """The layout of a pytree that has a variable of each part's layout at its leaves."""
        return cls.of(jax.tree.unflatten(structure, [part.abstract() for part in parts]))

    @property
    def is_array(self) -> bool:
        return self.structure == _ARRAY

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def packed_shape(self) -> tuple[int, ...]:
        return self.shapes[0] if self.is_array else (self.size,)

    @property
    def shape(self) -> PyTree:
        """The shape as users write it: a tuple, or a pytree of tuples."""
        return jax.tree.unflatten(self.structure, self.shapes)

    def abstract(self, dtype: Any = np.float32) -> PyTree:
        leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape in self.shapes]
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, structure: Any) -> "list[Layout]":
        """The inverse of `join`."""
        return [Layout.of(part) for part in structure.flatten_up_to(self.abstract())]

    def zeros(self, dtype: Any) -> Array:
        return jnp.zeros(self.packed_shape, dtype)

    def pack(self, variable: PyTree) -> Array:
        return variable if self.is_array else concatenate(jax.tree.leaves(variable))

    def unpack(self, packed: Array) -> PyTree:
        if self.is_array:
            return packed
        return jax.tree.unflatten(self.structure, split(packed, self.shapes))


def _is_shape(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(isinstance(length, int | np.integer) for length in value)
    return isinstance(value, int | np.integer)


def as_axes(axes: Any, name: str) -> tuple[int, ...]:
    """An axis or several, as a tuple."""
    given = axes if isinstance(axes, tuple | list | range) else (axes,)
    if not given or not all(isinstance(axis, int | np.integer) for axis in given):
        raise TypeError(f"{name} must be an integer or a tuple of them, not {axes!r:.60}.")
    return tuple(map(operator.index, given))


def axes_of(shape: tuple[int, ...], axes: Any) -> tuple[int, ...]:
    """These axes of the shape, each counted from the front. `None` is all of them."""
    given = range(len(shape)) if axes is None else as_axes(axes, "axes")
    own = tuple(axis % len(shape) for axis in given if -len(shape) <= axis < len(shape))
    if len(set(own)) < len(given):
        raise ValueError(f"axes must be distinct axes of shape {shape}, not {axes}.")
    return own


def concatenate(parts: list[Array]) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def split(vector: Array, shapes: Any) -> list[Array]:
    """The inverse of `concatenate`."""
    pieces = jax.lax.split(vector, [math.prod(shape) for shape in shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
