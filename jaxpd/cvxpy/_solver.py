"""jaxpd as a CVXPY solver: `problem.solve(solver=JaxPD())`."""

import contextlib
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from cvxpy import SolverError, settings
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from jaxpd import Problem, Solution, Status, solve
from jaxpd._core.padding import padded, small_shape
from jaxpd._drivers.diagnosis import quietly
from jaxpd.cvxpy._cones import TOLERANCE, Cones, is_sparse_enough, without_rounding
from jaxpd.functions import Function, Linear, Quadratic, SquaredL2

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
    """A CVXPY solver for every continuous problem that CVXPY can express, always in float64.

    `problem.solve(solver=JaxPD())` also takes `tol`, `max_steps` and `linear_solver`, as
    `jaxpd.solve` does, and CVXPY's own `verbose` and `warm_start`. The `extra_stats` of
    `problem.solver_stats` are jaxpd's `status`, `primal_residual`, `dual_residual` and `gap`.
    """

    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]  # noqa: RUF012
    EXP_CONE_ORDER: Any = [0, 1, 2]  # noqa: RUF012
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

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
            problem, rows = _problem(_without_impossible_bounds(data))
            A, last = problem.A, cache.get(self.name()) if warm_start else None
            if last is not None and (last.x.shape, last.y.shape) != (A.input_shape, A.output_shape):
                last = None
            # This gives no warning of ours: CVXPY reports a failure in its own way.
            solution = jax.device_get(quietly(solve, problem, start=last, **options))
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
            return get_dual_values(-multiplier[result.rows], extract_dual_value, constraints)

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
    if unknown := sorted(set(options) - {"tol", "max_steps", "linear_solver"}):
        raise TypeError(
            f"JaxPD has no option {unknown[0]}; it takes tol, max_steps and linear_solver."
        )
    return {"progress": verbose, **options}


def _problem(data: dict) -> tuple[Problem, np.ndarray]:
    """The problem for CVXPY's Ax + s = b with s in cones, and where its rows went."""
    P, c, A, b = data.get(settings.P), data[settings.C], data[settings.A], data[settings.B]
    small = small_shape(b.size + 1, c.size)
    height, width = small or (max(b.size, 1), c.size)
    cones = Cones.of(data[ConicSolver.DIMS], height)
    entries, h = scipy.sparse.coo_array(A), np.zeros(height)
    places = cones.rows[entries.row], entries.col
    G = scipy.sparse.coo_array((-entries.data, places), (height, width))
    h[cones.rows] = b
    f = _objective(P, padded(c, width), bool(small))
    return cones.problem(f, _stored(G, bool(small)), h), cones.rows


def _objective(P: Any, c: np.ndarray, small: bool) -> Function:
    if P is None:
        return Linear(c)
    diagonal = without_rounding(P.diagonal())
    if not small and P.count_nonzero() == np.count_nonzero(P.diagonal()) and diagonal.min() >= 0:
        return SquaredL2(diagonal) + Linear(c)
    # CVXPY may give a matrix whose symmetric part alone has meaning.
    P = scipy.sparse.csr_array(P + P.T) / 2 + scipy.sparse.diags_array(diagonal - P.diagonal())

    def quadratic(P: Any) -> Function:
        return Quadratic(padded(P, c.size, c.size) if small else _stored(P, small), c)

    try:
        return quadratic(P)
    except ValueError as refusal:
        # CVXPY's tolerance is absolute, so a small P may be far from semidefinite for its size.
        with contextlib.suppress(ValueError):
            return quadratic(P + scipy.sparse.diags_array(TOLERANCE * (abs(P).sum(axis=0) > 0)))
        raise SolverError(f"The objective is not convex. {refusal}") from None


def _stored(matrix: Any, small: bool) -> Any:
    return matrix if not small and is_sparse_enough(matrix.nnz, matrix.shape) else matrix.toarray()


def _without_impossible_bounds(data: dict) -> dict:
    """A row such as x ≥ inf becomes 0 ≥ 1, which gives the same status and a finite certificate."""
    b, dims = data[settings.B], data[ConicSolver.DIMS]
    places = np.arange(b.size)
    impossible = np.isinf(b) & (places < np.where(b < 0, dims.zero + dims.nonneg, dims.zero))
    if not impossible.any():
        return data
    A = scipy.sparse.diags_array(1.0 - impossible) @ data[settings.A]
    return {**data, settings.A: A, settings.B: np.where(impossible, np.sign(b), b)}
