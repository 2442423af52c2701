"""Predicting the size of a factor in a minimum-degree order, in memory linear in the matrix.

qdldl orders, allocates and factorises in one call, so it cannot be asked first. The order here is
SuperLU's multiple minimum degree, whose fill is near that of qdldl's approximate one.
"""

from typing import NamedTuple

import numpy as np

from jaxpd._linalg.ordering import Graph


class Fill(NamedTuple):
    """The entries below a factor's diagonal, and the multiplications that make them."""

    nonzeros: float
    updates: float

    @classmethod
    def of(cls, column_counts: np.ndarray) -> "Fill":
        counts = column_counts.astype(float)
        return cls(float(counts.sum()), float(counts @ (counts + 1) / 2))


def predict_fill(graph: Graph, band_limit: float) -> Fill:
    """That of minimum degree, or that of a band if it takes more than `band_limit` updates.

    Such a graph has no small separators, and is slow even to order.
    """
    size = graph.shape[0]
    # Dense rows go last, as in AMD, since they would make the ordering quadratic in time.
    dense = np.diff(graph.indptr) > max(16, 10 * size**0.5)
    rest = graph[~dense][:, ~dense]
    if (band := _band(rest)).updates > band_limit:
        return band
    order = np.r_[np.flatnonzero(~dense)[_minimum_degree(rest)], np.flatnonzero(dense)]
    return Fill.of(column_counts(graph[order][:, order]))


def _band(graph: Graph) -> Fill:
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not graph.nnz:
        return Fill(0.0, 0.0)
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first, edges = place.copy(), graph.tocoo()
    np.minimum.at(first, edges.row, place[edges.col])
    return Fill.of(np.cumsum(np.bincount(first, minlength=len(place)) - 1))


def _minimum_degree(graph: Graph) -> np.ndarray:
    import scipy.sparse.linalg

    if not graph.nnz:
        return np.arange(graph.shape[0])
    # An incomplete factorisation that drops everything costs only its ordering.
    matrix = (1e-9 * graph + scipy.sparse.eye_array(graph.shape[0])).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factors = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def column_counts(graph: Graph) -> np.ndarray:
    """The entries below the diagonal in each column of the factor (Gilbert, Ng and Peyton, 1994).

    Row i of the factor is the union of the tree's paths from i's earlier neighbours up to i. Put
    +1 on each neighbour, and −1 where consecutive ones meet and on i: a count is a subtree's sum.
    """
    import scipy.sparse.csgraph

    size, lower = graph.shape[0], scipy.sparse.tril(graph, format="coo")
    parent = _elimination_tree(lower)
    tree = scipy.sparse.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    preorder = scipy.sparse.csgraph.depth_first_order(tree, size, return_predecessors=False)[1:]
    visit = np.argsort(preorder)[lower.col]
    by_row = np.lexsort((visit, lower.row))
    rows, visit = lower.row[by_row], visit[by_row]
    same = rows[1:] == rows[:-1]
    # Two nodes meet at the latest parent of the nodes after the first, up to the second.
    meetings = _range_maxima(parent[preorder], visit[:-1][same] + 1, visit[1:][same] + 1)
    marks = np.bincount(lower.col, minlength=size + 1)
    marks -= np.bincount(np.r_[meetings, np.unique(rows)], minlength=size + 1)
    counts = marks.tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:size])


def _elimination_tree(lower: Graph) -> np.ndarray:
    """Each node's parent; a root's is the number of nodes (Liu, 1990)."""
    import scipy.sparse.csgraph

    # With an edge weighted by its later end, a minimum spanning forest has the same tree.
    size = lower.shape[0]
    weighted = scipy.sparse.csr_array((lower.row + 1.0, (lower.row, lower.col)), lower.shape)
    forest = scipy.sparse.csgraph.minimum_spanning_tree(weighted).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    ascending = np.argsort(later)
    parent, ancestor = [size] * size, [size] * size
    for top, node in zip(later[ascending].tolist(), earlier[ascending].tolist(), strict=True):
        while ancestor[node] != size:
            ancestor[node], node = top, ancestor[node]
        parent[node] = ancestor[node] = top
    return np.array(parent, int)


def _range_maxima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The maximum of each `values[start:stop]`, from two windows whose width is a power of two."""
    maxima, width = np.zeros(len(starts), int), 1
    while width <= len(values):
        fits = (stops - starts) // width == 1
        maxima[fits] = np.maximum(values[starts[fits]], values[stops[fits] - width])
        values = np.r_[np.maximum(values[:-width], values[width:]), values[-width:]]
        width *= 2
    return maxima
