"""Having CVXPY compile a parametrised model, once, into arrays."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxpd.cvxpy._affine import Coefficients, Matrix, Vector, positions
from jaxpd.cvxpy._cones import Cones
from jaxpd.cvxpy._duals import Duals, dual_variables
from jaxpd.cvxpy._presolve import Program, entropies, squares
from jaxpd.cvxpy._solver import JaxPD


class Canonical(NamedTuple):
    """min ½xᵀPx + cᵀx + offset + the terms below, subject to the first rows of Gx + h in `cones`.

    The next rows r cost Σ squares/2·r², and the last Σ entropies·r·log(r/references).

    Attributes:
        data: Each of those by name, as a `Vector` or a `Matrix`. P is a vector if it is diagonal.
            P and the terms are left out where there are none.
        duals: The entries of the dual variables that are asked for, from the multiplier.
        places: For each variable, where its entries lie in x followed by `duals`, counted from 1.
            A 0 is a zero.
        sign: −1 if the model maximises, and so has minus this objective.
    """

    data: dict[str, Matrix | Vector]
    cones: Cones
    duals: Vector
    places: tuple[np.ndarray, ...]
    sign: int


class _Compiler(JaxPD):
    """Stops short of putting in the parameters' values, which need not exist yet."""

    def apply(self, problem: Any) -> tuple[dict, dict]:
        if not problem.formatted:  # from CVXPY 1.10 on, the chain has ordered the rows
            problem = self.format_constraints(problem, self.EXP_CONE_ORDER)
        return {"program": problem}, {}


def canonical(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Canonical:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}.")
    _check_model(problem)
    _check_leaves(problem, parameters, variables)
    # A copy, since CVXPY caches on the problem what it compiles.
    twin = cp.Problem(problem.objective, problem.constraints)
    data, chain, inverses = twin.get_problem_data(_Compiler(), enforce_dpp=True)
    program, reductions = data["program"], chain.reductions
    owner, entry = _parameter_columns(program, reductions, parameters)

    def read(tensor: Any) -> Coefficients:
        tensor = scipy.sparse.coo_array(tensor)
        place = tensor.row.astype(np.int64)
        found = Coefficients(place, owner[tensor.col], entry[tensor.col], tensor.data)
        return found.where(found.value != 0)

    n, m, nothing = program.x.size, program.constr_size, np.zeros((0, 1))
    costs, rows = read(program.q), read(program.A if m else nothing)
    column, row = np.divmod(rows.place, max(m, 1))
    whole = Program(
        read(nothing if program.P is None else program.P),
        costs.where(costs.place < n),
        rows.moved(np.where(column < n, row * n + column, -1)),
        rows.moved(np.where(column == n, row, -1)),
        program.cone_dims,
        m,
        n,
    )
    places = _variable_places(program, reductions)
    is_auxiliary = np.ones(n + 1, bool)
    for variable in problem.variables():
        is_auxiliary[places[variable.id]] = False
    parts, cones, new_rows, columns = _presolved(whole, is_auxiliary[1:])
    parts["offset"] = Vector.of(costs.moved(costs.place - n), 1)
    renumbered = np.r_[0, columns + 1].astype(np.int32)
    places = {variable.id: renumbered[places[variable.id]] for variable in problem.variables()}
    wanted = [variable for variable in variables if variable.id not in places]
    steps = list(zip(reductions, inverses, strict=True))[:-1]  # all but the solver
    tensor, dual_places = Duals(problem, wanted, program, steps).tensor()
    places |= {key: renumbered.max() + 1 + found for key, found in dual_places.items()}
    # The multiplier is minus CVXPY's dual. Presolve drops only rows that CVXPY itself has added.
    tensor = tensor._replace(entry=new_rows[tensor.entry], value=-tensor.value)
    duals = Vector.of(tensor, sum(found.size for found in dual_places.values()))
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return Canonical(parts, cones, duals, tuple(places[v.id] for v in variables), sign)


