"""The options of `solve`, `path` and `sweep`, checked."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float, is_concrete
from jaxpd._core.node import static
from jaxpd._drivers.engine import Pace
from jaxpd._drivers.solution import Solution, Status, is_sound
from jaxpd._methods.methods import Method, check_method
from jaxpd._problem import Point, Problem

DEFAULT = -1
"""Stands for a number left to the solver, so that giving one later compiles nothing."""
MOST_STEPS = 2**29
"""A larger limit would overflow the 32-bit arithmetic on step counts."""
FAR_OFF = 0.1
"""A stall with this much error is no start for another solve."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    method: Method | None
    tol: Numeric
    max_steps: Numeric
    minimum_norm: bool = static()
    failed_derivative: str = static()
    history: bool = static()
    progress: bool = static()

    @classmethod
    def read(
        cls,
        dtype: Any,
        method: Method | None = None,
        *,
        tol: Numeric | None = None,
        max_steps: Numeric | None = None,
        minimum_norm: bool = False,
        failed_derivative: str = "nan",
        history: bool = False,
        progress: bool = False,
    ) -> "Options":
        if method is not None:
            check_method(method)
        if failed_derivative not in ("nan", "zero"):
            raise ValueError(f'failed_derivative is "nan" or "zero", not {failed_derivative!r}.')
        if tol is None:
            tol = 1e-6 if dtype == jnp.float64 else 1e-4
        elif as_float(tol, "tol").ndim or (is_concrete(tol) and not 0 < float(tol) < np.inf):
            raise ValueError(f"tol must be one positive number, not {tol}.")
        if max_steps is None:
            max_steps = DEFAULT
        elif is_concrete(max_steps):
            max_steps = min(as_count(max_steps, "max_steps"), MOST_STEPS)
        tol = float(tol) if is_concrete(tol) else tol
        switches = bool(minimum_norm), failed_derivative, bool(history), bool(progress)
        return cls(method, tol, max_steps, *switches)


class Start(NamedTuple):
    """Where a solve begins. Cold and warm starts look alike, so they share one compilation."""

    point: Point
    pace: Pace
    status: Array
    errors: tuple[Array, ...]

    @classmethod
    def read(cls, problem: Problem, start: Solution | None) -> "Start":
        dtype = problem._dtype
        if start is None:
            layouts = [*problem._layouts, problem.A._target]
            zeros: Any = [np.zeros(layout.packed_shape, dtype) for layout in layouts]
            zero: Any = np.zeros((), dtype)
            origin = Point(tuple(zeros[:-1]), zeros[-1])
            return cls(origin, Pace(zero, zero), zero.astype(np.int32), (zero,) * 3)
        if not isinstance(start, Solution):
            raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}.")
        point = problem._pack_point(start.x, start.y, start.multiplier, "start.")
        pace = Pace(jnp.asarray(start.beta, dtype), jnp.asarray(start.balance, dtype))
        errors = start.primal_residual, start.dual_residual, start.gap
        status = jnp.asarray(start.status, jnp.int32)
        return cls(point, pace, status, tuple(jnp.asarray(error, dtype) for error in errors))

    def usable(self) -> tuple[Point, Pace]:
        """A solve that failed, or stalled far from a solution, leaves no good start: go cold."""
        lost = (self.status == Status.STALLED.value) & ~(sum(self.errors) < FAR_OFF)
        sound = is_sound(self.status) & ~lost
        return jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), (self.point, self.pace))
