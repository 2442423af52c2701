"""Telling the user why a solve failed, and what to try."""

import warnings
from typing import Any

import numpy as np

from jaxpd._core.arrays import is_concrete
from jaxpd._drivers.solution import ConvergenceWarning, Solution
from jaxpd._problem import Problem
from jaxpd._termination.faults import non_finite_parameters
from jaxpd._termination.status import Status

_X64 = 'call jax.config.update("jax_enable_x64", True) and pass float64 data'
_CENTRE = "Centre any column or target that is far from zero for its spread."


def warn_of_failure(solution: Solution, problem: Problem | None, tol: Any) -> None:
    """Warn if a solve, or any in a batch, failed. Under a transformation nothing is known."""
    if not is_concrete(solution):
        return
    if not (solution.status.is_fully_addressable or solution.status.is_fully_replicated):
        return  # other processes hold part of it
    statuses = np.asarray(solution.status)
    failed = np.flatnonzero(statuses != Status.CONVERGED)
    if not failed.size:
        return
    first = np.unravel_index(failed[0], statuses.shape)
    error = float(
        np.max([solution.primal_residual, solution.dual_residual, solution.gap], 0)[first]
    )
    status, steps = Status(int(statuses[first])), int(np.asarray(solution.steps)[first])
    message = _explain(status, error, float(tol), steps, solution.gap.dtype, problem)
    if statuses.ndim:
        message = f"{failed.size} of {statuses.size} solves failed. Number {failed[0]}: {message}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _explain(
    status: Status, error: float, tol: float, steps: int, dtype: Any, problem: Problem | None
) -> str:
    shortfall = f"residual {error:.1e}, above tol={tol:g}"
    if error <= tol:
        shortfall = "a solution whose norm may not be the least"
    single = dtype == np.float32
    if status == Status.MAX_STEPS:
        advice = f" float32 may not reach this tol; if so, {_X64}." if single and tol < 1e-4 else ""
        return (
            f"stopped after {steps} steps at {shortfall}. Raise max_steps or tol, or go on with "
            f"start= this solution.{advice}"
        )
    if status == Status.STALLED:
        if single:
            advice = f"float32 cannot go lower; raise tol, or {_X64}."
            return f"stalled at {shortfall}. {advice} {_CENTRE}"
        return (
            f"stalled at {shortfall}. Raise tol, or look for nearly dependent rows or columns, "
            f"and for an optimum that is approached but never attained. {_CENTRE}"
        )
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
    overflow = f" If the data are too large for float32, {_X64}." if single else ""
    return (
        "met NaN or infinity. Check the data, the start, and any function or operator of your "
        f"own.{overflow}"
    )
