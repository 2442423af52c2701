"""`solve`: a solution with a status, differentiated implicitly."""

from dataclasses import replace
from typing import Any, Literal

from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, is_transformed
from jaxpd._core.platform import assuming, platform
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.options import read_options
from jaxpd._drivers.reformulation import Reformulation
from jaxpd._drivers.solution import History, Solution, Variables
from jaxpd._drivers.start import read_start
from jaxpd._methods.methods import Method
from jaxpd._problem import Problem, check_problem
from jaxpd._solve.conditioning import Conditioning
from jaxpd._solve.pipeline import solve_planned
from jaxpd._solve.plan import Context, make_plan
from jaxpd._solve.request import DEFAULT, Options, Start
from jaxpd._solve.result import Answer, Details
from jaxpd._solve.stacking import Stacked, is_quick, may_stack
from jaxpd._termination.status import Status
from jaxpd.functions import check_has_values


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: int | Array | None = None,
    start: PyTree = None,
    minimum_norm: bool = False,
    failed_derivative: Literal["nan", "zero"] = "nan",
    history: bool = False,
    progress: bool = False,
    linear_solver: str | None = None,
    smoothing: Numeric | None = None,
    working_dtype: Any = None,
) -> Solution:
    """Solve a problem. The call can be jitted, batched and differentiated.

    Args:
        problem: From `Problem`, `composite` or `qp`.
        method: A method to step exactly as it is. Without one, `solve` scales the problem, picks
            a method from its structure, and adapts it.
        tol: The bound on both relative residuals and the relative duality gap. The default is
            1e-6 in float64 and 1e-4 in float32.
        max_steps: The most steps to take. The default suits the method.
        start: An earlier `Solution`, of this problem or of one like it, to start from. Or a guess:
            an x, `Variables` with `None` for what is not known, or a `State`.
        minimum_norm: Whether to pick the solution of least ‖x‖ (for `composite` and `qp`) or
            least ‖x‖² + ‖y‖² (for a `Problem`).
        failed_derivative: What the derivatives of a solve that did not converge are.
        history: Whether to record the residuals at each check in `Solution.history`.
        progress: Whether to print the residuals as the solve goes, also under `jax.jit`.
        linear_solver: Overrides the plan's linear algebra: `"dense"`; `"sparse"`, or one of its
            back ends, `"qdldl"` on the host and `"elimination"` inside the program;
            `"iterative"` for first-order steps with no factorisation; or `"qr"` for a regression
            whose penalised columns are nearly dependent.
        smoothing: A number μ > 0. The solution is as exact as ever, but its derivatives are those
            of the problem with a logarithmic barrier of weight μ on every bound, kink and cone.
        working_dtype: That of Newton's steps, their stopping rule and derivatives. The default is
            float64 wherever the device has it, with or without `jax_enable_x64`. With float32 a
            solve may stall, but its status is still true. It is never coarser than the data.

    Returns:
        The best point found, with its status. Outside a JAX transformation, any status but
        `CONVERGED` also gives a `ConvergenceWarning`.

    Examples:
        >>> def fit(penalty):
        ...     loss = fn.SquaredError([3.0, 0.5])
        ...     return jaxpd.solve(jaxpd.composite(fn.L1(penalty), loss, np.eye(2))).x
        >>> print(np.round(fit(1.0), 2), np.round(jax.grad(lambda p: fit(p)[0])(1.0), 2))
        [2. 0.] -1.0
    """
    check_problem(problem)
    check_has_values(problem)
    splitting = Reformulation.of(problem)
    problem = splitting.split(problem)
    with assuming(platform(problem)):
        options = read_options(
            problem,
            method,
            tol=tol,
            max_steps=max_steps,
            minimum_norm=minimum_norm,
            failed_derivative=failed_derivative,
            history=history,
            progress=progress,
            linear_solver=linear_solver,
            smoothing=smoothing,
            working_dtype=working_dtype,
        )
        begin = read_start(problem, splitting.extend(start))
        is_stacked = linear_solver == "qr"
        presolve = Stacked.of(problem) if is_stacked else Conditioning.of(problem, options)
        result = _solve(problem, presolve, options, begin)
        if not is_transformed():
            result = _as_advised(problem, options, begin, *result)
    solution = as_solution(*result)
    warn_of_failure(solution, problem, options)
    return splitting.restrict(solution)


def _solve(
    problem: Problem, presolve: Conditioning | Stacked | None, options: Options, start: Start
) -> tuple[Answer, Details]:
    if presolve:
        problem, start = presolve.problem, presolve.start(start)
    plan = make_plan(problem, Context(is_transformed(), options.linear_solver))
    result = solve_planned(problem, plan, options, start)
    return presolve.restore(*result, options) if presolve else result


def _as_advised(
    problem: Problem, options: Options, start: Start, answer: Answer, details: Details
) -> tuple[Answer, Details]:
    """Where the warning would advise `linear_solver="qr"`, try as much of it as is quick.

    Like the warning, this needs a known status. Every traced solve would have to compile it.
    """
    if int(details.status) not in (Status.STALLED, Status.MAX_STEPS):
        return answer, details
    if options.max_steps != DEFAULT:
        options = replace(options, max_steps=options.max_steps - int(details.steps))
        if options.max_steps <= 0:
            return answer, details
    if not may_stack(problem, options):
        return answer, details
    presolve: Stacked | None
    if is_quick(problem):
        presolve, options = Stacked.of(problem), replace(options, linear_solver="qr")
    elif not (presolve := Stacked.only_centred(problem, options)):
        return answer, details
    found, own = _solve(problem, presolve, options, start)
    if not own.converged:
        return answer, details._replace(steps=details.steps + own.steps)
    history = own.history and (details.steps + own.history[0], *own.history[1:])
    return found, own._replace(steps=details.steps + own.steps, history=history)


def as_solution(answer: Answer, details: Details) -> Solution:
    return Solution(
        *answer.point,
        answer.objective,
        *details.errors,
        Variables(*details.certificate),
        details.steps,
        details.status,
        Variables(*details.scaling),
        *details.step_sizes,
        None if details.history is None else History(*details.history),
    )
