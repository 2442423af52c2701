"""Pictures of solves. Each function draws on `ax`, or in a new figure, and returns the Axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.coefficients import Coefficients
from jaxpd._core.extras import needs_extra
from jaxpd._drivers.solution import Solution
from jaxpd._methods.methods import Scheduled, check_scheduled
from jaxpd._methods.state import State

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

__all__ = ["convergence", "path", "sweep"]

_MAX_TICKS = 6
_FAILED: dict[str, Any] = {
    "marker": "X",
    "markersize": 9,
    "markerfacecolor": "red",
    "markeredgecolor": "white",
    "linestyle": "none",
    "label": "not converged",
}


def convergence(errors: Any, method: Scheduled | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw errors against the step, on a logarithmic scale that leaves out exact zeros.

    Args:
        errors: A `Solution` from `solve(history=True)`, or the trace of a `run` whose `observe`
            returns one error, or a dictionary or tuple of errors. Signs are dropped.
        method: The method that was stepped. With it, the proven rate 1/β is drawn, through the
            largest error of the first step: it shows a slope, not the theorem's constant.
        ax: Where to draw.
    """
    if method is not None:
        check_scheduled(method)
    steps, curves = _history(errors) if isinstance(errors, Solution) else _trace(errors)
    ax = _axes(ax)
    curves = {name: _positive(np.abs(curve)) for name, curve in curves.items()}
    for name, curve in curves.items():
        ax.plot(steps, curve, label=name, marker="." if len(steps) <= 50 else "")
    if method is not None:
        # After j steps the state is at k = j + 1.
        k = jnp.asarray(steps + 1, float)
        beta = _positive(
            np.asarray(jax.vmap(lambda k: Coefficients.at(method.schedule, k, k.dtype).beta)(k))
        )
        constants = np.fmax.reduce(list(curves.values())) * beta
        constant = next(iter(constants[np.isfinite(constants) & (steps > 0)]), 1.0)
        ax.plot(steps, constant / beta, "k--", linewidth=1, label="proven rate 1/β")
    if method is not None or not isinstance(errors, Solution):
        ax.set_xscale("log", nonpositive="mask")
    else:
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="error", yscale="log")
    ax.legend()
    return ax


