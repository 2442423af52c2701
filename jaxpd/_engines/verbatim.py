"""The engine that steps a user's method exactly as its formulas say."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import common_dtype
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._methods.methods import Joint, Method, Splitting
from jaxpd._methods.state import State
from jaxpd._problem import Packed, Point, Problem, pack_point, unpack_point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment

EXACT_STEPS = Limits(interval=1, max_steps=10_000, patience=50, patience_share=0.75)
CHEAP_STEPS = Limits(interval=20, max_steps=100_000, patience=1000, patience_share=0.75)


class Verbatim(NamedTuple):
    problem: Problem
    method: Method

    @property
    def factorises(self) -> bool:
        return isinstance(self.method, Joint | Splitting)

    @property
    def limits(self) -> Limits:
        return EXACT_STEPS if self.factorises else CHEAP_STEPS

    def prepare(self, problem: Packed, scaling: Scaling) -> "Verbatim":
        return self

    def start(self, point: Point, step_sizes: StepSizes) -> State:
        return self.method.init(self.problem, *unpack_point(self.problem, point))

    def advance(self, state: State, assessment: Assessment, most: Array) -> tuple[State, Array]:
        count = jnp.minimum(most, self.limits.interval)
        return jax.lax.fori_loop(
            0, count, lambda _, s: self.method.step(self.problem, s), state
        ), count

    def point(self, state: State) -> Point:
        return pack_point(self.problem, state.x, state.y, state.multiplier)

    def step_sizes(self, state: State) -> StepSizes:
        unset = jnp.zeros((), common_dtype(self.problem))
        return StepSizes(unset, unset)
