"""Sparse LDLᵀ inside the program, so that it can be batched, exported and run on any device.

The host turns an `Ordering` into lists of indices, in chunks. A run of chunks of one length is one
scan of gathers and a scatter. A CPU has one run, of chunks that fit its cache. An accelerator takes
a whole round in each chunk, and has a few runs.
The matrix is one vector: the diagonal, the sparse columns, the panel, the tail and a spare zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, matmul
from jaxpd._core.node import Node, static
from jaxpd._core.platform import on_cpu
from jaxpd._linalg.ordering import Ordering
from jaxpd.operators import ranges

CHUNK_COST = 60
"""Starting a chunk takes as long as this many of its entries."""
FREE_ENTRIES = 2**15
"""On an accelerator, so many entries take no longer than the launch."""
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Elimination(Node):
    """The schedule for one pattern.

    Attributes:
        updates: For each chunk of each run: the targets, both factors and the pivots.
        entries: The same for the sparse columns: the slots, rows and columns.
        panel: The nodes whose columns are dense and reach only the tail.
        tail: The nodes that are factorised as a dense matrix.
        size: The matrix's side.
        slots: The length of the vector that holds it.
    """

    updates: list[Array]
    entries: list[Array]
    panel: Numeric
    tail: Numeric
    size: int = static()
    slots: int = static()

    @classmethod
    def of(
        cls, ordering: Ordering, rows: np.ndarray, columns: np.ndarray
    ) -> tuple["Elimination", np.ndarray]:
        """The schedule, in NumPy arrays, and the slot of each given entry."""
        storage = _Storage.of(ordering)
        spare, size = storage.slots - 1, len(storage.order)
        column, row = (storage.order[part] for part in np.divmod(storage.keys, size))
        updates, entries, start = [], [], 0
        for step in ordering.rounds:
            own = start + np.arange(len(step.neighbours))
            # Each entry meets itself and those below it in its column.
            below = start + np.repeat(np.cumsum(step.degrees), step.degrees) - own
            upper, lower = np.repeat(own, below), ranges(own, below)
            targets = storage.find(row[lower], row[upper])
            updates.append(np.array([targets, size + lower, size + upper, column[upper]], np.int32))
            entries.append(np.array([size + own, row[own], column[own]], np.int32))
            start += len(own)
        schedule = cls(
            _in_runs(updates, [0, spare, spare, 0], [0], storage.slots),
            _in_runs(entries, [spare, 0, 0], [1, 2], size),
            ordering.panel,
            ordering.tail,
            size,
            storage.slots,
        )
        return schedule, storage.find(rows, columns)

    def factor(self, matrix: Array, diagonal: Array) -> tuple[LinearMap, Array]:
        """The inverse of `matrix` with `diagonal` added, and whether a pivot broke down."""
        matrix = matrix.at[: self.size].add(diagonal)
        for run in self.updates:
            matrix = _eliminate(run, matrix)
        pivots, panel_size, side = matrix[: self.size], len(self.panel), len(self.tail)
        runs = [(run, _take(matrix, run[:, 0]) / _take(pivots, run[:, 2])) for run in self.entries]
        divisors = pivots.at[self.tail].set(1, **_IN_BOUNDS)
        failed = ~jnp.all(jnp.isfinite(divisors) & (divisors != 0))

        dense = matrix[self.slots - 1 - (panel_size + side) * side : -1]
        panel, triangle = jnp.split(dense.reshape(panel_size + side, side), [panel_size])
        scaled_panel = panel / _take(pivots, self.panel)[:, None]
        if side:
            schur = triangle + triangle.T + jnp.diag(_take(pivots, self.tail))
            if panel_size:
                schur -= matmul(scaled_panel.T, panel)
            # The tail is indefinite, and LAPACK's symmetric factorisation is not in JAX.
            lu, _, permutation = jax.lax.linalg.lu(schur)
            failed |= ~jnp.all(jnp.isfinite(jnp.diag(lu)) & (jnp.diag(lu) != 0))

        def solve_dense_part(x: Array) -> Array:
            of_tail = _take(x, self.tail)
            if panel_size:
                of_tail -= matmul(_take(x, self.panel), scaled_panel)
            of_tail = _solve_lu(lu, _take(of_tail, permutation))
            x = (x / divisors).at[self.tail].set(of_tail, **_IN_BOUNDS)
            if panel_size:
                x = x.at[self.panel].add(-matmul(scaled_panel, of_tail), **_IN_BOUNDS)
            return x

        def solve(x: Array) -> Array:
            for run, lower in runs:
                x = _forward(run, lower, x)
            x = solve_dense_part(x) if side else x / divisors
            for run, lower in runs[::-1]:
                x = _backward(run, lower, x)
            return x

        return solve, failed


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**_IN_BOUNDS)


def _solve_lu(lu: Array, rhs: Array) -> Array:
    solve = jax.lax.linalg.triangular_solve
    half = solve(lu, rhs[:, None], left_side=True, lower=True, unit_diagonal=True)
    return solve(lu, half, left_side=True, lower=False)[:, 0]


def _with_batch_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap`, give the numbers a last axis, so that an index moves a contiguous run."""
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(size: int, batched: list[bool], indices: Array, *numbers: Array) -> tuple[Array, bool]:
        if batched[0]:
            axes = [0 if flag else None for flag in batched]
            return jax.vmap(function, axes)(indices, *numbers), True
        moved = [
            jnp.moveaxis(a, 0, -1) if flag else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, flag in zip(numbers, batched[1:], strict=True)
        ]
        return jnp.moveaxis(batchable(indices, *moved), -1, 0), True

    return batchable


