"""The options of `solve`, `path` and `sweep`, checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float, common_dtype, is_concrete
from jaxpd._core.sharding import automatic_axes
from jaxpd._drivers.solution import Solution
from jaxpd._engines.protocol import StepSizes
from jaxpd._methods.methods import Method, check_method
from jaxpd._problem import Point, Problem, layouts, pack_point
from jaxpd._solve.plan import LINEAR_SOLVERS
from jaxpd._solve.request import DEFAULT, Options, Start
from jaxpd._termination.status import Status, is_sound

MOST_STEPS = 2**29
"""A larger limit would overflow the 32-bit arithmetic on step counts."""
FAR_OFF = 0.1
"""A stall with this much error is no start for another solve."""


def read_options(
    dtype: Any,
    method: Method | None = None,
    *,
    tol: Numeric | None = None,
    max_steps: Numeric | None = None,
    linear_solver: str | None = None,
    minimum_norm: bool = False,
    failed_derivative: str = "nan",
    history: bool = False,
    progress: bool = False,
    smoothing: Numeric | None = None,
) -> Options:
    if method is not None:
        check_method(method)
    check_linear_solver(linear_solver)
    if linear_solver is not None and method is not None:
        raise ValueError("linear_solver is for solve's own engines; leave it out with a method.")
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative is "nan" or "zero", not {failed_derivative!r}.')
    tol = _positive((1e-6 if dtype == jnp.float64 else 1e-4) if tol is None else tol, "tol")
    if max_steps is None:
        max_steps = DEFAULT
    elif is_concrete(max_steps):
        max_steps = min(as_count(max_steps, "max_steps"), MOST_STEPS)
    switches = linear_solver, bool(minimum_norm), failed_derivative, bool(history), bool(progress)
    if smoothing is not None:
        smoothing = _positive(smoothing, "smoothing")
    return Options(method, tol, max_steps, *switches, smoothing)


def _positive(value: Numeric, name: str) -> Numeric:
    is_known = is_concrete(value)
    is_scalar = type(value) is float or not as_float(value, name).ndim
    if not is_scalar or (is_known and not 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be one positive number, not {value}.")
    return float(value) if is_known else value


def check_linear_solver(name: str | None) -> None:
    if name is not None and not (isinstance(name, str) and name in LINEAR_SOLVERS):
        raise ValueError(f"linear_solver is None or one of {LINEAR_SOLVERS}, not {name!r:.60}.")


def read_start(problem: Problem, start: Solution | None) -> Start:
    dtype = common_dtype(problem)
    if start is None:
        shapes = [*layouts(problem), problem.A.target]
        zeros: Any = [np.zeros(layout.packed_shape, dtype) for layout in shapes]
        zero: Any = np.zeros((), dtype)
        origin = Point(tuple(zeros[:-1]), zeros[-1])
        return Start(origin, StepSizes(zero, zero), zero.astype(np.int32))
    if not isinstance(start, Solution):
        raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}.")
    point = pack_point(problem, start.x, start.y, start.multiplier, "start.")
    step_sizes = StepSizes(jnp.asarray(start.beta, dtype), jnp.asarray(start.balance, dtype))
    errors = start.primal_residual, start.dual_residual, start.gap
    return _usable(Start(point, step_sizes, jnp.asarray(start.status, jnp.int32)), errors)


@jax.jit
@automatic_axes
def _usable(start: Start, errors: tuple[Array, ...]) -> Start:
    """A solve that failed, or stalled far from a solution, leaves no good start: go cold."""
    near = sum(jnp.asarray(error, start.step_sizes.beta.dtype) for error in errors) < FAR_OFF
    sound = is_sound(start.status) & ((start.status != Status.STALLED.value) | near)
    point, step_sizes = jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), start[:2])
    return Start(point, step_sizes, start.status)
