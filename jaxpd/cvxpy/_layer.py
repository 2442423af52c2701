"""A parametrised CVXPY problem as a pure JAX function."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd import Problem, Solution, solve
from jaxpd._core.arrays import Numeric, as_float, common_dtype, is_concrete
from jaxpd.cvxpy._affine import Matrix, Vector
from jaxpd.cvxpy._atoms import KINDS
from jaxpd.cvxpy._canonical import canonical
from jaxpd.cvxpy._cones import TOLERANCE, Part, side_by_side, without_rounding
from jaxpd.cvxpy._presolve import Reduced, Term
from jaxpd.functions import Box, Function, Linear, Quadratic, SquaredL2, Zero


class LayerSolution(NamedTuple):
    """What `Layer.solve` returns, as a pytree of arrays.

    Attributes:
        variables: One array for each of the layer's variables.
        status: A `jaxpd.Status`, as an integer array.
        objective: The value of the model's objective.
        solution: The `jaxpd.Solution` of the problem that is solved, with the residuals.
    """

    variables: tuple[Array, ...]
    status: Array
    objective: Array
    solution: Solution

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.solution.converged


class Layer:
    """A CVXPY problem as a function from its parameters to its solution.

    CVXPY compiles the model once, here. A call is pure JAX: it can be jitted, batched with
    `jax.vmap`, differentiated in both modes and exported.

    Args:
        problem: A `cvxpy.Problem` that follows the rules of DPP.
        parameters: All of its parameters, in the order in which a call gives their values.
        variables: The variables that a call returns. One of a constraint's `dual_variables`
            gives that dual, with CVXPY's sign and shape.
        **options: Options of `jaxpd.solve`, for every call. A call may override them.

    Examples:
        >>> import cvxpy as cp
        >>> from jaxpd.cvxpy import Layer
        >>> x, point = cp.Variable(2), cp.Parameter(2)
        >>> nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x <= 1])
        >>> (found,) = Layer(nearest, [point], [x])(np.array([3.0, 0.5]))
        >>> print(np.round(found, 2))
        [1.  0.5]
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        self._form = canonical(problem, parameters, variables)
        self._parameters, self._options = tuple(parameters), _checked(options)
        # Each is one program outside `jit` too.
        self._data = jax.jit(self._varying_data, static_argnums=1)
        self._results = jax.jit(self._read_results)

    def __call__(self, *values: Numeric, **options: Any) -> tuple[Array, ...]:
        """One array for each variable, given one value for each parameter."""
        return self.solve(*values, **options).variables

    def solve(self, *values: Numeric, **options: Any) -> LayerSolution:
        """The same with the status. `start=` takes an earlier result of this method."""
        options = {**self._options, **_checked(options)}
        if isinstance(options.get("start"), LayerSolution):
            options["start"] = options["start"].solution
        arrays = self._read(values)
        dtype = common_dtype(arrays)
        data = {
            name: part.at((), dtype) for name, part in self._parts().items() if not part.terms
        } | self._data(arrays, dtype)
        solution = solve(self._problem(data), **options)
        point = solution.x, solution.multiplier
        variables, objective = self._results(*point, solution.objective, data)
        return LayerSolution(variables, solution.status, objective, solution)

    def _read(self, values: Sequence[Numeric]) -> list[Array]:
        if len(values) != len(self._parameters):
            names = ", ".join(parameter.name() for parameter in self._parameters)
            raise TypeError(
                f"The layer takes {len(self._parameters)} values ({names}), but got {len(values)}."
            )
        return [_value_of(*pair) for pair in zip(self._parameters, values, strict=True)]

    def _parts(self) -> dict[str, Vector]:
        data = self._form.problem.data
        return {k: v.entries if isinstance(v, Matrix) else v for k, v in data.items()}

    def _varying_data(self, values: list[Array], dtype: Any) -> dict[str, Array]:
        values = [value.astype(dtype) for value in values]
        for i, parameter in enumerate(self._parameters):
            # CVXPY reads one triangle, which would leave the other without a gradient.
            if any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD")):
                values[i] = (values[i] + values[i].mT) / 2
        return {name: part.at(values, dtype) for name, part in self._parts().items() if part.terms}

    def _problem(self, entries: dict[str, Any]) -> Problem:
        form = self._form.problem
        data = {
            name: part.holding(entries[name]) if isinstance(part, Matrix) else entries[name]
            for name, part in form.data.items()
        }
        terms = [_part(term, data) for term in form.on_rows]
        return form.cones.problem(_of_variables(form, data), data["G"], data["h"], terms)

    def _read_results(
        self, x: Array, multiplier: Array, objective: Array, data: dict
    ) -> tuple[tuple, Array]:
        objective += data["offset"][0]
        for name, kind, _ in self._form.problem.on_variables + self._form.problem.on_rows:
            objective += KINDS[kind].constant(data[f"{name}: weight"], data.get(f"{name}: setting"))
        duals = self._form.duals.at([multiplier], x.dtype)
        entries = jnp.concatenate([jnp.zeros(1, x.dtype), x, duals])
        return tuple(entries[places] for places in self._form.places), self._form.sign * objective


def _part(term: Term, data: dict[str, Any]) -> Part:
    weight, target, setting = (
        data.get(f"{term.name}: {k}") for k in ("weight", "target", "setting")
    )
    return KINDS[term.kind].function(target, without_rounding(weight), setting), (term.size,)


def _of_variables(form: Reduced, data: dict[str, Any]) -> Function:
    """f."""
    P, parts = data.get("P"), [_part(term, data) for term in form.on_variables]
    ends = np.cumsum([term.size for term in form.on_variables], dtype=int)
    *bounds, rest = np.split(form.bounds.astype(data["h"].dtype), ends, axis=1)
    pairs = zip(parts, bounds, strict=True)
    parts = [(f + Box(*own) if np.isfinite(own).any() else f, shape) for (f, shape), own in pairs]
    if rest.size:
        parts.append((Box(*rest) if np.isfinite(rest).any() else Zero(), rest.shape[1:]))
    f = side_by_side(parts)
    if P is not None and P.ndim == 2:
        quadratic = Quadratic(P, data.get("c", np.zeros(P.shape[0], P.dtype)))
        return quadratic if isinstance(f, Zero) else quadratic + f
    f = f if P is None else f + SquaredL2(without_rounding(P))
    return f + Linear(data["c"]) if "c" in data else f


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    known = list(inspect.signature(solve).parameters)[1:]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"Layer has no option {unknown[0]}; it takes {', '.join(known)}.")
    return options


def _value_of(parameter: Any, value: Numeric) -> Array:
    name = f"The value of {parameter.name()}"
    array = as_float(value.toarray() if hasattr(value, "toarray") else value, name)
    if array.shape != parameter.shape:
        is_batch = array.shape[1:] == parameter.shape
        hint = " For a batch, use jax.vmap." if is_batch else ""
        raise ValueError(f"{name} must have shape {parameter.shape}, not {array.shape}.{hint}")
    # CVXPY has relied on a declared sign to show that the problem is convex.
    signs = (parameter.is_nonneg(), 1, "negative"), (parameter.is_nonpos(), -1, "positive")
    for is_declared, sign, wrong in signs:
        if is_declared and is_concrete(array) and np.any(sign * np.asarray(array) < -TOLERANCE):
            raise ValueError(f"{name} must not be {wrong}, as the parameter declares.")
    return array
