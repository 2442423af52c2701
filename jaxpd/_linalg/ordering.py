"""An order of elimination in rounds, for a factorisation made of whole-array operations.

Each round takes nodes of low degree of which no two are neighbours, as multiple minimum degree
does (Liu, 1985), so their pivots are independent. A band takes logarithmically many rounds. What
is left once the graph has filled in is factorised as a dense matrix. All of this is NumPy.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

Graph: TypeAlias = Any
"""A symmetric boolean `scipy.sparse.csr_array` with an empty diagonal."""

MAX_UPDATES = 20_000_000
"""Each update of an entry is stored as four indices, so this many take 320 MB."""
MAX_DENSE_ENTRIES = 36_000_000
"""The same memory for the dense part."""

# Nanoseconds on one CPU core, for a factorisation with its two or three solves.
ROUND_COST, UPDATE_COST, ENTRY_COST = 1500.0, 4.0, 18.0
DENSE_ENTRY_COST, DENSE_FLOP_COST = 6.0, 0.035
SCATTERED = 1.7
"""How much more a round after the first costs, since it reads entries from all over the factor."""


class Round(NamedTuple):
    """Pivots, how many neighbours each has left, and those neighbours, one pivot after another."""

    pivots: np.ndarray
    degrees: np.ndarray
    neighbours: np.ndarray


class Ordering(NamedTuple):
    """The sparse rounds, then a dense panel of independent pivots, then the dense tail.

    Attributes:
        cost: The predicted nanoseconds. It is infinite if the factor would be too large.
        density: The share of the tail's entries that had filled in before it was made dense.
    """

    rounds: list[Round]
    panel: np.ndarray
    tail: np.ndarray
    cost: float
    density: float

    @property
    def nonzeros(self) -> int:
        """Below the factor's diagonal."""
        sparse, tail = sum(len(step.neighbours) for step in self.rounds), len(self.tail)
        return sparse + len(self.panel) * tail + tail * (tail - 1) // 2

    @property
    def updates(self) -> float:
        """The multiplications of a factorisation that treats every part as sparse."""
        sparse, tail = sum(_updates(step.degrees) for step in self.rounds), len(self.tail)
        return sparse + len(self.panel) * tail**2 / 2 + tail**3 / 6


def graph_of(rows: np.ndarray, columns: np.ndarray, size: int) -> Graph:
    """The graph of a symmetric matrix, from the entries of either triangle."""
    import scipy.sparse

    apart = rows != columns
    ends = np.r_[rows[apart], columns[apart]], np.r_[columns[apart], rows[apart]]
    return scipy.sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))


def order_in_rounds(graph: Graph) -> Ordering:
    """Eliminate for as long as that may be cheaper than a dense finish."""
    nodes, random = np.arange(graph.shape[0], dtype=np.int32), np.random.default_rng(0)
    rounds: list[Round] = []
    best, spent, updates = Ordering([], nodes[:0], nodes, np.inf, 0.0), 0.0, 0.0
    while True:
        degrees = np.diff(graph.indptr)
        rank = degrees.astype(np.int64) * len(nodes) + random.permutation(len(nodes))
        density = (graph.nnz + 1) / (len(nodes) ** 2 + 1)
        panels = [np.zeros(len(nodes), bool)]
        if graph.nnz >= 8 * len(nodes) > 0:  # with fewer neighbours no panel is dense
            panels.append(_independent(graph, rank, ~panels[0]))
        for panel in panels:
            cost = spent + _dense_cost(int(panel.sum()), int((~panel).sum()))
            if cost < best.cost:
                best = Ordering(list(rounds), nodes[panel], nodes[~panel], cost, density)
        if not len(nodes):
            return best

        chosen = _independent(graph, rank, degrees <= _degree_limit(degrees))
        work = _updates(degrees[chosen])
        cost = ROUND_COST + UPDATE_COST * work + ENTRY_COST * degrees[chosen].sum()
        spent, updates = spent + (SCATTERED if rounds else 1) * cost, updates + work
        saved = _dense_cost(0, len(nodes), np.inf) - _dense_cost(0, int((~chosen).sum()), np.inf)
        if spent >= best.cost or updates > MAX_UPDATES or (cost > 2 * saved and len(nodes) > 64):
            return best
        edges = graph[chosen]
        rounds.append(Round(nodes[chosen], degrees[chosen], nodes[edges.indices]))
        graph, nodes = _without(graph, edges, ~chosen), nodes[~chosen]


def _degree_limit(degrees: np.ndarray) -> float:
    """Near the least degree, for little fill, but with enough candidates for few rounds."""
    low = np.partition(degrees, len(degrees) // 16)[len(degrees) // 16]
    return 1.3 * low + 2


def _independent(graph: Graph, rank: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A maximal independent set of candidates, those of low rank first (Luby, 1986)."""
    edges = graph[candidates]
    low, high = np.repeat(np.flatnonzero(candidates), np.diff(edges.indptr)), edges.indices
    ascending = rank[low] < rank[high]
    low, high = low[ascending], high[ascending]
    chosen, undecided = np.zeros_like(candidates), candidates.copy()
    while undecided.any():
        live = undecided[low] & undecided[high]
        low, high = low[live], high[live]
        winners = undecided.copy()
        winners[high] = False
        chosen |= winners
        undecided &= ~winners
        undecided[high[winners[low]]] = False
    return chosen


def _without(graph: Graph, edges: Graph, kept: np.ndarray) -> Graph:
    """The graph in which the neighbours of each pivot, a row of `edges`, have become a clique."""
    edges = edges[:, kept]
    filled = graph[kept][:, kept] + edges.T.tocsr() @ edges
    own = np.repeat(np.arange(filled.shape[0], dtype=np.int32), np.diff(filled.indptr))
    filled.data[filled.indices == own] = False
    filled.eliminate_zeros()
    return filled


def _updates(degrees: np.ndarray) -> float:
    return float(np.sum(degrees * (degrees + 1.0)) / 2)


def _dense_cost(panel: int, tail: int, limit: float = MAX_DENSE_ENTRIES) -> float:
    entries = (panel + tail) * tail
    if entries > limit:
        return np.inf
    flops = 2 * panel * tail**2 + 2 * tail**3 / 3
    calls = 2 * bool(panel) + 2 * bool(tail)
    return calls * ROUND_COST + DENSE_ENTRY_COST * (entries + tail**2) + DENSE_FLOP_COST * flops
