"""Having CVXPY compile a parametrised model, once, into arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxpd.cvxpy._affine import Coefficients, Matrix, Vector
from jaxpd.cvxpy._cones import Cones
from jaxpd.cvxpy._solver import JaxPD


class Canonical(NamedTuple):
    """min ½xᵀPx + cᵀx + offset subject to Gx + h in `cones`.

    Attributes:
        P: A vector if P is diagonal, and `None` if it is zero.
        places: For each variable, where its entries lie in x, counted from 1. A 0 is a zero.
        sign: −1 if the model maximises, and so has minus this objective.
    """

    P: Matrix | Vector | None
    c: Vector
    offset: Vector
    G: Matrix
    h: Vector
    cones: Cones
    places: tuple[np.ndarray, ...]
    sign: int


class _Compiler(JaxPD):
    """Stops short of putting in the parameters' values, which need not exist yet."""

    def apply(self, problem: Any) -> tuple[dict, dict]:
        return {"program": self.format_constraints(problem, self.EXP_CONE_ORDER)}, {}


def canonical(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Canonical:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not a {type(problem).__name__}.")
    _check_model(problem)
    _check_leaves(problem, parameters, variables)
    # A copy, since CVXPY caches on the problem what it compiles.
    copy = cp.Problem(problem.objective, problem.constraints)
    data, chain, _ = copy.get_problem_data(_Compiler(), enforce_dpp=True)
    program, reductions = data["program"], chain.reductions
    owner, entry = _parameter_columns(program, reductions, parameters)

    def read(tensor: Any) -> Coefficients:
        tensor = scipy.sparse.coo_array(tensor)
        place = tensor.row.astype(np.int64)
        found = Coefficients(place, owner[tensor.col], entry[tensor.col], tensor.data)
        return found.where(found.value != 0)

    n, m = program.x.size, program.constr_size
    cones = Cones.of(program.cone_dims, max(m, 1))
    costs, rows = read(program.q), read(program.A if m else np.zeros((0, 1)))
    column, row = np.divmod(rows.place, max(m, 1))
    row = cones.rows[row]
    return Canonical(
        None if program.P is None else _quadratic(read(program.P), n),
        Vector.of(costs.where(costs.place < n), n),
        Vector.of(costs._replace(place=costs.place - n).where(costs.place == n), 1),
        Matrix.of(rows._replace(place=row * n + column).where(column < n), (cones.height, n)),
        Vector.of(rows._replace(place=row).where(column == n), cones.height),
        cones,
        _variable_places(program, reductions, variables),
        -1 if isinstance(problem.objective, cp.Maximize) else 1,
    )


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


def _variable_places(
    program: Any, reductions: list, variables: Sequence[Any]
) -> tuple[np.ndarray, ...]:
    """The same for the variables, in the other direction."""
    numbers = program.split_solution(np.arange(1.0, program.x.size + 1))
    for reduction in reversed(reductions):
        numbers = reduction.var_forward(numbers)
    places = (numbers[variable.id] for variable in variables)
    return tuple((p.toarray() if scipy.sparse.issparse(p) else p).astype(np.int32) for p in places)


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
        ("variables", cp.Variable, variables, problem.variables()),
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
