"""The tuned path where a factorisation is affordable: the joint method with growing β."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.coefficients import Coefficients
from jaxpd._drivers.engine import Pace
from jaxpd._drivers.lifting import Lifting
from jaxpd._drivers.optimality import Report
from jaxpd._drivers.scaling import Units
from jaxpd._methods.steps import Iterate, Metric, joint_step
from jaxpd._problem import Packed, Point
from jaxpd._subproblems.coupled import Newton
from jaxpd._subproblems.hessian import Assembly
from jaxpd._subproblems.newton import Minimiser
from jaxpd._subproblems.subproblem import Subproblem

ALPHA = 1000.0
"""A step keeps 1/(1 + α) of the residual, so a large α ends fast once the active set is right.
The theorems then allow β to grow far faster than it does here. `Pace.beta` is αβ."""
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
    pace: Pace
    growth: Array
    last_error: Array
    least_error: Array
    assembly: Assembly | None


class NewtonPath(NamedTuple):
    """The joint method in the equilibrated metric, with θ ≈ β·balance and ρ ≈ balance/β."""

    lifting: Lifting
    problem: Packed
    metric: Metric
    newton: Newton
    units: Units

    @classmethod
    def of(cls, problem: Packed, kept: int | None, units: Units) -> "NewtonPath":
        lifting = Lifting(problem, kept)
        lifted = lifting.problem
        newton = Newton.of(lifted, lifting.lifted_kept, factorise=True)
        return cls(lifting, lifted, lifting.metric(units.metric), newton, units)

    @property
    def interval(self) -> int:
        return 1

    @property
    def max_steps(self) -> int:
        return 500

    def patience(self, steps: Array) -> Array:
        return 30 + steps // 2

    def start(self, point: Point, pace: Pace) -> _State:
        cold, zero = pace.beta == 0, jnp.zeros_like(pace.beta)
        # In the multiplier, 1/θ is all that damps Newton's method, so θ starts lower there.
        ease = 0.5 if self.lifting.kept is None else 1.0
        balance = jnp.where(cold, ease * self.units.balance, pace.balance)
        pace, unknown = Pace(jnp.where(cold, ease, pace.beta), balance), zero + jnp.inf
        # Active columns stay so from step to step. Active rows change as θ grows.
        assembly = self.newton.empty if self.lifting.kept is None else None
        iterate = Iterate.at_rest(self.lifting.lift(point))
        return _State(iterate, pace, zero, unknown, unknown, assembly)

    def advance(self, state: _State, report: Report, count: Array) -> _State:
        beta, balance = pace = _adapted(state, report, self.units)
        one = jnp.ones_like(beta)
        c = Coefficients(ALPHA * one, beta / ALPHA, jnp.zeros_like(one), one, one)
        tolerance, assembly = _tolerance(state, report, beta), _rescaled(state, pace)
        searches: list[Minimiser] = []

        def argmin(sub: Subproblem) -> Point:
            limit = count * MAX_NEWTON_STEPS
            point, search = self.newton.approximate(sub, tolerance, limit, assembly)
            searches.append(search)
            return point

        iterate = joint_step(self.problem, state.iterate, c, argmin, self.metric.times(balance))
        (search,) = searches
        growth = jnp.where(search.steps <= EASY, 2 * GROWTH, GROWTH) * one
        growth = jnp.where(search.solved, growth, 1 / 3)
        least = jnp.minimum(state.least_error, report.error)
        kept = None if assembly is None else search.assembly
        return _State(iterate, pace, growth, report.error, least, kept)

    def point(self, state: _State) -> Point:
        return self.lifting.lower(state.iterate.point)

    def pace(self, state: _State) -> Pace:
        return state.pace


def _adapted(state: _State, report: Report, units: Units) -> Pace:
    """A larger θ lowers the primal error and a smaller ρ the dual one."""
    (beta, balance), growth = state.pace, state.growth
    primal, dual = report.primal_error, report.dual_error
    failed, first = (growth > 0) & (growth < 1), growth == 0
    growth = jnp.where(first, 1, growth)
    theta_rise = jnp.where(failed | (DOMINANCE * primal > dual), growth, 1)
    rho_fall = jnp.where(failed | (DOMINANCE * dual > primal), growth, 1)
    # A warm start whose point is far off would make the first subproblem as hard as the problem.
    cap = jnp.where(first, jnp.clip(0.3 / report.error, 1, _cap(beta)), _cap(beta))
    balance = units.bounded(balance * jnp.sqrt(theta_rise / rho_fall))
    return Pace(jnp.minimum(beta * jnp.sqrt(theta_rise * rho_fall), cap), balance)


def _tolerance(state: _State, report: Report, beta: Array) -> Array:
    # Rough steps may be why the error stays, and a certificate needs all the digits. An unbounded
    # problem must also be shown feasible before its iterates have run far off.
    runs_off = (report.dual_error > 0.5) & (beta > 10)
    stuck = (report.error > 0.9 * state.last_error) & (_is_near_cap(beta) | runs_off)
    falling = report.error < 0.7 * state.least_error
    return jnp.where(stuck, TIGHT, jnp.where(falling, ROUGH, SAFE)).astype(beta.dtype)


def _rescaled(state: _State, pace: Pace) -> Assembly | None:
    """The weights go as 1/ρ. Near the cap it starts anew, or the updates' rounding would show."""
    if state.assembly is None:
        return None
    rise = pace.beta / state.pace.beta * (state.pace.balance / pace.balance)
    return state.assembly.times(jnp.where(_is_near_cap(pace.beta), 0, rise))


def _is_near_cap(beta: Array) -> Array:
    return beta > _cap(beta) / 100


def _cap(beta: Array) -> float:
    """Newton's matrix has a condition number of about β²."""
    return 0.3 / eps(beta) ** 0.5