def _presolved(whole: Program, auxiliary: np.ndarray) -> tuple[dict, Cones, np.ndarray, np.ndarray]:
    """The data and the cones, and where each row and each column went."""
    squared, entropic = squares(whole, auxiliary), entropies(whole, auxiliary)
    dims = copy.copy(whole.dims)
    dims.zero, dims.exp = dims.zero - squared.rows.size, dims.exp - entropic.rows.size
    priced = np.r_[squared.rows, entropic.rows]
    conic = np.setdiff1d(np.arange(whole.m), np.r_[priced, entropic.rows - 1, entropic.rows + 1])
    cones = Cones.of(dims, conic.size if whole.m else 1)
    rows = np.full(whole.m, -1)
    rows[conic], rows[priced] = cones.rows, cones.height + np.arange(priced.size)
    kept = np.setdiff1d(np.arange(whole.n), np.r_[squared.columns, entropic.columns])
    columns, m, n = positions(kept, whole.n), cones.height + priced.size, kept.size

    def renumbered(matrix: Coefficients, rows: np.ndarray) -> Coefficients:
        i, j = rows[matrix.place // whole.n], columns[matrix.place % whole.n]
        return matrix.moved(np.where((i < 0) | (j < 0), -1, i * n + j))

    parts = {
        "c": Vector.of(whole.c.taken(kept, whole.n), n),
        "G": Matrix.of(renumbered(whole.G, rows), (m, n)),
        "h": Vector.of(whole.h.moved(rows[whole.h.place]), m),
    }
    if (P := renumbered(whole.P, columns)).place.size:
        parts["P"] = _quadratic(P, n)
    if count := squared.rows.size:
        parts["squares"] = Vector.of(squared.weights, count)
    if count := entropic.rows.size:
        parts["entropies"] = Vector.of(entropic.weights, count)
        parts["references"] = Vector.of(whole.h.taken(entropic.rows + 1, whole.m), count)
    return parts, cones, rows, columns


def _quadratic(tensor: Coefficients, n: int) -> Matrix | Vector:
    row, column = np.divmod(tensor.place, n)
    if np.all(row == column):
        return Vector.of(tensor._replace(place=row), n)
    return Matrix.of(tensor, (n, n))


def _parameter_columns(
    program: Any, reductions: list, parameters: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of CVXPY's tensors, its parameter and the entry of it.

    CVXPY keeps only some entries of a symmetric, diagonal or sparse parameter. Passing it their
    numbers in place of values shows which.
    """
    starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
    numbers = {
        parameter.id: np.arange(start, start + parameter.size).reshape(parameter.shape)
        for parameter, start in zip(parameters, starts, strict=False)
    }
    for reduction in reductions:
        numbers = reduction.param_forward(numbers)
    columns = np.full(program.total_param_size + 1, -1)
    for parameter in program.parameters:
        start = program.param_id_to_col[parameter.id]
        columns[start : start + parameter.size] = np.ravel(numbers[parameter.id], order="F")
    owner = np.searchsorted(starts, columns, side="right") - 1
    return owner, columns - starts[owner]


def _variable_places(program: Any, reductions: list) -> dict[int, np.ndarray]:
    """The same for the variables, by their ids, in the other direction."""
    numbers = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(reductions):
        numbers = reduction.var_forward(numbers)
    dense = {key: p.toarray() if scipy.sparse.issparse(p) else p for key, p in numbers.items()}
    return {key: places.astype(int) for key, places in dense.items()}


def _check_model(problem: Any) -> None:
    if problem.is_mixed_integer():
        raise ValueError("The problem has integer variables, so it is not convex.")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *problem.parameters())):
        raise ValueError("A Layer is real; give real and imaginary parts leaves of their own.")
    if not problem.is_dcp():
        raise ValueError("The problem is not DCP: CVXPY cannot show that it is convex.")
    powers = [c.alpha for c in problem.constraints if isinstance(c, cp.PowCone3D | cp.PowConeND)]
    if not problem.is_dpp(quad_form_dpp="qp") or any(alpha.parameters() for alpha in powers):
        raise ValueError(
            "The problem is not DPP: its data must be affine in its parameters. Where it has a "
            "product, a quotient or a function of parameters, make that a parameter of its own "
            "and compute it in JAX."
        )


def _check_leaves(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    groups = [
        ("parameters", cp.Parameter, parameters, problem.parameters()),
        ("variables", cp.Variable, variables, [*problem.variables(), *dual_variables(problem)]),
    ]
    for name, kind, given, known in groups:
        if not isinstance(given, list | tuple) or not all(isinstance(x, kind) for x in given):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, not {given!r:.60}.")
        ids = [leaf.id for leaf in given]
        for leaf in given:
            if leaf.id not in {other.id for other in known}:
                raise ValueError(f"{leaf.name()} is in {name}, but not in the problem.")
            if ids.count(leaf.id) > 1:
                raise ValueError(f"{leaf.name()} is in {name} twice.")
    for parameter in problem.parameters():
        if parameter.id not in {other.id for other in parameters}:
            raise ValueError(f"The problem's parameter {parameter.name()} is not in parameters.")
    if not variables:
        raise ValueError("variables is empty; list those that the layer should return.")
