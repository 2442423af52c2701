"""`solve`: a solution with a status, differentiated implicitly."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, select
from jaxpd._core.blas import launch
from jaxpd._core.implicit import without_derivative
from jaxpd._core.sharding import automatic_axes
from jaxpd._drivers.derivatives import differentiable, gated
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.engine import Pace, Verbatim
from jaxpd._drivers.faults import find_fault
from jaxpd._drivers.loop import RUNNING, Outcome, Watch, iterate
from jaxpd._drivers.minimum_norm import projection_problem, stage_tolerance
from jaxpd._drivers.optimality import examine
from jaxpd._drivers.options import DEFAULT, Options, Start
from jaxpd._drivers.plan import Plan
from jaxpd._drivers.scaling import Units, find_units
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


class _Found(NamedTuple):
    units: Units
    outcome: Outcome


@jax.jit
@automatic_axes
def solve_checked(problem: Problem, options: Options, start: Start) -> Solution:
    packed, tol = problem._pack(), jnp.asarray(options.tol, problem._dtype)

    def first_stage() -> _Found:
        fault = find_fault(problem, options.method, tol)
        engine = None if options.method is None else Verbatim(problem, options.method)
        return _search(packed, options, start.usable(), fault, engine)

    def finish(problem: Packed, found: _Found) -> Point:
        return differentiable(problem, Plan.of(problem), found.units.metric, found.outcome.best)

    first = without_derivative(first_stage)
    units, outcome = first
    if options.minimum_norm:
        counted = 1 if problem._y_is_hidden else 2

        def second_stage() -> tuple[_Found, Outcome]:
            best = first.outcome.best
            projection = projection_problem(packed, counted, units, best, best.point, tol)
            begin = best.point._replace(multiplier=jnp.zeros_like(packed.b))
            unset = Pace(jnp.zeros_like(tol), jnp.zeros_like(tol))
            fault = jnp.where(_met(first.outcome, tol), RUNNING, first.outcome.status)
            second = _search(projection, options, (begin, unset), fault, None)
            return second, _combined(packed, first, second.outcome, tol)

        second, outcome = without_derivative(second_stage)

    succeeded = outcome.status == Status.CONVERGED.value
    if options.failed_derivative == "zero":
        packed = gated(problem, succeeded, "zero")._pack()
    point = finish(packed, first)
    if options.minimum_norm:
        projection = projection_problem(packed, counted, units, first.outcome.best, point, tol)
        positions = select(succeeded, finish(projection, second).positions, point.positions)
        point = point._replace(positions=positions)
    objective = packed.objective(point.positions)
    point, objective = gated((point, objective), succeeded, options.failed_derivative)
    return _solution(problem, point, objective, units, outcome)


def _search(
    problem: Packed,
    options: Options,
    start: tuple[Point, Pace],
    fault: Array,
    chosen: Verbatim | None,
) -> _Found:
    units, tol = find_units(problem), jnp.asarray(options.tol, problem.b.dtype)
    engine = Plan.of(problem).engine(problem, units) if chosen is None else chosen
    limit = jnp.asarray(options.max_steps, jnp.int32)
    limit = jnp.where(limit == DEFAULT, engine.max_steps, limit)
    watch = Watch(options.history * (engine.max_steps // engine.interval + 1), options.progress)
    tol = stage_tolerance(tol) if options.minimum_norm else tol
    return _Found(units, iterate(problem, units, engine, start, fault, tol, limit, watch))


def _met(outcome: Outcome, tol: Array) -> Array:
    """Whether a stage that aimed lower reached `tol`, on sound data."""
    return (outcome.best.error <= tol) & (outcome.status <= Status.STALLED.value)


def _combined(problem: Packed, first: _Found, second: Outcome, tol: Array) -> Outcome:
    """The projection's point, if it is both a projection and a solution. Else the first's."""
    units, outcome = first
    point = second.best.point._replace(multiplier=outcome.best.point.multiplier)
    final = examine(problem, units, point, tol)
    # The optimum is the same, and the first stage has already told whether it is zero.
    rescale = final.gap_scale / outcome.best.gap_scale
    final = final._replace(primal_gap=final.primal_gap * rescale, dual_gap=final.dual_gap * rescale)
    solved = _met(outcome, tol)
    succeeded = solved & (second.best.error <= tol) & (final.error <= tol)
    ran_out = second.status == Status.MAX_STEPS.value
    failure = jnp.where(ran_out, second.status, Status.STALLED.value)
    status = jnp.where(
        succeeded, Status.CONVERGED.value, jnp.where(solved, failure, outcome.status)
    )
    best = select(succeeded, final, outcome.best)
    return outcome._replace(best=best, status=status, steps=outcome.steps + second.steps)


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
