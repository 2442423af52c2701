"""Where a solve starts, checked and packed."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, common_dtype, select
from jaxpd._core.implicit import without_derivative
from jaxpd._core.layout import concatenate, split
from jaxpd._core.sharding import automatic_axes
from jaxpd._drivers.solution import Solution, Variables
from jaxpd._methods.state import State
from jaxpd._packed import Point, pack, pack_point
from jaxpd._problem import Problem, is_composite, layouts
from jaxpd._solve.request import Start
from jaxpd._solvers.protocol import StepSizes
from jaxpd._termination.status import Status, is_sound
from jaxpd.functions import Structured

FAR_OFF = 0.1
"""A stall with this much error is no start for another solve."""
WILD = 1e3
"""A guess whose residual is this many times that of zero is dropped."""


def as_start(start: Any) -> Solution | Variables | None:
    """What a user may pass as `start`, with a guess of any kind as `Variables`."""
    if start is None or isinstance(start, Solution | Variables):
        return start
    if isinstance(start, State):
        return Variables(start.x, start.y, start.multiplier)
    return Variables(start, None, None)


def moved(start: Any, x: PyTree, y: PyTree, multiplier: PyTree) -> Any:
    """A `Solution` or `Variables` at another point."""
    if isinstance(start, Solution):
        return dataclasses.replace(start, x=x, y=y, multiplier=multiplier)
    return Variables(x, y, multiplier)


def read_family_start(
    family: Callable[[PyTree], Problem], values: PyTree, shapes: Problem, start: Any
) -> Start:
    """`read_start` for a path or a sweep. A guess is completed and judged on the first member."""
    if isinstance(as_start(start), Variables):
        return read_start(family(jax.tree.map(lambda leaf: leaf[0], values)), start)
    return read_start(shapes, start)


def read_start(problem: Problem, start: Any) -> Start:
    """From a `Solution`, or from a guess: x, `Variables` with `None` in it, or a `State`."""
    dtype, start = common_dtype(problem), as_start(start)
    if start is None:
        shapes = [*layouts(problem), problem.A.target]
        zeros: Any = [np.zeros(layout.packed_shape, dtype) for layout in shapes]
        zero: Any = np.zeros((), dtype)
        origin = Point(tuple(zeros[:-1]), zeros[-1])
        return Start(origin, StepSizes(zero, zero), zero.astype(np.int32))
    point = pack_point(problem, start.x, start.y, start.multiplier, "start.")
    if isinstance(start, Variables):
        missing = start.y is None, start.multiplier is None
        return _from_guess(problem, point, missing)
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


@functools.partial(jax.jit, static_argnums=2)
@automatic_axes
def _from_guess(problem: Problem, guess: Point, missing: tuple[bool, bool]) -> Start:
    """The guess with what follows from its x filled in, or a cold start if that is far better."""

    def checked() -> Start:
        packed, (positions, multiplier) = pack(problem), guess
        if is_composite(problem):
            g, (x, y) = packed.functions[1], positions
            if missing[0]:
                y = g.prox_in_metric(packed.operators[0].apply(x), jnp.zeros((), x.dtype))
            if missing[1]:
                multiplier = _smooth_gradient(g, y)
            positions = x, y
        point = Point(positions, multiplier)
        cold = jax.tree.map(jnp.asarray, read_start(problem, None))
        # A time scale marks a start as warm. Interior steps would ignore the point without it.
        warm = Start(point, cold.step_sizes._replace(beta=cold.step_sizes.beta + 1), cold.status)
        error, at_zero = map(packed.squared_kkt_residual, (point, cold.point))
        is_given = jnp.any(jnp.stack([jnp.any(z != 0) for z in jax.tree.leaves(guess)]))
        # A guess with NaN or infinity in it fails this test too.
        return select(jnp.isfinite(error) & (error <= WILD**2 * at_zero) & is_given, warm, cold)

    return without_derivative(checked)


def _smooth_gradient(g: Structured, y: Array) -> Array:
    """The gradient of those terms of g that are smooth, and zero for the others."""
    terms, shapes = zip(*g.summands(y), strict=True)
    pairs = zip(terms, split(y.ravel(), shapes), strict=True)
    slopes = [h.gradient_on_domain(z) if h.traits.smooth else jnp.zeros_like(z) for h, z in pairs]
    return concatenate(slopes).reshape(y.shape)
