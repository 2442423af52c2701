"""Where a solve starts, checked and packed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import common_dtype
from jaxpd._core.sharding import automatic_axes
from jaxpd._drivers.solution import Solution
from jaxpd._engines.protocol import StepSizes
from jaxpd._problem import Point, Problem, layouts, pack_point
from jaxpd._solve.request import Start
from jaxpd._termination.status import Status, is_sound

FAR_OFF = 0.1
"""A stall with this much error is no start for another solve."""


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
