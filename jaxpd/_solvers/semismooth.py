"""The proximal augmented Lagrangian method with semismooth Newton.

It is the joint step with γ = δ = 1 in the limit of a large α, which is Rockafellar's proximal
method of multipliers (1976). Its subproblems are solved as in SSNAL (Li, Sun and Toh, 2018).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, eps, like
from jaxpd._core.node import static
from jaxpd._core.reductions import peak
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._packed import Metric, Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.protocol import Part, Subproblem
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd._termination.assessment import Assessment

LIMITS = Limits(interval=1, max_steps=500, patience=30, patience_share=0.5, cheap_digits=True)
GROWTH, EASY_GROWTH, RETREAT = 2.0, 4.0, 1 / 3
"""How β changes after a subproblem that was solved, one that was easy, and one that failed."""
EASY = 3
"""The most Newton steps of an easy subproblem."""
ROUGH, SAFE, TIGHT = 2.0, 0.9, 9e-4
"""Newton's error over the step's length. Only below 1 is a step sure to gain, so the first holds
just while the error keeps falling."""
FALLING, STUCK = 0.7, 0.9
"""The shares of the least and of the last error that tell those cases apart."""
RUNAWAY_ERROR, RUNAWAY_BETA = 0.5, 10
"""A dual error that is still this large at this β suggests an unbounded problem."""
DOMINANCE = 10.0
"""When one side's error is this many times the other's, only that side is tightened."""
CAP, NEAR_CAP = 0.3, 0.01
"""β stops at this multiple of 1/√eps, since Newton's matrix has a condition number of about β²."""
WARM_CAP = 0.3
"""A warm start's β is at most this over its error, or its first subproblem would be too hard."""
COLD_IN_MULTIPLIER = 0.5
"""There 1/θ is all that damps Newton's method, so β and the primal weight start lower."""


class AugmentedLagrangian(Solver):
    """Newton's method works in the variable of `block`, or in the multiplier if that is `None`."""

    block: int | None = static()
    linear_solver: LinearSolver
    workspace: PyTree = None

    limits = LIMITS
    factorises = True

    @property
    def description(self) -> str:
        unknown = "the multiplier" if self.block is None else "xy"[self.block]
        return f"proximal augmented Lagrangian, with semismooth Newton in {unknown}"

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        consensus = Consensus(problem, self.block)
        lifted, metric = consensus.problem, consensus.metric(scaling.metric)
        newton = Semismooth.of(lifted, consensus.lifted_block, self.linear_solver)
        return _Stepper(consensus, lifted, metric, newton, scaling, self.workspace)

    def first_workspace(self, problem: Packed) -> PyTree:
        # Active columns stay so from step to step. Active rows change as θ grows.
        if self.block is not None:
            return None
        return Semismooth.of(problem, None, self.linear_solver).analysis.workspace() or None

    def with_workspace(self, workspace: PyTree) -> Self:
        return self._replace(workspace=workspace)


class _Control(NamedTuple):
    """What the last subproblem was and how it went. No Newton step was taken before the first."""

    beta: Array
    primal_weight: Array
    last_error: Array
    least_error: Array
    solved: Array
    newton_steps: Array


class _State(NamedTuple):
    point: Point
    control: _Control
    workspace: PyTree


