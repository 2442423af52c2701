"""`solve`: a solution with a status, differentiated implicitly."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, select
from jaxpd._core.blas import launch
from jaxpd._core.implicit import without_derivative
from jaxpd._core.sharding import automatic_axes
from jaxpd._drivers.derivatives import differentiable
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.engine import Verbatim
from jaxpd._drivers.failures import with_failed_derivative
from jaxpd._drivers.faults import find_fault
from jaxpd._drivers.loop import Outcome
from jaxpd._drivers.minimum_norm import project, projection_problem, stage_tolerance
from jaxpd._drivers.options import Options, Start
from jaxpd._drivers.plan import Plan
from jaxpd._drivers.scaling import Units
from jaxpd._drivers.search import Found, search
from jaxpd._drivers.solution import Solution, Status, Variables
from jaxpd._methods.methods import Method
from jaxpd._problem import Packed, Point, Problem, check_problem


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int | Array | None = None,
    start: Solution | None = None,
    minimum_norm: bool = False,
    failed_derivative: Literal["nan", "zero"] = "nan",
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Solve a problem. The call can be jitted, batched and differentiated.

    Args:
        problem: From `Problem`, `composite` or `qp`.
        method: A method to step exactly as it is. Without one, `solve` scales the problem, picks
            a method from its structure, and adapts it.
        tol: The bound on both relative residuals and the relative duality gap. The default is
            1e-6 in float64 and 1e-4 in float32.
        max_steps: The most steps to take. The default suits the method.
        start: An earlier `Solution`, of this problem or of one like it, to start from.
        minimum_norm: Whether to pick the solution of least ‖x‖ (for `composite` and `qp`) or
            least ‖x‖² + ‖y‖² (for a `Problem`).
        failed_derivative: What the derivatives of a solve that did not converge are.
        history: Whether to record the residuals at each check in `Solution.history`.
        progress: Whether to print the residuals as the solve goes, also under `jax.jit`.

    Returns:
        The best point found, with its status. Outside a JAX transformation, any status but
        `CONVERGED` also gives a `ConvergenceWarning`.
    """
    check_problem(problem)
    options = Options.read(
        problem._dtype,
        method,
        tol=tol,
        max_steps=max_steps,
        minimum_norm=minimum_norm,
        failed_derivative=failed_derivative,
        history=history,
        progress=progress,
    )
    begin = Start.read(problem, start)
    solution = launch(lambda: solve_checked(problem, options, begin), problem._shortest_side)
    warn_of_failure(solution, problem, options.tol)
    return solution


@jax.jit
@automatic_axes
def solve_checked(problem: Problem, options: Options, start: Start) -> Solution:
    packed, tol = problem._pack(), jnp.asarray(options.tol, problem._dtype)

    def first_stage() -> Found:
        fault = find_fault(problem, options.method, tol)
        engine = None if options.method is None else Verbatim(problem, options.method)
        aim = stage_tolerance(tol) if options.minimum_norm else tol
        return search(packed, options, aim, start.usable(), fault, engine)

    def finish(problem: Packed, found: Found) -> Point:
        return differentiable(problem, Plan.of(problem), found.units.metric, found.outcome.best)

    first = without_derivative(first_stage)
    units, outcome = first
    if options.minimum_norm:
        counted = 1 if problem._y_is_hidden else 2
        second, outcome = without_derivative(lambda: project(packed, counted, options, first, tol))

    succeeded = outcome.status == Status.CONVERGED.value

    def answer() -> tuple[Point, Array]:
        # Packing is arithmetic too, so it must happen under the rule for zero.
        own = problem._pack() if options.failed_derivative == "zero" else packed
        point = finish(own, first)
        if options.minimum_norm:
            projection = projection_problem(own, counted, units, first.outcome.best, point, tol)
            positions = select(succeeded, finish(projection, second).positions, point.positions)
            point = point._replace(positions=positions)
        return point, own.objective(point.positions)

    point, objective = with_failed_derivative(options.failed_derivative, answer, succeeded)
    return _solution(problem, point, objective, units, outcome)


def _solution(
    problem: Problem, point: Point, objective: Array, units: Units, outcome: Outcome
) -> Solution:
    weights = Point(units.metric.blocks, units.metric.rows)
    scaling = jax.tree.map(lambda w, z: jnp.broadcast_to(jnp.sqrt(w), z.shape), weights, point)
    return Solution(
        *problem._unpack_point(point),
        objective,
        outcome.best.primal_residual,
        outcome.best.dual_residual,
        outcome.best.gap,
        Variables(*problem._unpack_point(outcome.certificate)),
        outcome.steps,
        outcome.status,
        Variables(*problem._unpack_point(scaling)),
        *outcome.pace,
        outcome.history,
    )
