"""Having CVXPY compile a parametrised model, once, into arrays."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from jaxpd.cvxpy._affine import Coefficients, Vector
from jaxpd.cvxpy._atoms import KINDS, with_stand_ins
from jaxpd.cvxpy._duals import Duals, dual_variables
from jaxpd.cvxpy._presolve import Program, Reduced, reduced
from jaxpd.cvxpy._solver import JaxPD


class Canonical(NamedTuple):
    """A model as jaxpd solves it, and the way back.

    Attributes:
        problem: Its data have an "offset" too, which is the objective's constant.
        duals: The entries of the dual variables that are asked for, from the multiplier.
        places: For each variable, where its entries lie in x followed by `duals`, counted from 1.
            A 0 is a zero.
        sign: −1 if the model maximises, and so has minus this objective.
    """

    problem: Reduced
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
    kinds = set(KINDS)
    while True:
        form = _with_atoms(problem, parameters, variables, kinds)
        if not (unsuited := form.problem.kinds_for_cones()):
            return form
        kinds -= unsuited


def _with_atoms(
    problem: Any, parameters: Sequence[Any], variables: Sequence[Any], kinds: set[str]
) -> Canonical:
    twin, stand_ins = with_stand_ins(problem, kinds)
    # Without parameters, CVXPY 1.10 would choose a back end that makes no tensors.
    options = {"enforce_dpp": True, "canon_backend": None if parameters else "SCIPY"}
    data, chain, inverses = twin.get_problem_data(_Compiler(), **options)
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
    defined: dict[str, list] = {}
    for kind, own in stand_ins:
        defined.setdefault(kind, []).append([places[t.id].ravel() - 1 for t in own])
    places = {variable.id: places[variable.id] for variable in problem.variables()}
    wanted = [variable for variable in variables if variable.id not in places]
    steps = list(zip(reductions, inverses, strict=True))[:-1]  # all but the solver
    tensor, dual_places = Duals(problem, wanted, program, steps).tensor()
    columns = {kind: np.hstack(blocks) for kind, blocks in defined.items()}
    form = reduced(whole, columns, is_auxiliary[1:], tensor.entry)
    form.data["offset"] = Vector.of(costs.moved(costs.place - n), 1)
    renumbered = np.r_[0, form.columns + 1].astype(np.int32)
    places = {key: renumbered[found] for key, found in places.items()}
    places |= {key: renumbered.max() + 1 + found for key, found in dual_places.items()}
    # The multiplier is minus CVXPY's dual.
    tensor = tensor._replace(entry=form.rows[tensor.entry], value=-tensor.value)
    duals = Vector.of(tensor, sum(found.size for found in dual_places.values()))
    sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
    return Canonical(form, duals, tuple(places[v.id] for v in variables), sign)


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
