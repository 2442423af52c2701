"""Splitting steps with restarts, in one of two metrics.

Each step takes the proxes of f and g apart from the constraint that couples them. In the metric of
the graph y = Mx that is the paper's splitting step with constant parameters, and in a diagonal one
its linearized step. The restarts take the place of the paper's growing parameters.
"""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, divide, select
from jaxpd._core.loops import when
from jaxpd._core.node import static
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.graph import coupled_hessian
from jaxpd._solvers.graph_rounds import GraphMetric
from jaxpd._solvers.pdhg_rounds import DiagonalMetric
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._solvers.restarts import Progress, Rounds, begin_round
from jaxpd._termination.assessment import Assessment


class Restarted(Solver):
    """The solver's settings.

    Attributes:
        metric: Which step it takes.
        max_steps: The default limit. For a first solver, what Newton's method would cost.
        has_smooth_loss: The steps then end at a steady linear rate, so more digits cost little.
        interval: The steps between two checks, each of which costs 10 to 20 of them.
    """

    metric: DiagonalMetric | GraphMetric
    max_steps: int = static(default=200_000)
    has_smooth_loss: bool = static(default=False)
    interval: int = static(default=50)

    @property
    def description(self) -> str:
        return self.metric.description

    @property
    def limits(self) -> Limits:
        return Limits(self.interval, self.max_steps, 5000, 0.75, self.has_smooth_loss)

    def shared(self, problem: Packed) -> PyTree:
        return problem.operators[0], coupled_hessian(problem)

    def set_up(self, problem: Packed) -> Self:
        return self._replace(metric=self.metric.set_up(problem))

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return _Stepper(self.metric.rounds(problem, scaling), self.metric.round, self.interval)


class _State(NamedTuple):
    progress: Progress
    start: Point


class _Stepper(Stepper):
    rounds: Rounds
    round: int
    interval: int

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        return _State(self.rounds.start(point, step_sizes.primal_weight), point)

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        count = jnp.minimum(most, self.interval)
        imbalance = divide(now.primal_error, now.dual_error, jnp.inf)
        # The errors of the start say nothing about the primal weight.
        imbalance = jnp.where(state.progress.control.rounds > 0, imbalance, -1)

        def one_round(done: Array, progress: Progress) -> Progress:
            left = count - jnp.asarray(done * self.round, count.dtype)
            begun = select(left > 0, begin_round(self.rounds, progress, imbalance), progress)
            return self.rounds.stepped(begun, jnp.minimum(left, self.round))

        # The loops' lengths are fixed, so that an accelerator never waits between two checks.
        rounds = partial(jax.lax.fori_loop, 0, self.interval // self.round, one_round)
        return state._replace(progress=when(count > 0, rounds, state.progress)), count

    def point(self, state: _State) -> Point:
        has_moved = state.progress.control.rounds > 0
        return select(has_moved, self.rounds.point(*state), state.start)

    def step_sizes(self, state: _State) -> StepSizes:
        weight = state.progress.control.weight
        return StepSizes(jnp.zeros_like(weight), weight)
