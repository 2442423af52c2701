"""`solve`: a solution with a status, differentiated implicitly."""

from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float, is_concrete
from jaxpd._core.implicit import without_derivative
from jaxpd._drivers.derivatives import differentiable, gated
from jaxpd._drivers.diagnosis import find_fault, warn_of_failure
from jaxpd._drivers.engine import Pace, Verbatim
from jaxpd._drivers.loop import Outcome, Watch, iterate
from jaxpd._drivers.plan import Plan
from jaxpd._drivers.scaling import Units, find_units
from jaxpd._drivers.solution import Solution, Status, Variables
from jaxpd._methods.methods import Method, check_method, check_problem
from jaxpd.problem import Point, Problem


class Flags(NamedTuple):
    """The options that shape the compiled program."""

    minimum_norm: bool
    failed_derivative: str
    history: bool
    progress: bool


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
    if method is not None:
        check_method(method)
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative must be "nan" or "zero", not {failed_derivative!r}.')
    if start is not None and not isinstance(start, Solution):
        raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}.")
    if max_steps is not None and is_concrete(max_steps):
        max_steps = min(as_count(max_steps, "max_steps"), 2**29)
    tol = tolerance(tol, problem._dtype)
    flags = Flags(bool(minimum_norm), failed_derivative, bool(history), bool(progress))
    solution = _solve(problem, method, tol, max_steps, start, flags)
    warn_of_failure(solution, problem, tol)
    return solution


def tolerance(tol: Numeric | None, dtype: jnp.dtype) -> Numeric:
    if tol is None:
        return 1e-6 if dtype == jnp.float64 else 1e-4
    if as_float(tol, "tol").ndim or (is_concrete(tol) and not 0 < float(tol) < float("inf")):
        raise ValueError(f"tol must be one positive number, not {tol}.")
    return float(tol) if is_concrete(tol) else tol


@partial(jax.jit, static_argnames="flags")
def _solve(
    problem: Problem,
    method: Method | None,
    tol: Numeric,
    max_steps: Array | None,
    start: Solution | None,
    flags: Flags,
) -> Solution:
    tol = jnp.asarray(tol, problem._dtype)
    packed = problem._pack()
    plan = Plan.of(packed)

    def search() -> tuple[Units, Outcome]:
        units = find_units(packed)
        engine = plan.engine(packed, units) if method is None else Verbatim(problem, method)
        limit = jnp.asarray(engine.max_steps if max_steps is None else max_steps, jnp.int32)
        watch = Watch(flags.history * (engine.max_steps // engine.interval + 1), flags.progress)
        fault = find_fault(problem, method, tol)
        return units, iterate(
            packed, units, engine, _begin(problem, start), fault, tol, limit, watch
        )

    units, outcome = without_derivative(search)
    succeeded = outcome.status == Status.CONVERGED.value
    if flags.failed_derivative == "zero":
        packed = gated(problem, succeeded, "zero")._pack()
    point = differentiable(packed, plan, units.metric, outcome.best)
    point, objective = gated(
        (point, packed.objective(point.positions)), succeeded, flags.failed_derivative
    )
    best = outcome.best
    roots = Point(
        tuple(x + jnp.sqrt(w) for x, w in zip(packed.zeros(), units.metric.blocks, strict=True)),
        jnp.broadcast_to(jnp.sqrt(units.metric.rows), packed.b.shape),
    )
    return Solution(
        *problem._unpack_point(point),
        objective,
        best.primal_residual,
        best.dual_residual,
        best.gap,
        Variables(*problem._unpack_point(outcome.certificate)),
        outcome.steps,
        outcome.status,
        Variables(*problem._unpack_point(roots)),
        *outcome.pace,
        outcome.history,
    )


def _begin(problem: Problem, start: Solution | None) -> tuple[Point, Pace]:
    zero = jnp.zeros((), problem._dtype)
    cold = problem._pack_point(None, None, None), Pace(zero, zero)
    if start is None:
        return cold
    point = problem._pack_point(start.x, start.y, start.multiplier, "start.")
    warm = point, Pace(*(jnp.asarray(v, zero.dtype) for v in (start.beta, start.balance)))
    # What a failed solve left behind may be far out, or not finite.
    sound = start.status <= Status.STALLED.value
    return jax.tree.map(lambda w, c: jnp.where(sound, w, c), warm, cold)
