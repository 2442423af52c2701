"""Undoing two of CVXPY's reductions, for terms that jaxpd's own functions state directly.

CVXPY writes w/2·r(x)² with a new variable t, the equation t = r(x) and the cost w/2·t². It writes
w·r(x)·log(r(x)/z) with the cone (t, r(x), z) and the cost −w·t. Where such a t appears nowhere
else, it is dropped, and the row r(x) gets an entrywise function in place of the constraint.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxpd.cvxpy._affine import Coefficients


class Program(NamedTuple):
    """A canonical form in CVXPY's order. A matrix's places are row·n + column."""

    P: Coefficients
    c: Coefficients
    G: Coefficients
    h: Coefficients
    dims: Any
    m: int
    n: int


class Dropped(NamedTuple):
    """The columns that one rule drops, the rows that get its function, and their weights."""

    columns: np.ndarray
    rows: np.ndarray
    weights: Coefficients


def squares(program: Program, auxiliary: np.ndarray) -> Dropped:
    n = program.n
    columns, rows, entries = _singletons(program, auxiliary)
    first, second = np.divmod(program.P.place, n)
    chosen = (rows < program.dims.zero) & ~np.isin(columns, program.c.place)
    coupled = np.r_[first[first != second], second[first != second]]
    chosen &= np.isin(columns, first) & ~np.isin(columns, coupled)
    # An equation defines only one variable.
    rows, leads = np.unique(rows[chosen], return_index=True)
    columns, entries = columns[chosen][leads], entries[chosen][leads]
    weights = program.P._replace(place=first).taken(columns, n)
    return Dropped(columns, rows, weights.times(entries**-2.0))


def entropies(program: Program, auxiliary: np.ndarray) -> Dropped:
    """Each row is the middle one of its cone, and the next holds the reference z."""
    dims, n = program.dims, program.n
    columns, rows, entries = _singletons(program, auxiliary)
    end = program.m - 3 * len(dims.p3d)
    chosen = np.isin(rows, np.arange(end - 3 * dims.exp, end, 3)) & (entries > 0)
    counts = np.bincount(program.G.place // n, minlength=program.m + 2)
    chosen &= (counts[rows] == 1) & (counts[rows + 2] == 0) & ~np.isin(rows, program.h.place)
    chosen &= ~np.isin(columns, np.divmod(program.P.place, n))
    weights = program.c.taken(columns[chosen], n).times(-1 / entries[chosen])
    return Dropped(columns[chosen], rows[chosen] + 1, weights)


def _singletons(program: Program, auxiliary: np.ndarray) -> tuple[np.ndarray, ...]:
    """The column, row and value of each constant that is alone in an auxiliary column of G."""
    rows, columns = np.divmod(program.G.place, program.n)
    is_alone = np.bincount(columns, minlength=program.n)[columns] == 1
    chosen = is_alone & auxiliary[columns] & (program.G.owner < 0)
    return columns[chosen], rows[chosen], program.G.value[chosen]
