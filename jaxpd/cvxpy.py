"""jaxpd as a CVXPY solver: `problem.solve(solver=JaxPD())`."""

import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxpd import ConvergenceWarning, Problem, Solution, Status, solve
from jaxpd._core.extras import needs_extra
from jaxpd._core.padding import padded, small_shape
from jaxpd.functions import (
    Box,
    Concatenated,
    Function,
    Linear,
    Quadratic,
    SecondOrderCone,
    SquaredL2,
)
from jaxpd.operators import Identity

with needs_extra("cvxpy"):
    from cvxpy import settings
    from cvxpy.constraints import SOC, NonNeg, Zero
    from cvxpy.reductions.solution import Solution as CvxpySolution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

__all__ = ["JaxPD"]

_NEARLY_SOLVED = 1e-4
"""A solve that stalls within this error is inaccurate. Further off, it has failed."""
_STATUSES = {
    Status.CONVERGED: settings.OPTIMAL,
    Status.MAX_STEPS: settings.USER_LIMIT,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
}


class _Result(NamedTuple):
    """A solution, with the entries of its x and its multiplier that are not padding."""

    solution: Solution
    variables: int
    rows: np.ndarray
    seconds: float


class JaxPD(ConicSolver):
    """A CVXPY solver for linear, quadratic and second-order cone programs, always in float64.

    `problem.solve(solver=JaxPD())` also takes `tol` and `max_steps`, as `jaxpd.solve` does, and
    CVXPY's own `verbose` and `warm_start`. `problem.solver_stats.extra_stats` is a dictionary of
    jaxpd's `status`, `primal_residual`, `dual_residual` and `gap`.
    """

    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC]  # noqa: RUF012 (CVXPY declares it)

    # CVXPY drops its canonical form and the warm start unless the solver equals the last one.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        """The name in `problem.solver_stats`."""
        return "JAXPD"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        """A quadratic objective is kept, not turned into a cone."""
        return True

    def cite(self, data: dict) -> str:
        """The entry that `bibtex=True` prints."""
        return "@misc{jaxpd, title = {jaxpd: accelerated primal-dual solvers in {JAX}}}"

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> _Result:
        """Solve CVXPY's canonical form."""
        began = time.perf_counter()
        cache = {} if solver_cache is None else solver_cache
        with jax.enable_x64(True):
            options = _options(solver_opts, verbose)
            problem, rows = _problem(data)
            A, last = problem.A, cache.get(self.name()) if warm_start else None
            if last is not None and (last.x.shape, last.y.shape) != (A.input_shape, A.output_shape):
                last = None
            # This gives no warning of ours: CVXPY reports a failure in its own way.
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                solution = jax.device_get(solve(problem, start=last, **options))
        jax.effects_barrier()
        cache[self.name()] = solution
        return _Result(solution, data[settings.C].size, rows, time.perf_counter() - began)

    def invert(self, result: _Result, inverse_data: Any) -> CvxpySolution:
        """Hand back the values, the duals and the status."""
        solution = result.solution
        errors = {
            n: float(getattr(solution, n)) for n in ("primal_residual", "dual_residual", "gap")
        }
        ending = Status(int(solution.status))
        status = _STATUSES.get(ending, settings.SOLVER_ERROR)
        if ending == Status.STALLED and all(e <= _NEARLY_SOLVED for e in errors.values()):
            status = settings.OPTIMAL_INACCURATE
        stats = {
            settings.SOLVE_TIME: result.seconds,
            settings.NUM_ITERS: int(solution.steps),
            settings.EXTRA_STATS: {"status": ending, **errors},
        }

        def duals(multiplier: Any) -> dict:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            return get_dual_values(multiplier[result.rows], extract_dual_value, constraints)

        if status in settings.SOLUTION_PRESENT:
            value = float(solution.objective) + inverse_data[settings.OFFSET]
            primal = {inverse_data[self.VAR_ID]: solution.x[: result.variables].copy()}
            return CvxpySolution(status, value, primal, duals(solution.multiplier), stats)
        if status == settings.INFEASIBLE:
            return CvxpySolution(status, np.inf, {}, duals(solution.certificate.multiplier), stats)
        return CvxpySolution(
            status, -np.inf if status == settings.UNBOUNDED else None, {}, {}, stats
        )


def _options(options: dict, verbose: bool) -> dict:
    # CVXPY reads use_quad_obj itself, and passes it on all the same.
    options = {name: value for name, value in options.items() if name != "use_quad_obj"}
    if unknown := sorted(set(options) - {"tol", "max_steps"}):
        raise TypeError(f"JaxPD has no option {unknown[0]}; it takes tol and max_steps.")
    return {"progress": verbose, **options}


def _problem(data: dict) -> tuple[Problem, np.ndarray]:
    """CVXPY's min ½xᵀPx + cᵀx subject to Ax + s = b with s in cones, and where its rows went.

    The multiplier of that constraint is CVXPY's dual as it stands. Free rows of zeros, as padding,
    go between the linear rows and the second-order cones.
    """
    P, c, A, b = data.get(settings.P), data[settings.C], data[settings.A], data[settings.B]
    dims = data[ConicSolver.DIMS]
    equalities, linear, conic = dims.zero, dims.zero + dims.nonneg, sum(dims.soc)
    small = small_shape(b.size + 1, c.size)
    height, width = small or (b.size + 1, c.size)
    flat = height - conic
    rows = np.r_[:linear, flat:height]

    entries = scipy.sparse.coo_array(A)
    A = scipy.sparse.coo_array((entries.data, (rows[entries.row], entries.col)), (height, width))
    # The linear rows keep b in their bounds, where it may be infinite.
    lower, upper = (
        padded(-b[:linear], flat, fill=-np.inf),
        padded(-b[:equalities], flat, fill=np.inf),
    )
    cones: Function = Box(lower, upper)
    if conic:
        cones = Concatenated([cones, SecondOrderCone(sizes=dims.soc)], ((flat,), (conic,)))
    f, b = _objective(P, padded(c, width), bool(small)), np.r_[np.zeros(flat), b[linear:]]
    return Problem(f, cones, _stored(A, bool(small)), Identity(height), b), rows


def _objective(P: Any, c: np.ndarray, small: bool) -> Function:
    if P is None:
        return Linear(c)
    if small:
        return Quadratic(padded(P, c.size, c.size), c)
    if P.count_nonzero() == np.count_nonzero(P.diagonal()):
        return SquaredL2(P.diagonal()) + Linear(c)
    return Quadratic(_stored(P, small), c)


def _stored(matrix: Any, small: bool) -> Any:
    """Dense, unless sparse products would save work."""
    return matrix.toarray() if small or 4 * matrix.nnz > np.prod(matrix.shape) else matrix
