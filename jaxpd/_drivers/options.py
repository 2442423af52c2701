"""The options of `solve`, `path` and `sweep`, checked."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import Numeric, as_count, as_float, common_dtype, is_concrete
from jaxpd._core.node import holds_code
from jaxpd._core.platform import platform
from jaxpd._methods.methods import Method, check_method
from jaxpd._problem import Problem
from jaxpd._solve.plan import LINEAR_SOLVERS
from jaxpd._solve.request import DEFAULT, Options

MOST_STEPS = 2**29
"""A larger limit would overflow the 32-bit arithmetic on step counts."""


def read_options(
    problem: Problem,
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
    working_dtype: Any = None,
) -> Options:
    """`problem` may be its shapes alone."""
    dtype = common_dtype(problem)
    if method is not None:
        check_method(method)
    check_linear_solver(linear_solver)
    if linear_solver is not None and method is not None:
        raise ValueError("linear_solver is for solve's own solvers; leave it out with a method.")
    if linear_solver == "qr" and minimum_norm:
        raise ValueError('linear_solver="qr" changes the variables, so it finds no minimum_norm.')
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative is "nan" or "zero", not {failed_derivative!r}.')
    tol = _positive((1e-6 if dtype == jnp.float64 else 1e-4) if tol is None else tol, "tol")
    if max_steps is None:
        max_steps = np.int32(DEFAULT)
    elif is_concrete(max_steps):
        max_steps = np.int32(min(as_count(max_steps, "max_steps"), MOST_STEPS))
    else:
        max_steps = jnp.asarray(max_steps, jnp.int32)
    switches = linear_solver, bool(minimum_norm), failed_derivative, bool(history), bool(progress)
    if smoothing is not None:
        smoothing = _positive(smoothing, "smoothing")
    working = read_working_dtype(problem, working_dtype)
    return Options(method, tol, max_steps, dtype.name, working, *switches, smoothing)


def read_working_dtype(problem: Problem, asked: Any) -> str:
    """A user's code computes in the data's dtype, and steps can be no finer than it is."""
    if asked is None:
        asked = np.float32 if platform() == "tpu" else np.float64
    if asked not in (np.float32, np.float64, jnp.float32, jnp.float64, "float32", "float64"):
        raise ValueError(f"working_dtype is None, float32 or float64, not {asked!r:.60}.")
    dtype = common_dtype(problem)
    return (dtype if holds_code((problem.f, problem.g)) else np.promote_types(asked, dtype)).name


def _positive(value: Numeric, name: str) -> Numeric:
    is_known = is_concrete(value)
    is_scalar = type(value) is float or not as_float(value, name).ndim
    if not is_scalar or (is_known and not 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be one positive number, not {value}.")
    return float(value) if is_known else value


def check_linear_solver(name: str | None) -> None:
    if name is not None and not (isinstance(name, str) and name in LINEAR_SOLVERS):
        raise ValueError(f"linear_solver is None or one of {LINEAR_SOLVERS}, not {name!r:.60}.")
