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

Group = list[tuple[str, np.ndarray]]
"""Kinds of atom, each with the columns of its arguments, and below them its settings."""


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
    simple = _Rows.of(program)
    groups, taken = _placed(defined, row_of, simple)
    allowed = _may_bound(program, groups["variables"], row_of, simple)
    bounds, bounding = _bounds(np.setdiff1d(allowed, needed), simple, program.n)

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


class _Rows(NamedTuple):
    """Each row of Gx + h as factor·x[column] + constant. The factor is 0 if it is not that.

    Beside a P that couples the variables, f becomes a sum with no prox. `solve` would split that
    by joining x to the cones' variable, so with such a P and cones every factor is 0.

    Attributes:
        varies: Whether parameters add to the constant.
    """

    column: np.ndarray
    factor: np.ndarray
    constant: np.ndarray
    varies: np.ndarray

    @classmethod
    def of(cls, program: Program) -> "_Rows":
        P, _, G, h, _, m, n = program
        rows, columns = np.divmod(G.place, n)
        single = (np.bincount(rows, minlength=m)[rows] == 1) & (G.owner < 0)
        single &= ~(np.any(np.not_equal(*np.divmod(P.place, n))) & program.has_cones)
        column, factor = np.zeros(m, int), np.zeros(m)
        column[rows[single]], factor[rows[single]] = columns[single], G.value[single]
        return cls(
            column, factor, Vector.of(h, m).constant, np.isin(np.arange(m), h.place[h.owner >= 0])
        )


def _placed(
    defined: dict[str, np.ndarray], row_of: np.ndarray, rows: _Rows
) -> tuple[dict[str, Group], np.ndarray]:
    """The atoms that become functions of variables and of rows, and those variables in order."""
    groups: dict[str, Group] = {"variables": [], "rows": []}
    taken = np.zeros(0, int)
    for kind in (kind for kind in KINDS if kind in defined):
        arguments, *settings = row_of[defined[kind]]
        columns = rows.column[arguments]
        free = np.flatnonzero((rows.factor[arguments] == 1) & ~np.isin(columns, taken))
        moved = free[np.unique(columns[free], return_index=True)[1]]
        if KINDS[kind].grouped:  # a group moves whole or not at all
            labels = rows.constant[settings[0]]
            moved = moved[~np.isin(labels[moved], np.delete(labels, moved))]
        groups["variables"].append((kind, defined[kind][:, moved]))
        groups["rows"].append((kind, np.delete(defined[kind], moved, axis=1)))
        taken = np.r_[taken, columns[moved]]
    return groups, taken


def _may_bound(
    program: Program, on_variables: Group, row_of: np.ndarray, rows: _Rows
) -> np.ndarray:
    """The rows that can be bounds of f.

    A norm has no prox in a box. Another function that is not piecewise may be infinite in all of
    the box, unless that holds its target.
    """
    closed, target = np.zeros(program.n, bool), np.full(program.n, np.nan)
    for kind, columns in (pair for pair in on_variables if not KINDS[pair[0]].piecewise):
        own = row_of[columns[0]]
        closed[rows.column[own]] = KINDS[kind].grouped | rows.varies[own]
        target[rows.column[own]] = -rows.constant[own]
    misses = rows.factor * target[rows.column] + rows.constant < 0
    allowed = (rows.factor != 0) & ~(rows.varies | closed[rows.column] | misses)
    return program.dims.zero + np.flatnonzero(allowed[program.dims.zero :][: program.dims.nonneg])


def _bounds(chosen: np.ndarray, rows: _Rows, n: int) -> Sequence[np.ndarray]:
    """The bounds and their rows. Those that conflict stay rows, to be found infeasible."""
    columns, is_lower = rows.column[chosen], rows.factor[chosen] > 0
    levels = -rows.constant[chosen] / rows.factor[chosen]
    lower, upper = bounds = np.outer([-np.inf, np.inf], np.ones(n))
    np.maximum.at(lower, columns[is_lower], levels[is_lower])
    np.minimum.at(upper, columns[~is_lower], levels[~is_lower])
    conflicts = ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    lower[conflicts], upper[conflicts] = -np.inf, np.inf
    return bounds, chosen[~conflicts[columns]]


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
