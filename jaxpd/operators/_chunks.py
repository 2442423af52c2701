"""A sparse format whose product is a few gathers: rows cut into chunks of one width.

Padding every row to the longest would let one dense row fill the memory, and a scatter per entry
is slow. Here a long row takes several chunks, and there is one scatter per chunk.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import as_float, is_concrete
from jaxpd._core.node import Node, static

MAX_WIDTH = 8


class Chunks(Node):
    """The entries of a matrix, by rows. Padding has the value zero."""

    values: Array  # (width, chunks)
    columns: Array  # (width, chunks)
    rows: Array  # (chunks,), ascending; a spare chunk is past the last row
    shape: tuple[int, int] = static()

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
        entry = first[None] + xp.arange(width, dtype=first.dtype)[:, None]
        filled = entry < xp.append(starts, starts[-1:])[rows + 1][None]
        # Padding rereads a column of its own row, so that a NaN in x spreads no further.
        entry = xp.minimum(xp.where(filled, entry, first[None]), len(columns) - 1)
        padded = namespace(values, entry).where(filled, values[entry], np.zeros((), values.dtype))
        return cls(as_float(padded), _as_index(columns[entry]), _as_index(rows), shape)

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
        return total.at[self.rows].add(
            sums, mode="drop", indices_are_sorted=True, wrap_negative_indices=False
        )

    def matrix(self, dtype: Any) -> Array:
        entries = jnp.zeros(self.shape, dtype).at[self.rows[None], self.columns]
        return entries.add(self.values.astype(dtype), mode="drop")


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