@_with_batch_last
def _eliminate(updates: Array, matrix: Array) -> Array:
    def update(matrix: Array, chunk: Array) -> tuple[Array, None]:
        targets, lower, upper, pivots = chunk
        change = _take(matrix, lower) / _take(matrix, pivots) * _take(matrix, upper)
        return matrix.at[targets].add(-change, **_IN_BOUNDS), None

    return jax.lax.scan(update, matrix, updates)[0]


def _substitution(backward: bool) -> Callable[..., Array]:
    def substitute(entries: Array, lower: Array, x: Array) -> Array:
        def update(x: Array, chunk: tuple[Array, Array]) -> tuple[Array, None]:
            (_, rows, columns), values = chunk
            targets, sources = (columns, rows) if backward else (rows, columns)
            return x.at[targets].add(-values * _take(x, sources), **_IN_BOUNDS), None

        return jax.lax.scan(update, x, (entries, lower), reverse=backward)[0]

    return _with_batch_last(substitute)


_forward, _backward = _substitution(backward=False), _substitution(backward=True)


class _Storage(NamedTuple):
    """Where each entry of the factor is kept.

    Attributes:
        order: The nodes as they are eliminated.
        place: Each node's place in that order.
        keys: column·size + row of the sparse entries, in places, ascending.
        sparse: How many columns are sparse.
        side: That of the tail.
    """

    order: np.ndarray
    place: np.ndarray
    keys: np.ndarray
    sparse: int
    side: int

    @classmethod
    def of(cls, ordering: Ordering) -> "_Storage":
        rounds, panel, tail = ordering.rounds, ordering.panel, ordering.tail
        order = np.concatenate([*(step.pivots for step in rounds), panel, tail])
        place = np.argsort(order)
        keys = [
            np.repeat(place[r.pivots], r.degrees) * len(order) + place[r.neighbours] for r in rounds
        ]
        ascending = np.sort(np.concatenate([place[:0], *keys]))
        return cls(order, place, ascending, len(order) - len(panel) - len(tail), len(tail))

    @property
    def slots(self) -> int:
        return len(self.order) + len(self.keys) + (len(self.order) - self.sparse) * self.side + 1

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        size, i, j = len(self.order), self.place[rows], self.place[columns]
        row, column = np.maximum(i, j), np.minimum(i, j)
        slots = len(self.keys) + (column - self.sparse) * self.side + row - (size - self.side)
        is_sparse = column < self.sparse
        slots[is_sparse] = np.searchsorted(self.keys, (column * size + row)[is_sparse])
        return np.where(i == j, rows, size + slots)


def _in_runs(
    rounds: list[np.ndarray], padding: list[int], targets: list[int], bound: int
) -> list[Any]:
    """The rounds' columns, in chunks. No chunk mixes two rounds.

    Padding adds zeros. In the rows `targets` it is spread over all places below `bound`, since
    an accelerator's additions to one place wait for each other.
    """

    def run(rounds: list[np.ndarray], length: int) -> np.ndarray:
        room = -(-np.array([step.shape[1] for step in rounds], int) // length) * length
        flat = np.repeat(np.array(padding, np.int32)[:, None], room.sum(), axis=1)
        flat[targets] = np.arange(room.sum()) % bound
        for step, start in zip(rounds, np.cumsum(room) - room, strict=True):
            flat[:, start : start + step.shape[1]] = step
        return np.ascontiguousarray(flat.reshape(len(padding), -1, length).swapaxes(0, 1))

    if on_cpu():
        counts = np.array([step.shape[1] for step in rounds], int)
        lengths = 2 ** np.arange(3, 13)  # the longest still fits in the cache
        best = min(lengths, key=lambda n: np.sum(-(-counts // n)) * (n + CHUNK_COST))
        return [run(rounds, int(best))]
    groups: list[list[np.ndarray]] = [[]]
    for step in rounds:  # a run ends where more than half of it would be padding
        counts = np.array([other.shape[1] for other in (*groups[-1], step)])
        if counts.max() > 2 * counts.mean() + FREE_ENTRIES:
            groups.append([])
        groups[-1].append(step)
    return [run(group, max([1, *(step.shape[1] for step in group)])) for group in groups]
