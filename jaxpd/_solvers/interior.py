"""The interior method: infeasible predictor-corrector steps (Mehrotra, 1992), one factor each.

On a polyhedron each is one Newton step on the paper's joint subproblem, as in PIQP. In cones it is
the step of Clarabel (Goulart and Chen, 2024). This file runs either, under the same controls.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import select
from jaxpd._core.loops import when
from jaxpd._core.node import static
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.interior_controls import BARRIER, Controls, Progress
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment


class Newton(Protocol):
    """Newton's equations for one problem's barriers. Their state is any pytree."""

    def start(self, point: Point, cold: Array) -> tuple[Any, Controls]: ...

    def shifted_inside(self, state: Any, controls: Controls, now: Assessment) -> Any:
        """The state, put inside its barriers by `controls.shift`."""

    def step(self, state: Any, controls: Controls) -> tuple[Any, Progress]: ...

    def point(self, state: Any, controls: Controls) -> Point:
        """A point near the iterate whose bounds and zeros are exact."""

    def interior_point(self, state: Any) -> Point | None: ...


class Barriers(Protocol):
    """`Polyhedral` or `Conic`, with the choice of linear algebra."""

    @property
    def description(self) -> str: ...

    def newton(self, problem: Packed, scaling: Scaling) -> Newton: ...


class InteriorPoint(Solver):
    """`interval` is the most steps between two checks. A check costs about one dense step."""

    barriers: Barriers
    interval: int = static(default=1)

    limits = Limits(interval=1, max_steps=300, patience=50, patience_share=0.3, cheap_digits=True)
    factorises = True

    @property
    def description(self) -> str:
        return self.barriers.description

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return _Stepper(self.barriers.newton(problem, scaling), scaling, self.interval)


class _State(NamedTuple):
    iterate: Any
    controls: Controls


class _Run(NamedTuple):
    """The steps since a check. `error` is estimated from their lengths."""

    state: _State
    steps: Array
    error: Array
    goes_on: Array


class _Stepper(Stepper):
    newton: Newton
    scaling: Scaling
    interval: int

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        return _State(*self.newton.start(point, step_sizes.beta == 0))

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        most = jnp.minimum(most, self.interval)

        def step(run: _Run) -> _Run:
            c = run.state.controls.decided(run.error)
            is_outside = (c.kind == BARRIER) & (c.shift > 0)
            old = when(
                is_outside, lambda own: self.newton.shifted_inside(own, c, now), run.state.iterate
            )
            new, progress = self.newton.step(old, c)
            controls, taken = c.after(progress)
            left = jnp.where(taken & (c.kind == BARRIER), progress.error_ratio, 1)
            goes_on = ~controls.wants_check(left) & (run.steps + 1 < most)
            state = _State(select(taken, new, old), controls)
            return _Run(state, run.steps + 1, left * run.error, goes_on)

        begin = _Run(state, jnp.int32(0), now.error, most > 0)
        return jax.lax.while_loop(lambda run: run.goes_on, step, begin)[:2]

    def point(self, state: _State) -> Point:
        return self.newton.point(*state)

    def interior_point(self, state: _State) -> Point | None:
        return self.newton.interior_point(state.iterate)

    def step_sizes(self, state: _State) -> StepSizes:
        c = state.controls
        return StepSizes(jax.lax.rsqrt(c.decaying), c.stiffness * self.scaling.primal_weight)

    def gives_up(self, state: _State) -> Array:
        return state.controls.is_in_trouble
