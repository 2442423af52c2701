"""One solver, and then another if it gives up. Both run in one loop, under one check."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import select
from jaxpd._core.loops import when
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import WARM_ERROR, Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment


class Then(Solver):
    first: Solver
    second: Solver

    factorises = True

    @property
    def description(self) -> str:
        return f"{self.first.description}; if they fail, {self.second.description}"

    @property
    def limits(self) -> Limits:
        return self.second.limits

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return _Stepper(*(own.prepare(problem, scaling, tol) for own in (self.first, self.second)))


class _State(NamedTuple):
    """Until it takes over, the second waits at the given start, or at the first's best point."""

    first: Any
    second: Any
    least_error: Array


class _Stepper(Stepper):
    first: Stepper
    second: Stepper

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        first, second = (stepper.start(point, step_sizes) for stepper in (self.first, self.second))
        return _State(first, second, jnp.full_like(step_sizes.beta, WARM_ERROR))

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        is_over = self.first.gives_up(state.first)
        first, steps = self.first.advance(state.first, now, jnp.where(is_over, 0, most))
        is_best = ~is_over & (now.error < state.least_error)
        step_sizes = StepSizes.warm(now.dual_size / now.primal_size)
        second = select(is_best, self.second.start(now.point, step_sizes), state.second)
        second, steps = when(
            is_over, lambda own: self.second.advance(own[0], now, most), (second, steps)
        )
        return _State(first, second, jnp.where(is_best, now.error, state.least_error)), steps

    def point(self, state: _State) -> Point:
        points = self.second.point(state.second), self.first.point(state.first)
        return select(self.first.gives_up(state.first), *points)

    def step_sizes(self, state: _State) -> StepSizes:
        sizes = self.second.step_sizes(state.second), self.first.step_sizes(state.first)
        return select(self.first.gives_up(state.first), *sizes)

    def interior_point(self, state: _State) -> Point | None:
        return self.first.interior_point(state.first)
