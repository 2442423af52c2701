"""From CVXPY's canonical form to the problem that a user of the catalogue would write.

A variable t that only an equation t = r(x) defines is dropped, and the row r(x) gets t's cost as a
function. If that row is one variable, the function goes to f. So does a constant bound.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpd.cvxpy._affine import Coefficients, Matrix, Vector, positions
from jaxpd.cvxpy._atoms import KINDS
from jaxpd.cvxpy._cones import Cones


class Program(NamedTuple):
    """A canonical form in CVXPY's order. A matrix's places are row·n + column."""

    P: Coefficients
    c: Coefficients
    G: Coefficients
    h: Coefficients
    dims: Any
    m: int
    n: int

    @property
    def has_cones(self) -> bool:
        return self.m > self.dims.zero + self.dims.nonneg


class Term(NamedTuple):
    """One kind of function, of consecutive variables or rows. `name` begins its data's names."""

    name: str
    kind: str
    size: int


class Reduced(NamedTuple):
    """min ½xᵀPx + cᵀx + the terms, within the bounds, with the first rows of Gx + h in `cones`.

    Attributes:
        data: Each of those by name, if there is any. P is a vector if it is diagonal.
        on_variables: The terms of the first entries of x.
        on_rows: Those of the last rows of Gx.
        bounds: The lower and the upper ones of x.
        rows: Where each row of the program went, or −1. `columns` is the same.
    """

    data: dict[str, Matrix | Vector]
    cones: Cones
    on_variables: tuple[Term, ...]
    on_rows: tuple[Term, ...]
    bounds: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def kinds_for_cones(self) -> set[str]:
        """The kinds of its terms that interior steps in cones would serve better.

        Semismooth Newton is the quicker for a norm only in a dense regression.
        """
        dims, G = self.cones.dims, self.data["G"]
        is_dense = isinstance(G, Matrix) and G.pattern is None
        is_regression = is_dense and not (dims.zero or dims.nonneg)
        kinds = {term.kind for term in self.on_variables + self.on_rows}
        if self.cones.height > self.cones.linear:
            return {name for name in kinds if not KINDS[name].piecewise}
        return {name for name in kinds if KINDS[name].grouped and not is_regression}


def reduced(
    program: Program, defined: dict[str, np.ndarray], auxiliary: np.ndarray, needed: np.ndarray
) -> Reduced:
    """The smaller problem.

    Args:
        program: The canonical form.
        defined: For each kind of atom, the columns of its arguments, and below them its settings.
        auxiliary: For each column, whether it is not a variable of the user's.
        needed: The rows whose multipliers are asked for.
    """
    defined = defined | {"square": _squared(program, auxiliary)[None]}
    dropped = np.concatenate([columns.ravel() for columns in defined.values()])
    program, row_of = _solved_for(program, dropped)
    column_of, factor = _single_variables(program)

    groups: dict[str, list[tuple[str, np.ndarray]]] = {"variables": [], "rows": []}
    taken = closed = np.zeros(0, int)  # the variables with a term, and those that take no bound
    for kind in (kind for kind in KINDS if kind in defined):
        rows = row_of[defined[kind]]
        free = np.flatnonzero((factor[rows[0]] == 1) & ~np.isin(column_of[rows[0]], taken))
        moved = free[np.unique(column_of[rows[0, free]], return_index=True)[1]]
        if KINDS[kind].grouped:  # a group moves whole or not at all
            labels = Vector.of(program.h, program.m).constant[rows[1]]
            moved = moved[~np.isin(labels[moved], np.delete(labels, moved))]
        groups["variables"].append((kind, defined[kind][:, moved]))
        groups["rows"].append((kind, np.delete(defined[kind], moved, axis=1)))
        taken = np.r_[taken, own := column_of[rows[0, moved]]]
        closed = closed if KINDS[kind].piecewise else np.r_[closed, own]
    factor[needed], factor[np.isin(column_of, closed)] = 0, 0
    bounds, bounding = _bounds(program, column_of, factor)

    dims = copy.copy(program.dims)
    dims.zero, dims.nonneg = dims.zero - dropped.size, dims.nonneg - bounding.size
    conic = np.setdiff1d(np.arange(program.m), np.r_[row_of[dropped], bounding])
    priced = row_of[np.concatenate([columns[0] for _, columns in groups["rows"]])]
    cones = Cones.of(dims, conic.size if conic.size + priced.size else 1)
    rows = np.full(program.m, -1)
    rows[conic] = cones.rows
    h = Vector.of(program.h.moved(rows[program.h.place]), cones.height)
    rows[priced] = cones.height + np.arange(priced.size)
    kept = np.r_[taken, np.setdiff1d(np.arange(program.n), np.r_[taken, dropped])]
    data = _renumbered(program, rows, kept, cones.height + priced.size) | {"h": h}

    terms: dict[str, list[Term]] = {place: [] for place in groups}
    for place, group in groups.items():
        for kind, columns in (pair for pair in group if pair[1].size):
            terms[place].append(term := Term(f"{kind} of {place}", kind, columns.shape[1]))
            data |= _data_of(term, program, columns, row_of)
    on_variables, on_rows = map(tuple, terms.values())
    columns = positions(kept, program.n)
    return Reduced(data, cones, on_variables, on_rows, bounds[:, kept], rows, columns)


