"""Telling the user why a solve failed, and what to try."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any

import numpy as np

from jaxpd._core.arrays import is_concrete
from jaxpd._drivers.solution import ConvergenceWarning, Solution
from jaxpd._problem import Problem
from jaxpd._solve.request import Options
from jaxpd._solve.stacking import is_quick, may_stack
from jaxpd._termination.faults import non_finite_parameters
from jaxpd._termination.status import Status

_X64 = 'call jax.config.update("jax_enable_x64", True) and pass float64 data'
_DEPENDENT = (
    "Columns or rows may be nearly dependent, as raw powers and timestamps are: centre, scale or "
    "drop them."
)
_OPEN_GAP = (
    f"{_DEPENDENT} Or the objective is tiny beside its terms, as with a target far from zero."
)
NEAR_ROUNDING = 1000
"""An error of fewer roundings than this is as low as the precision goes."""
_IS_QUIET = ContextVar("is_quiet", default=False)


def quietly(driver: Callable[..., Solution], *arguments: Any, **options: Any) -> Solution:
    """Call a driver with no warning of failure. A warning filter would reach other threads."""
    context = copy_context()
    context.run(_IS_QUIET.set, True)
    return context.run(driver, *arguments, **options)


def warn_of_failure(solution: Solution, problem: Problem | None, options: Options) -> None:
    """Warn if a solve, or any in a batch, failed. Under a transformation nothing is known."""
    if _IS_QUIET.get() or not is_concrete(solution):
        return
    if not (solution.status.is_fully_addressable or solution.status.is_fully_replicated):
        return  # other processes hold part of it
    statuses = np.asarray(solution.status)
    failed = np.flatnonzero(statuses != Status.CONVERGED)
    if not failed.size:
        return
    first = np.unravel_index(failed[0], statuses.shape)
    errors = solution.primal_residual, solution.dual_residual, solution.gap
    residual, error = (float(np.max(parts, axis=0)[first]) for parts in (errors[:2], errors))
    status, steps = Status(int(statuses[first])), int(np.asarray(solution.steps)[first])
    if status in (Status.MAX_STEPS, Status.STALLED):
        message = _shortfall(status, residual, error, steps, options)
        if _DEPENDENT in message and _is_untried(problem, options):
            message += ' For a regression, try linear_solver="qr".'
    else:
        message = _verdict(status, solution.gap.dtype, problem)
    if statuses.ndim:
        message = f"{failed.size} of {statuses.size} solves failed. Number {failed[0]}: {message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _is_untried(problem: Problem | None, options: Options) -> bool:
    """A single solve has tried "qr" by itself if that is quick. A family has no one problem."""
    if problem is None:
        return options.linear_solver != "qr"
    return may_stack(problem, options) and not is_quick(problem)


def _shortfall(status: Status, residual: float, error: float, steps: int, options: Options) -> str:
    """A looser `tol` is advised only at the precision's limit: elsewhere it hides a wrong fit."""
    tol, dtype = float(options.tol), np.dtype(options.dtype)
    where = f"residual {error:.1e}, above tol={tol:g}"
    if error <= tol:
        where = "a solution whose norm may not be the least"
    single, floor = dtype == np.float32, NEAR_ROUNDING * float(np.finfo(dtype).eps)
    digits = f" For more digits, {_X64}." if single else ""
    only_gap = residual <= tol < error
    if status == Status.MAX_STEPS:
        advice = ""
        if single and tol < floor / 10:
            advice = f" float32 may not reach this tol; if so, {_X64}."
        elif only_gap:
            advice = f" Only the gap is left, and more steps may not close it. {_OPEN_GAP}{digits}"
        resume = "" if options.linear_solver == "qr" else ", or go on with start= this solution"
        return f"stopped after {steps} steps at {where}. Raise max_steps{resume}.{advice}"
    if tol < error <= floor and tol < floor / 10:
        cure = f"raise tol, or {_X64}" if single else "raise tol"
        return f"stalled at {where}. {dtype.name} cannot go lower; {cure}."
    if only_gap:
        return (
            f"stalled with small residuals but a gap of {error:.1e}, above tol={tol:g}, so the "
            f"objective may be off. {_OPEN_GAP}{digits}"
        )
    return (
        f"stalled at {where}. {_DEPENDENT} Or the optimum is approached but never attained.{digits}"
    )


def _verdict(status: Status, dtype: Any, problem: Problem | None) -> str:
    if status == Status.INFEASIBLE:
        return (
            "the problem is infeasible. The rows at which certificate.multiplier is not zero "
            "contradict each other; relax one of them."
        )
    if status == Status.UNBOUNDED:
        return (
            "the problem is unbounded. The objective falls without limit along certificate.x; "
            "add a bound or a penalty."
        )
    if status == Status.INVALID:
        return "a parameter is out of range. Build the problem outside jit and vmap to see which."
    parameters = () if problem is None else non_finite_parameters(problem)
    culprits = [name for name, bad in parameters if bad.any()]
    if culprits:
        return f"{culprits[0]} holds NaN or infinity. Remove or fill those entries."
    overflow = f" If the data are too large for float32, {_X64}." if dtype == np.float32 else ""
    return (
        "met NaN or infinity. Check the data, the start, and any function or operator of your "
        f"own.{overflow}"
    )
