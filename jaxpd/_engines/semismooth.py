"""The proximal augmented Lagrangian method with semismooth Newton.

It is the joint step with γ = δ = 1 and a geometric β, which is Rockafellar's proximal method of
multipliers (1976). Its subproblems are solved as in SSNAL (Li, Sun and Toh, 2018).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, eps
from jaxpd._core.coefficients import Coefficients
from jaxpd._core.node import Node, static
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._methods.steps import Iterate, joint_subproblem
from jaxpd._problem import Metric, Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd._termination.optimality import Assessment

ALPHA = 1000.0
"""A step keeps 1/(1 + α) of the residual, so a large α ends fast once the active set is right.
The theorems then allow β to grow far faster than it does here. `StepSizes.beta` is αβ."""
GROWTH = 2.0
"""How β grows after a solved subproblem. After an easy one it grows twice as much."""
EASY = 3
ROUGH, SAFE, TIGHT = 2.0, 0.9, 9e-4
"""Newton's error over the step's length. Only below 1 is a step sure to gain, so the first holds
just while the error keeps falling."""
MAX_NEWTON_STEPS = 200
DOMINANCE = 10.0
"""When one side's error is this many times the other's, only that side is tightened."""


class _State(NamedTuple):
    iterate: Iterate
    step_sizes: StepSizes
    growth: Array
    last_error: Array
    least_error: Array
    workspace: PyTree


class AugmentedLagrangian(Node):
    """Newton's method works in the variable of `block`, or in the multiplier if that is `None`."""

    block: int | None = static()
    linear_solver: LinearSolver

    limits = Limits(interval=1, max_steps=500, patience=30, patience_share=0.5)

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        consensus = Consensus(problem, self.block)
        lifted = consensus.problem
        newton = Semismooth.of(lifted, consensus.lifted_block, self.linear_solver)
        return _Stepper(consensus, lifted, consensus.metric(scaling.metric), newton, scaling)


class _Stepper(NamedTuple):
    """The joint step in the equilibrated metric: θ ≈ βω and ρ ≈ ω/β, for the primal weight ω."""

    consensus: Consensus
    problem: Packed
    metric: Metric
    newton: Semismooth
    scaling: Scaling

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        cold, zero = step_sizes.beta == 0, jnp.zeros_like(step_sizes.beta)
        # In the multiplier, 1/θ is all that damps Newton's method, so θ starts lower there.
        ease = 0.5 if self.consensus.block is None else 1.0
        primal_weight = jnp.where(cold, ease * self.scaling.primal_weight, step_sizes.primal_weight)
        step_sizes, unknown = (
            StepSizes(jnp.where(cold, ease, step_sizes.beta), primal_weight),
            zero + jnp.inf,
        )
        # Active columns stay so from step to step. Active rows change as θ grows.
        workspace = self.newton.analysis.workspace() if self.consensus.block is None else None
        iterate = Iterate.at_rest(self.consensus.lift(point))
        return _State(iterate, step_sizes, zero, unknown, unknown, workspace)

    def advance(self, state: _State, assessment: Assessment, count: Array) -> _State:
        beta, primal_weight = step_sizes = _adapted(state, assessment, self.scaling)
        one = jnp.ones_like(beta)
        c = Coefficients(ALPHA * one, beta / ALPHA, jnp.zeros_like(one), one, one)
        tolerance, workspace = _tolerance(state, assessment, beta), _rescaled(state, step_sizes)
        sub = joint_subproblem(self.problem, state.iterate, c, self.metric.times(primal_weight))
        point, search = self.newton.approximate(sub, tolerance, count * MAX_NEWTON_STEPS, workspace)
        growth = jnp.where(search.steps <= EASY, 2 * GROWTH, GROWTH) * one
        growth = jnp.where(search.solved, growth, 1 / 3)
        least = jnp.minimum(state.least_error, assessment.error)
        workspace = None if workspace is None else search.workspace
        iterate = state.iterate.advance(point, c)
        return _State(iterate, step_sizes, growth, assessment.error, least, workspace)

    def point(self, state: _State) -> Point:
        return self.consensus.lower(state.iterate.point)

    def step_sizes(self, state: _State) -> StepSizes:
        return state.step_sizes


def _adapted(state: _State, assessment: Assessment, scaling: Scaling) -> StepSizes:
    """A larger θ lowers the primal error and a smaller ρ the dual one."""
    (beta, primal_weight), growth = state.step_sizes, state.growth
    primal, dual = assessment.primal_error, assessment.dual_error
    failed, first = (growth > 0) & (growth < 1), growth == 0
    growth = jnp.where(first, 1, growth)
    theta_rise = jnp.where(failed | (DOMINANCE * primal > dual), growth, 1)
    rho_fall = jnp.where(failed | (DOMINANCE * dual > primal), growth, 1)
    # A warm start whose point is far off would make the first subproblem as hard as the problem.
    cap = jnp.where(first, jnp.clip(0.3 / assessment.error, 1, _cap(beta)), _cap(beta))
    primal_weight = scaling.bounded(primal_weight * jnp.sqrt(theta_rise / rho_fall))
    return StepSizes(jnp.minimum(beta * jnp.sqrt(theta_rise * rho_fall), cap), primal_weight)


def _tolerance(state: _State, assessment: Assessment, beta: Array) -> Array:
    # Rough steps may be why the error stays, and a certificate needs all the digits. An unbounded
    # problem must also be shown feasible before its iterates have run far off.
    runs_off = (assessment.dual_error > 0.5) & (beta > 10)
    stuck = (assessment.error > 0.9 * state.last_error) & (_is_near_cap(beta) | runs_off)
    falling = assessment.error < 0.7 * state.least_error
    return jnp.where(stuck, TIGHT, jnp.where(falling, ROUGH, SAFE)).astype(beta.dtype)


def _rescaled(state: _State, step_sizes: StepSizes) -> PyTree:
    """The weights go as 1/ρ. Near the cap it starts anew, or the updates' rounding would show."""
    if state.workspace is None:
        return None
    rise = (
        step_sizes.beta
        / state.step_sizes.beta
        * (state.step_sizes.primal_weight / step_sizes.primal_weight)
    )
    factor = jnp.where(_is_near_cap(step_sizes.beta), 0, rise)
    return jax.tree.map(lambda leaf: factor * leaf, state.workspace)


def _is_near_cap(beta: Array) -> Array:
    return beta > _cap(beta) / 100


def _cap(beta: Array) -> float:
    """Newton's matrix has a condition number of about β²."""
    return 0.3 / eps(beta) ** 0.5