def path(
    values: Any, solutions: Any, *, labels: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each entry of x against a parameter. Failed solves leave a gap, marked on the axis.

    Args:
        values: The parameter, one number for each solve.
        solutions: The `Solution` from `jaxpd.path` or `jaxpd.sweep`, or an array with a row for
            each value, such as the `coef_path_` of `QuantileRegressorCV`.
        labels: A name for each entry of x, for a legend.
        ax: Where to draw.
    """
    values, is_solution = np.asarray(values, float), isinstance(solutions, Solution)
    leaves = jax.tree.leaves(solutions.x) if is_solution else [np.asarray(solutions, float)]
    shape = solutions.status.shape if is_solution else leaves[0].shape[:1]
    if values.ndim != 1 or values.shape != shape:
        raise ValueError(f"values has shape {values.shape} but the solves have shape {shape}.")
    entries = np.hstack([np.reshape(leaf, (len(values), -1)) for leaf in leaves])
    if labels is not None and len(labels) != entries.shape[1]:
        raise ValueError(f"labels has {len(labels)} names but x has {entries.shape[1]} entries.")
    failed = ~np.asarray(solutions.converged) if is_solution else np.zeros(shape, bool)
    ax = _axes(ax)
    lines = _curves(ax, values, entries, failed)
    for line, label in zip(lines, () if labels is None else labels, strict=False):
        line.set_label(label)
    ax.set(xlabel="parameter", ylabel="coefficient")
    if labels is not None or failed.any():
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def sweep(
    values: Any,
    solutions: Solution,
    score: Any = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a score over two parameters as a grid, or over one as a curve. Failures get a cross.

    Args:
        values: What `jaxpd.sweep` was given: an array, or a dictionary or tuple of one or two
            arrays, each with one number for each solve. The first runs along the horizontal axis.
        solutions: What it returned.
        score: One number for each solve, such as a validation loss. The default is the objective.
        label: The name of the score.
        ax: Where to draw.
    """
    if not isinstance(solutions, Solution):
        raise TypeError(f"solutions must be a Solution, not {type(solutions).__name__}.")
    label = label or ("objective" if score is None else "score")
    score = np.asarray(solutions.objective if score is None else score, float)
    parameters = _named(values, "parameter")
    if len(parameters) not in (1, 2):
        raise ValueError(f"values must hold one or two parameters, not {len(parameters)}.")
    for name, array in [*(("values", v) for v in parameters.values()), ("score", score)]:
        if array.shape != solutions.status.shape:
            raise ValueError(
                f"{name} has shape {array.shape} but the solves have shape "
                f"{solutions.status.shape}."
            )
    names, arrays = list(parameters), [array.ravel() for array in parameters.values()]
    if len(np.unique(np.transpose(arrays), axis=0)) < score.size and len(arrays) == 2:
        raise ValueError("values holds the same pair twice, so two solves would share a cell.")
    ax, failed = _axes(ax), ~np.ravel(solutions.converged)
    if len(arrays) == 1:
        _curves(ax, arrays[0], score.reshape(-1, 1), failed)[0].set_marker(".")
    else:
        _grid(ax, arrays, score.ravel(), failed, label)
    ax.set(xlabel=names[0], ylabel=[*names, label][1])
    if failed.any():
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _history(solution: Solution) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if solution.history is None:
        raise ValueError("This Solution has no history; pass history=True to solve.")
    if solution.status.ndim:
        raise ValueError("This is a batch; pick one solve with jax.tree.map(lambda a: a[i], ...).")
    steps = np.asarray(solution.history.steps)
    checked, names = np.isfinite(steps), ("primal_residual", "dual_residual", "gap")
    curves = {n.replace("_", " "): np.asarray(getattr(solution.history, n))[checked] for n in names}
    return steps[checked], curves


def _trace(trace: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    if trace is None:
        raise ValueError("errors is None; pass observe= to run, to have it record a trace.")
    if isinstance(trace, tuple) and trace and isinstance(trace[0], State):
        raise TypeError("errors is the (state, trace) of run; pass the trace alone.")
    curves = _named(trace, "error")
    shapes = [curve.shape for curve in curves.values()]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1:
        raise ValueError(
            f"errors must hold one number for each step, but has shapes {shapes}; have observe "
            "return scalars, such as norms."
        )
    return np.arange(1, shapes[0][0] + 1), curves


def _named(arrays: Any, default: str) -> dict[str, np.ndarray]:
    """One array, or those of a dictionary or a tuple, each with a name."""
    if hasattr(arrays, "_asdict"):
        arrays = arrays._asdict()
    elif isinstance(arrays, tuple | list) and any(map(np.ndim, arrays)):
        arrays = {f"{default} {i}": array for i, array in enumerate(arrays, 1)}
    elif not isinstance(arrays, Mapping):
        arrays = {default: arrays}
    return {str(name): np.asarray(array, float) for name, array in arrays.items()}


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def _curves(ax: Axes, values: np.ndarray, columns: np.ndarray, failed: np.ndarray) -> list:
    order = np.argsort(values)
    lines = ax.plot(values[order], np.where(failed[:, None], np.nan, columns)[order])
    positive = values[values > 0]
    # Values that crowd towards zero were spaced for a logarithmic axis.
    if values.min() >= 0 and positive.size and np.median(positive) < positive.max() / 3:
        if values.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive.min())
    if failed.any():
        on_axis: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "clip_on": False,
            "zorder": 3,
        }
        ax.plot(values[failed], np.zeros(failed.sum()), **on_axis, **_FAILED)
    return lines


def _grid(ax: Axes, pair: list, score: np.ndarray, failed: np.ndarray, label: str) -> None:
    """One cell for each distinct pair. A failed solve's score must not stretch the colours."""
    (across, column), (up, row) = (np.unique(array, return_inverse=True) for array in pair)
    cells = np.full((len(up), len(across)), np.nan)
    cells[row, column] = np.where(failed, np.nan, score)
    image = ax.imshow(cells, origin="lower", aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    for axis, levels in ((ax.xaxis, across), (ax.yaxis, up)):
        ticks = range(0, len(levels), -(-len(levels) // _MAX_TICKS))
        axis.set_ticks(ticks, [f"{levels[i]:.3g}" for i in ticks])
    if failed.any():
        ax.plot(column[failed], row[failed], **_FAILED)