class _Stepper(Stepper):
    """Steps in the equilibrated metric, with θ = βω and ρ = ω/β for the primal weight ω."""

    consensus: Consensus
    problem: Packed
    metric: Metric
    newton: Semismooth
    scaling: Scaling
    inherited: PyTree

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        (beta, weight), in_multiplier = step_sizes, self.consensus.block is None
        cold, ease = (beta == 0) | (weight == 0), COLD_IN_MULTIPLIER if in_multiplier else 1.0
        weight = jnp.where(cold, ease * self.scaling.primal_weight, weight)
        beta = jnp.where(cold, ease, beta)
        unknown = like(jnp.inf, beta)
        control = _Control(beta, weight, unknown, unknown, jnp.asarray(True), like(0, beta))
        workspace = self.newton.analysis.workspace() if in_multiplier else None
        if self.inherited is not None:
            per_rho = control.beta / control.primal_weight
            workspace = jax.tree.map(lambda leaf: per_rho * leaf, self.inherited)
        return _State(self.consensus.lift(point), control, workspace)

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        last, error = state.control, now.error
        problem, metric, scaling = self.problem, self.metric, self.scaling
        beta, weight = _adapted(last, now, scaling)
        # The workspace goes as 1/ρ. Near the cap it starts anew, or its rounding would show.
        rise = jnp.where(_is_near_cap(beta), 0, beta / last.beta * (last.primal_weight / weight))
        tolerance = _tolerance(last, now, beta)
        theta, rho = beta * weight, weight / beta
        size = self.problem.b.size * (now.dual_size**2 / theta + rho * now.primal_size**2)

        (functions, operators, _), (positions, multiplier) = problem, state.point
        rhos = [rho] * len(functions)
        if state.workspace:
            rhos, rise = self._without_needless_terms(rho, rise, last)
        rhos = [own * weights for own, weights in zip(rhos, metric.blocks, strict=True)]
        momenta = map(jnp.zeros_like, positions)
        parts = tuple(map(Part, functions, operators, positions, rhos, momenta))
        sub = Subproblem(parts, multiplier, problem.residual(positions), theta * metric.rows)
        workspace = jax.tree.map(lambda leaf: rise * leaf, state.workspace)
        rounding, wanted = eps(size) * size, most > 0
        point, search = self.newton.approximate(sub, tolerance**2, rounding, workspace, wanted)
        least_error = jnp.minimum(last.least_error, error)
        control = _Control(beta, weight, error, least_error, search.solved, search.steps)
        return _State(point, control, workspace and search.workspace), jnp.minimum(most, 1)

    def _without_needless_terms(
        self, rho: Array, rise: Array, last: _Control
    ) -> tuple[list[Array], Array]:
        """Each block's ρ, and the rise of the workspace.

        A block whose own strong convexity matches ρ needs no proximal term, and without one its
        weights in Newton's matrix stay as they are.
        """
        rhos = [rho] * len(self.problem.functions)
        for i, (f, A, weights) in enumerate(
            zip(*self.problem[:2], self.metric.blocks, strict=True)
        ):
            if A.diagonal() is None and isinstance(f.strong_convexity, Array):
                ample = like(f.strong_convexity, weights) / peak(weights)
                is_ample, was_ample = rho <= ample, last.primal_weight <= ample * last.beta
                rhos[i] = jnp.where(is_ample, eps(rho) ** 0.5 * ample, rho)
                rise = jnp.where(
                    is_ample != was_ample, 0, jnp.where(is_ample, jnp.sign(rise), rise)
                )
        return rhos, rise

    def point(self, state: _State) -> Point:
        return self.consensus.lower(state.point)

    def step_sizes(self, state: _State) -> StepSizes:
        return StepSizes(*state.control[:2])

    def workspace(self, state: _State) -> PyTree:
        """For ρ = 1, and only if this solve was given one."""
        if self.inherited is None:
            return None
        rho = state.control.primal_weight / state.control.beta
        return jax.tree.map(lambda leaf: rho * leaf, state.workspace)


def _adapted(last: _Control, now: Assessment, scaling: Scaling) -> StepSizes:
    """A larger θ lowers the primal error and a smaller ρ the dual one."""
    primal, dual, cap = now.primal_error, now.dual_error, _cap(last.beta)
    failed, first = ~last.solved, last.newton_steps == 0
    growth = jnp.where(last.newton_steps <= EASY, EASY_GROWTH, GROWTH)
    growth = jnp.where(first, 1, jnp.where(failed, RETREAT, growth)).astype(last.beta.dtype)
    theta_rise = jnp.where(failed | (DOMINANCE * primal > dual), growth, 1)
    rho_fall = jnp.where(failed | (DOMINANCE * dual > primal), growth, 1)
    limit = jnp.where(first, jnp.clip(WARM_CAP / now.error, 1, cap), cap)
    beta = jnp.minimum(last.beta * jnp.sqrt(theta_rise * rho_fall), limit)
    return StepSizes(beta, scaling.bounded(last.primal_weight * jnp.sqrt(theta_rise / rho_fall)))


def _tolerance(last: _Control, now: Assessment, beta: Array) -> Array:
    # Rough steps may be why the error stays, and a certificate needs all the digits. An unbounded
    # problem must also be shown feasible before its iterates have run far off.
    runs_off = (now.dual_error > RUNAWAY_ERROR) & (beta > RUNAWAY_BETA)
    error = now.error
    stuck = (error > STUCK * last.last_error) & (_is_near_cap(beta) | runs_off)
    falling = error < FALLING * last.least_error
    return jnp.where(stuck, TIGHT, jnp.where(falling, ROUGH, SAFE)).astype(beta.dtype)


def _is_near_cap(beta: Array) -> Array:
    return beta > NEAR_CAP * _cap(beta)


def _cap(beta: Array) -> float:
    return CAP / eps(beta) ** 0.5
