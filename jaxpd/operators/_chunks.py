"""A sparse format whose product is a few gathers: rows cut into chunks of one width.

Padding every row to the longest would let one dense row fill the memory, and a scatter per entry
is slow. Here a long row takes several chunks, and there is one scatter per chunk.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, as_float, is_concrete
from jaxpd.operators._pattern import Pattern, Sparsity

MAX_WIDTH = 8
CACHED_COLUMNS, BAND = 2**14, 2**11
"""With more columns than the first, chunks are sorted into bands of the second by where they
begin. Neighbours then read the same part of x, which stays in the cache."""


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Chunks:
    """The entries of a matrix, by rows. Padding has the value zero."""

    values: Array  # (width, chunks)
    columns: Array  # (width, chunks)
    rows: Array  # (chunks,); a spare chunk is past the last row
    shape: tuple[int, int]
    pattern: Pattern

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        names = "values", "columns", "rows"
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return leaves, (self.shape, self.pattern)

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Chunks":
        (shape, pattern), (values, columns, rows) = structure, leaves
        return cls(values, columns, rows, shape, pattern.after(columns, rows))

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of the first release hold no pattern.
        self.__dict__.update(state, pattern=Pattern(state["columns"], state["rows"]))

    @classmethod
    def of(cls, values: Any, columns: Any, starts: Any, shape: tuple[int, int]) -> "Chunks":
        """From compressed rows: row i has the entries from `starts[i]` to `starts[i + 1]`."""
        xp = namespace(columns, starts)
        width, count = _dimensions(shape[0], len(columns))
        per_row = -(-xp.diff(starts) // width)
        first_chunk = xp.concatenate([xp.zeros(1, per_row.dtype), xp.cumsum(per_row)])
        chunk = xp.arange(count, dtype=first_chunk.dtype)
        rows = xp.searchsorted(first_chunk[1:], chunk, side="right")
        first = (starts[rows] + (chunk - first_chunk[rows]) * width).astype(starts.dtype)
        if xp is np and shape[1] > CACHED_COLUMNS:
            order = np.argsort(np.take(columns, first, mode="clip") // BAND, kind="stable")
            rows, first = rows[order], first[order]
        entry = first[None] + xp.arange(width, dtype=first.dtype)[:, None]
        filled = entry < xp.append(starts, starts[-1:])[rows + 1][None]
        # Padding rereads a column of its own row, so that a NaN in x spreads no further.
        entry = xp.minimum(xp.where(filled, entry, first[None]), len(columns) - 1)
        padded = namespace(values, entry).where(filled, values[entry], np.zeros((), values.dtype))
        indices = _as_index(columns[entry]), _as_index(rows)
        return cls(as_float(padded), *indices, shape, Pattern().after(*indices))

    @functools.partial(jax.jit, static_argnames="power")
    def multiply(self, x: Array, power: int = 1) -> Array:
        """The product with x, with the entries raised to `power`."""
        total = jnp.zeros(self.shape[0], x.dtype)
        if not self.rows.size:
            return total
        # XLA stores a padded array. Otherwise it repeats the arithmetic behind x for every entry.
        x = jnp.pad(x, (0, 1))
        # Unrolled, the sum fuses with the gathers into one loop; `jnp.sum` is twice as slow.
        sums = sum(
            values.astype(x.dtype) ** power
            * x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return total.at[self.rows].add(sums, mode="drop", wrap_negative_indices=False)

    def matrix(self, dtype: Any) -> Array:
        # Tied to the values, or XLA would make the zeros even for a branch that is not taken.
        zero, _ = jax.lax.optimization_barrier(
            (jnp.zeros((), dtype), jax.lax.stop_gradient(self.values))
        )
        entries = jnp.full(self.shape, zero).at[self.rows[None], self.columns]
        return entries.add(self.values.astype(dtype), mode="drop")

    def main_diagonal(self, dtype: Any) -> Array:
        own = jnp.where(self.columns == self.rows[None], self.values.astype(dtype), 0)
        return jnp.zeros(self.shape[0], dtype).at[self.rows].add(sum(own), mode="drop")

    def sparsity(self) -> Sparsity | None:
        if self.pattern.indices is None:
            return None
        columns, rows = self.pattern.indices
        used = (columns != columns[:1]) | (np.arange(len(columns)) == 0)[:, None]
        used &= rows < self.shape[0]
        places = (np.where(used, index, -1).ravel() for index in (rows, columns))
        return Sparsity(next(places), next(places), np.asarray(_checksum(columns, rows)))

    def stored_values(self, checksum: Array, dtype: Any) -> Array:
        """NaN if the traced indices are not the pattern's, as after a `select` between two."""
        agrees = _checksum(self.columns, self.rows) == checksum
        return jnp.where(agrees, self.values.astype(dtype).ravel(), jnp.nan)


def pattern_digests(tree: PyTree) -> tuple[bytes | None, ...]:
    """A key for the patterns of the sparse matrices in a pytree."""
    return tuple(matrix.pattern.digest for matrix in _matrices(tree))


def rely_on_patterns(tree: PyTree) -> None:
    """Tie the current trace to the patterns in a pytree, where their indices are traced."""
    for matrix in _matrices(tree):
        if not is_concrete((matrix.columns, matrix.rows)):
            matrix.pattern.rely_on()


def _matrices(tree: PyTree) -> list[Chunks]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Chunks))
    return [leaf for leaf in leaves if isinstance(leaf, Chunks)]


def _checksum(columns: Any, rows: Any) -> Any:
    xp, golden = namespace(columns, rows), np.uint32(2654435761)
    keys = (columns.astype(np.uint32) + golden * rows.astype(np.uint32)[None]).ravel()
    return xp.sum(keys * (keys ^ xp.arange(keys.size, dtype=np.uint32)), dtype=np.uint32)


def namespace(*arrays: Any) -> Any:
    """NumPy for known arrays, which is quicker and compiles nothing, and JAX for traced ones."""
    return np if is_concrete(arrays) else jnp


def _dimensions(rows: int, nonzeros: int) -> tuple[int, int]:
    """A width and a number of chunks that hold any pattern, so that all share one compilation."""
    if not nonzeros:
        return 1, 0
    # Nearby counts share it too, for at most a sixteenth more work.
    grain = max(2 ** (nonzeros.bit_length() - 5), 16)
    nonzeros = math.ceil(nonzeros / grain) * grain
    rows = min(rows, nonzeros)
    # This minimises the work if a chunk's scatter costs as much as four entries.
    width = min(max(round(2 * math.sqrt(nonzeros / rows - 1)), 1), MAX_WIDTH)
    return width, (nonzeros + (width - 1) * rows) // width


def _as_index(indices: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jnp.asarray(indices.astype(np.int32))
