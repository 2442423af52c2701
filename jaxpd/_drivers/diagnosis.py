"""Finding faults in a problem's data, and telling the user why a solve failed."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import is_concrete
from jaxpd._core.node import Node, children, walk
from jaxpd._core.reductions import peak
from jaxpd._drivers.loop import RUNNING
from jaxpd._drivers.solution import ConvergenceWarning, Solution, Status
from jaxpd.functions import Halfspace
from jaxpd.problem import Problem

_X64 = 'call jax.config.update("jax_enable_x64", True) and pass float64 data'


def find_fault(problem: Problem, method: Any, tol: Array) -> Array:
    """The status that the data alone decide, or RUNNING."""
    broken = [rule for node in walk((problem, method)) for rule in node._violations().values()]
    invalid = jnp.stack([~(tol > 0), *(jnp.any(rule) for rule in broken)]).any()
    non_finite = jnp.stack([bad for _, bad in _non_finite(problem)]).any()
    status = jnp.where(invalid, Status.INVALID.value, RUNNING)
    return jnp.where(non_finite, Status.NON_FINITE.value, status).astype(jnp.int32)


def _non_finite(node: Node, path: str = "") -> Iterator[tuple[str, Array]]:
    """Each floating parameter's name, and whether it holds a value that it must not."""
    for name, child in children(node).items():
        if isinstance(node, Problem) and name == "A" and node._y_is_hidden:
            name = "the matrix (M or A)"
        for leaf in jax.tree.leaves(child, is_leaf=lambda value: isinstance(value, Node)):
            if isinstance(leaf, Node):
                yield from _non_finite(leaf, path or name)
            elif jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                label = f"the {name} of {type(node).__name__}, in {path}," if path else name
                # Infinity is a fair bound or radius, and a user's function may have its own uses.
                is_ours = type(node).__module__.startswith("jaxpd.")
                is_bound = name in ("lower", "upper", "radius") or (
                    isinstance(node, Halfspace) and name == "offset"
                )
                strict = is_ours and not is_bound
                yield (
                    label,
                    peak((~jnp.isfinite(leaf) if strict else jnp.isnan(leaf)).astype(jnp.int32))
                    > 0,
                )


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
    errors = solution.primal_residual, solution.dual_residual, solution.gap
    error = max(float(np.asarray(e)[first]) for e in errors)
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
            return f"stalled at {shortfall}. float32 cannot go lower; raise tol, or {_X64}."
        return (
            f"stalled at {shortfall}. Raise tol, or look for nearly dependent rows or columns, "
            "and for an optimum that is approached but never attained."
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
    culprits = [] if problem is None else [name for name, bad in _non_finite(problem) if bad]
    if culprits:
        return f"{culprits[0]} holds NaN or infinity. Remove or fill those entries."
    overflow = f" If the data are too large for float32, {_X64}." if single else ""
    return (
        "met NaN or infinity. Check the data, the start, and any function or operator of your "
        f"own.{overflow}"
    )
