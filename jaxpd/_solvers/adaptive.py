"""`Adaptive`: the steps of `Restarted` one at a time, on the user's variables."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, cast
from jaxpd._core.implicit import without_derivative
from jaxpd._core.sharding import automatic_axes
from jaxpd._methods.methods import Method
from jaxpd._methods.reuse import Factors, reused
from jaxpd._methods.state import State
from jaxpd._packed import Metric, Packed, Point, pack, pack_point, unpack, unpack_point
from jaxpd._problem import Problem, check_problem, real_form
from jaxpd._scaling.magnitudes import find_scaling
from jaxpd._solvers.pdhg import Constants, Saddle, find_constants
from jaxpd._solvers.pdhg_rounds import ROUND, PdhgRounds, accelerated, relaxed
from jaxpd._solvers.restarts import Control, Progress, begin_round, on_grid

SCALING_GRID, NORM_GRID = 4, 64
"""The values in an octave that a weight and the operator's norm can take. The norm's rounding
shortens every step, so its grid is fine."""
_KEY = "adaptive"


class Adaptive(Method):
    """The first-order method of `solve`, with its scaling, acceleration and restarts.

    It needs no schedule. A step costs one prox of each function, and one product with each
    operator and its adjoint. Its choices are discrete and have no derivative, so a derivative of
    `run` is exactly that of the steps that were taken, and tends to the solution's.

    Examples:
        >>> lasso = jaxpd.composite(fn.L1(1.0), fn.SquaredError([4.0, 0.1]), [[1.0, 0], [0, 2]])
        >>> state, _ = jaxpd.run(lasso, jaxpd.Adaptive(), 50)
        >>> [round(float(entry), 3) for entry in state.x]
        [3.0, 0.0]
    """

    def init(
        self, problem: Problem, x: PyTree = None, y: PyTree = None, multiplier: PyTree = None
    ) -> State:
        """The state at k = 1. Without `x` it starts at a cheap guess, and the rest at zero."""
        check_problem(problem)
        point = pack_point(problem, x, y, multiplier)
        return _init(problem, point, (x is not None, y is not None))

    def step(self, problem: Problem, state: State) -> State:
        """The state one step later."""
        return _step(self, problem, state)

    def prepared(self, problem: Problem, state: State) -> State:
        factors = _factors(problem, state.factors)
        saddle = _saddle(problem, factors)
        point, k = _point(problem, state), jnp.asarray(state.k)
        progress = _first_progress(saddle, point)
        fresh = _state(problem, saddle, point, progress, k, factors)
        if jax.tree.map(jnp.shape, state.products) != jax.tree.map(jnp.shape, fresh.products):
            return fresh
        return replace(cast(state, saddle.problem.b.dtype), factors=factors)


@functools.partial(jax.jit, static_argnums=2)
@automatic_axes
def _init(problem: Problem, point: Point, given: tuple[bool, bool]) -> State:
    factors = _factors(problem, {})
    saddle = _saddle(problem, factors)
    guess = saddle.joined(saddle.first_guess(), point.positions)
    choices = zip(point.positions, guess.positions, given, strict=False)
    point = Point(tuple(x if is_given else own for x, own, is_given in choices), point.multiplier)
    progress = _first_progress(saddle, point)
    return _state(problem, saddle, point, progress, jnp.ones((), jnp.int32), factors)


@jax.jit
@automatic_axes
def _step(method: Adaptive, problem: Problem, state: State) -> State:
    if _KEY not in state.factors:
        state = method.prepared(problem, state)
    saddle = _saddle(problem, state.factors)
    before, k = _point(problem, state), jnp.asarray(state.k)
    progress = jax.lax.cond(
        k % ROUND == 1,
        lambda progress: begin_round(PdhgRounds(saddle), progress),
        lambda progress: progress,
        _progress(problem, saddle, state),
    )
    z, control = progress.iterate, progress.control
    new, ascended = saddle.step(z, control.weight)
    point = saddle.completed(new, ascended, control.weight, before, 1.0)
    control = control._replace(weight=accelerated(saddle.constants, control.weight, control.aim))
    progress = progress._replace(iterate=relaxed(z, new, k % ROUND == 0), control=control)
    return _state(problem, saddle, point, progress, k + 1, state.factors)


def _first_progress(saddle: Saddle, point: Point) -> Progress:
    z = saddle.carried(point)
    return Progress(z, z, z, Control.first(saddle.constants.primal_weight))


def _factors(problem: Problem, old: Factors) -> Factors:
    def make() -> Factors:
        metric, *numbers = _constants(pack(problem))
        return {_KEY: [list(metric.blocks), metric.rows, *numbers]}

    return reused(old, real_form(problem), make)


def _saddle(problem: Problem, factors: Factors) -> Saddle:
    blocks, rows, *numbers = jax.lax.stop_gradient(factors[_KEY])
    return Saddle(pack(problem), Constants(Metric(tuple(blocks), rows), *numbers))


def _constants(problem: Packed) -> Constants:
    """On grids, so that the steps do not change with the data in a way that derivatives miss."""

    def find() -> Constants:
        # Under a user's jit the data may be constants, and XLA would take long to reduce them.
        opaque = jax.lax.optimization_barrier(problem)
        scaling = find_scaling(opaque)
        coarse = functools.partial(on_grid, per_octave=SCALING_GRID)
        metric, weight = jax.tree.map(coarse, (scaling.metric, scaling.primal_weight))
        _, norm, *moduli, _ = find_constants(opaque, metric, weight)
        above = on_grid(norm * 2 ** (0.5 / NORM_GRID), NORM_GRID)
        return Constants(metric, above, coarse(moduli[0]), coarse(moduli[1]), weight)

    return without_derivative(find)


def _point(problem: Problem, state: State) -> Point:
    return pack_point(problem, state.x, state.y, state.multiplier, "state.")


def _progress(problem: Problem, saddle: Saddle, state: State) -> Progress:
    point = _point(problem, state)
    velocities = pack_point(problem, state.x_velocity, state.y_velocity, None).positions
    memory = cast(state.products, point.multiplier.dtype)
    beyond = Point(velocities, memory["multiplier_velocity"])
    iterate = saddle.carried(jax.tree.map(jnp.add, point, beyond))
    origin, anchor = (Point(tuple(z[:-1]), z[-1]) for z in (memory["origin"], memory["anchor"]))
    return Progress(iterate, origin, anchor, Control(*jax.lax.stop_gradient(memory["control"])))


def _state(
    problem: Problem, saddle: Saddle, point: Point, progress: Progress, k: Array, factors: Factors
) -> State:
    """In lists and dictionaries, which `save` can store."""
    beyond = jax.tree.map(jnp.subtract, saddle.joined(progress.iterate, point.positions), point)
    memory = {
        "multiplier_velocity": beyond.multiplier,
        "origin": [*progress.origin.positions, progress.origin.multiplier],
        "anchor": [*progress.anchor.positions, progress.anchor.multiplier],
        "control": list(progress.control),
    }
    velocities = unpack(problem, beyond.positions)
    return State(*unpack_point(problem, point), k, *velocities, memory, factors)
