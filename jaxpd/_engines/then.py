"""One engine, and then another for what it gives up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import select
from jaxpd._core.loops import when
from jaxpd._core.node import Node
from jaxpd._engines.protocol import Engine, Limits, Stepper, StepSizes, Witnessing
from jaxpd._engines.shortcut import NEAR, warm_step_sizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment


class Then(Node):
    """The stepper of `first` has a witness, and says when it `gives_up`."""

    first: Engine
    second: Engine

    factorises = True

    @property
    def limits(self) -> Limits:
        return self.second.limits

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        return _Stepper(self.first.prepare(problem, scaling), self.second.prepare(problem, scaling))


class _State(NamedTuple):
    """Until it takes over, the second waits at the given start, or at the first's best point."""

    first: Any
    second: Any
    least_error: Array


class _Stepper(NamedTuple):
    first: Any
    second: Stepper

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        first, second = (stepper.start(point, step_sizes) for stepper in self)
        return _State(first, second, jnp.full_like(step_sizes.beta, NEAR))

    def advance(self, state: _State, assessment: Assessment, most: Array) -> tuple[_State, Array]:
        is_over = self.first.gives_up(state.first)
        first, steps = self.first.advance(state.first, assessment, jnp.where(is_over, 0, most))
        is_best = ~is_over & (assessment.error < state.least_error)
        step_sizes = warm_step_sizes(assessment.dual_size / assessment.primal_size)
        second = select(is_best, self.second.start(assessment.point, step_sizes), state.second)
        second, steps = when(
            is_over, lambda own: self.second.advance(own[0], assessment, most), (second, steps)
        )
        return _State(first, second, jnp.where(is_best, assessment.error, state.least_error)), steps

    def _of_either(self, name: str, state: _State) -> Any:
        first, second = (getattr(s, name)(own) for s, own in zip(self, state, strict=False))
        return select(self.first.gives_up(state.first), second, first)

    def point(self, state: _State) -> Point:
        return self._of_either("point", state)

    def step_sizes(self, state: _State) -> StepSizes:
        return self._of_either("step_sizes", state)

    def witness(self, state: _State) -> Point | None:
        return self.first.witness(state.first) if isinstance(self.first, Witnessing) else None
