"""The solver that steps a user's method exactly as its formulas say."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._methods.methods import Joint, Method, Splitting
from jaxpd._methods.state import State
from jaxpd._packed import Packed, Point, pack_point, unpack_point
from jaxpd._problem import Problem
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment

EXACT_STEPS = Limits(interval=1, max_steps=10_000, patience=50, patience_share=0.75)
CHEAP_STEPS = Limits(interval=20, max_steps=100_000, patience=1000, patience_share=0.75)


class Verbatim(Solver, Stepper):
    problem: Problem
    method: Method

    @property
    def limits(self) -> Limits:
        return EXACT_STEPS if isinstance(self.method, Joint | Splitting) else CHEAP_STEPS

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return self

    def start(self, point: Point, step_sizes: StepSizes) -> State:
        return self.method.init(self.problem, *unpack_point(self.problem, point))

    def advance(self, state: State, now: Assessment, most: Array) -> tuple[State, Array]:
        count = jnp.minimum(most, self.limits.interval)
        state = jax.lax.fori_loop(0, count, lambda _, s: self.method.step(self.problem, s), state)
        return state, count

    def point(self, state: State) -> Point:
        return pack_point(self.problem, state.x, state.y, state.multiplier)