def _squared(program: Program, auxiliary: np.ndarray) -> np.ndarray:
    """The columns of the t by which CVXPY writes w/2·r(x)² as w/2·t², with t = r(x)."""
    rows, columns = np.divmod(program.G.place, program.n)
    first, second = np.divmod(program.P.place, program.n)
    is_alone = np.bincount(columns, minlength=program.n)[columns] == 1
    chosen = is_alone & auxiliary[columns] & (program.G.owner < 0) & (rows < program.dims.zero)
    coupled = np.r_[first[first != second], second[first != second]]
    chosen &= np.isin(columns, first) & ~np.isin(columns, np.r_[coupled, program.c.place])
    # An equation defines only one variable.
    return columns[chosen][np.unique(rows[chosen], return_index=True)[1]]


def _solved_for(program: Program, dropped: np.ndarray) -> tuple[Program, np.ndarray]:
    """The program in which each of these columns' rows is its value, and the row of each."""
    G, h = program.G, program.h
    rows, columns = np.divmod(G.place, program.n)
    own, row_of, scale = np.isin(columns, dropped), np.full(program.n, -1), np.ones(program.m)
    row_of[columns[own]], scale[rows[own]] = rows[own], -1 / G.value[own]
    G = G._replace(value=G.value * scale[rows]).where(~own)
    return program._replace(G=G, h=h.times(scale)), row_of


def _single_variables(program: Program) -> tuple[np.ndarray, np.ndarray]:
    """For each row that is a constant times one variable, that column and constant, or else 0.

    Beside a P that couples the variables, f becomes a sum with no prox. `solve` would split that
    by joining x to the cones' variable, so with such a P and cones no row counts.
    """
    rows, columns = np.divmod(program.G.place, program.n)
    single = (np.bincount(rows, minlength=program.m)[rows] == 1) & (program.G.owner < 0)
    column_of, factor = np.zeros(program.m, int), np.zeros(program.m)
    column_of[rows[single]], factor[rows[single]] = columns[single], program.G.value[single]
    is_coupled = np.any(np.not_equal(*np.divmod(program.P.place, program.n)))
    return column_of, factor * ~(is_coupled & program.has_cones)


def _bounds(program: Program, column_of: np.ndarray, factor: np.ndarray) -> Sequence[np.ndarray]:
    """The constant bounds and their rows. Those that conflict stay rows, to be found infeasible."""
    dims, h = program.dims, program.h
    rows = np.arange(dims.zero, dims.zero + dims.nonneg)
    rows = rows[(factor[rows] != 0) & ~np.isin(rows, h.place[h.owner >= 0])]
    columns, is_lower = column_of[rows], factor[rows] > 0
    levels = -Vector.of(h, program.m).constant[rows] / factor[rows]
    lower, upper = bounds = np.outer([-np.inf, np.inf], np.ones(program.n))
    np.maximum.at(lower, columns[is_lower], levels[is_lower])
    np.minimum.at(upper, columns[~is_lower], levels[~is_lower])
    conflicts = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    lower[conflicts], upper[conflicts] = -np.inf, np.inf
    return bounds, rows[~conflicts[columns]]


def _renumbered(program: Program, rows: np.ndarray, kept: np.ndarray, m: int) -> dict:
    """G, c and P, for the kept columns and these new rows."""
    columns, n = positions(kept, program.n), kept.size

    def moved(matrix: Coefficients, rows: np.ndarray) -> Coefficients:
        i, j = rows[matrix.place // program.n], columns[matrix.place % program.n]
        return matrix.moved(np.where((i < 0) | (j < 0), -1, i * n + j))

    data: dict[str, Matrix | Vector] = {"G": Matrix.of(moved(program.G, rows), (m, n))}
    if (c := program.c.taken(kept, program.n)).place.size:
        data["c"] = Vector.of(c, n)
    if (P := moved(program.P, columns)).place.size:
        row, column = np.divmod(P.place, n)
        is_diagonal = np.all(row == column)
        data["P"] = Vector.of(P._replace(place=row), n) if is_diagonal else Matrix.of(P, (n, n))
    return data


def _data_of(term: Term, program: Program, columns: np.ndarray, row_of: np.ndarray) -> dict:
    costs = program.c
    if term.kind == "square":
        costs = program.P._replace(place=program.P.place // program.n)
    shift, *settings = (program.h.taken(row_of[own], program.m) for own in columns)
    parts = [costs.taken(columns[0], program.n), shift._replace(value=-shift.value), *settings]
    named = zip(("weight", "target", "setting"), parts, strict=False)
    return {f"{term.name}: {name}": Vector.of(part, term.size) for name, part in named}
