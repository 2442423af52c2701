"""The data of a canonical form, as affine functions of a model's parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxpd.cvxpy._cones import is_sparse_enough

_LARGEST_ALWAYS_DENSE = 2**13
"""With so few entries, a dense factorisation is as quick as a sparse one."""


class Coefficients(NamedTuple):
    """One of CVXPY's tensors. Entry `place` of the data gains `value` times a parameter's entry.

    Attributes:
        owner: The parameter's position among the layer's arguments, or −1 for a constant.
        entry: The entry's position in that parameter, flattened.
    """

    place: np.ndarray
    owner: np.ndarray
    entry: np.ndarray
    value: np.ndarray

    def where(self, chosen: np.ndarray) -> "Coefficients":
        return Coefficients(*(field[chosen] for field in self))

    def taken(self, places: np.ndarray, size: int) -> "Coefficients":
        """Those of `vector[places]`, for a vector of this size and places that do not repeat."""
        return self.moved(positions(places, size)[self.place])

    def moved(self, places: np.ndarray) -> "Coefficients":
        """With a new place for each coefficient. A negative one drops it."""
        return self._replace(place=places).where(places >= 0)

    def times(self, factors: np.ndarray) -> "Coefficients":
        """With a factor for each place."""
        return self._replace(value=self.value * factors[self.place])


def positions(chosen: np.ndarray, size: int) -> np.ndarray:
    """For each number below `size`, where it is in `chosen`, or −1."""
    result = np.full(size, -1, np.int64)
    result[chosen] = np.arange(len(chosen))
    return result


class Vector(NamedTuple):
    """A constant, and the coefficients of each parameter that it depends on.

    Parameters are kept apart, so that under `vmap` data that share them stay shared.
    """

    constant: np.ndarray
    terms: dict[int, Coefficients]

    @classmethod
    def of(cls, tensor: Coefficients, size: int) -> "Vector":
        fixed = tensor.where(tensor.owner < 0)
        owners = np.unique(tensor.owner[tensor.owner >= 0]).tolist()
        terms = {owner: tensor.where(tensor.owner == owner) for owner in owners}
        return cls(np.bincount(fixed.place, fixed.value, size).astype(float), terms)

    def at(self, values: Sequence[Array], dtype: Any) -> Any:
        """A NumPy array if no parameter enters."""
        result: Any = self.constant.astype(dtype)
        for owner, term in self.terms.items():
            change = term.value.astype(dtype) * values[owner].ravel()[term.entry]
            result = jnp.asarray(result).at[term.place].add(change)
        return result


class Matrix(NamedTuple):
    """A matrix whose pattern is fixed. `pattern` is `None` if every entry is stored."""

    entries: Vector
    shape: tuple[int, int]
    pattern: np.ndarray | None

    @classmethod
    def of(cls, tensor: Coefficients, shape: tuple[int, int]) -> "Matrix":
        """For a tensor whose places run along the rows."""
        places, ranks = np.unique(tensor.place, return_inverse=True)
        size = shape[0] * shape[1]
        if size <= _LARGEST_ALWAYS_DENSE or not is_sparse_enough(places.size, shape):
            return cls(Vector.of(tensor, size), shape, None)
        pattern = np.stack(np.divmod(places, shape[1]), axis=1).astype(np.int32)
        return cls(Vector.of(tensor._replace(place=ranks), places.size), shape, pattern)

    def holding(self, entries: Any) -> Any:
        """The matrix with these entries. Its pattern stays known under a trace."""
        if self.pattern is None:
            return entries.reshape(self.shape)
        if isinstance(entries, np.ndarray):
            return scipy.sparse.coo_array((entries, tuple(self.pattern.T)), self.shape)
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(self.pattern)
        return BCOO((entries, indices), shape=self.shape, indices_sorted=True, unique_indices=True)
