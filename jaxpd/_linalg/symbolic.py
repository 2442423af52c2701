"""All that follows from a pattern alone: each back end's fill and cost, and its index arrays.

Nothing of the factor's size is allocated until a back end is asked for.
"""

import collections
import functools
import hashlib
import threading
from typing import NamedTuple

import jax
import numpy as np

from jaxpd._core.platform import on_cpu
from jaxpd._linalg.elimination import Elimination
from jaxpd._linalg.fill import Fill, predict_fill
from jaxpd._linalg.host import Qdldl
from jaxpd._linalg.ordering import Ordering, graph_of, order_in_rounds
from jaxpd._linalg.protocol import System
from jaxpd._linalg.sparse import Entries, Labels, SparseLDL

KEPT_ANALYSES = 16
MAX_HOST_NONZEROS = 1e8
"""qdldl stores 16 bytes for each."""
FILLED_IN = 0.1
"""A tail that was this dense may have about the fill of a dense matrix, in any order."""
BAND_LIMITS = {False: 1e12, True: 1e10}
"""The updates of a band beyond which no better order is looked for, by whether that is so."""
# qdldl's nanoseconds, for a factorisation with its two or three solves.
CALL_COST, NODE_COST, ENTRY_COST, UPDATE_COST = 60_000.0, 60.0, 15.0, 1.0


class Forecast(NamedTuple):
    """What a back end would make of a pattern.

    Attributes:
        nonzeros: The factor's entries.
        cost: The nanoseconds of a Newton step, or infinity if the factor would not fit.
    """

    nonzeros: float
    cost: float


class Symbolic:
    """The analysis of one pattern. Each part is made when it is first asked for."""

    def __init__(self, entries: Entries) -> None:
        self.entries = entries
        self._graph = graph_of(entries.rows, entries.columns, entries.size)

    @functools.cached_property
    def _ordering(self) -> Ordering:
        return order_in_rounds(self._graph)

    @property
    def in_program(self) -> Forecast:
        return Forecast(self._ordering.nonzeros, self._ordering.cost)

    @functools.cached_property
    def on_host(self) -> Forecast:
        rounds = self._ordering
        by_degree = predict_fill(self._graph, BAND_LIMITS[rounds.density >= FILLED_IN])
        fill = min(Fill(rounds.nonzeros, rounds.updates), by_degree)
        cost = CALL_COST + NODE_COST * self.entries.size
        cost += ENTRY_COST * fill.nonzeros + UPDATE_COST * fill.updates
        return Forecast(fill.nonzeros, cost if fill.nonzeros <= MAX_HOST_NONZEROS else np.inf)

    @functools.cached_property
    def elimination(self) -> SparseLDL:
        entries = self.entries
        return SparseLDL.of(entries, *Elimination.of(self._ordering, entries.rows, entries.columns))

    @functools.cached_property
    def qdldl(self) -> SparseLDL:
        size, rows, columns, used, *_ = self.entries
        return SparseLDL.of(self.entries, *Qdldl.of(size, rows, columns, len(used)))


_ANALYSES: collections.OrderedDict[tuple, Symbolic] = collections.OrderedDict()
_LOCK = threading.Lock()


def analyse_pattern(system: System, labels: Labels = ()) -> Symbolic | str:
    """The analysis, shared by all systems of this pattern, or why there is none."""
    if isinstance(entries := Entries.of(system, labels), str):
        return entries
    if not entries.size:
        return "the problem is empty"
    arrays, structure = jax.tree.flatten(entries[1:])
    key = on_cpu(), entries.size, structure, *(hashlib.sha256(a.tobytes()).digest() for a in arrays)
    with _LOCK:
        if key not in _ANALYSES:
            _ANALYSES[key] = Symbolic(entries)
        _ANALYSES.move_to_end(key)
        if len(_ANALYSES) > KEPT_ANALYSES:
            _ANALYSES.popitem(last=False)
        return _ANALYSES[key]
