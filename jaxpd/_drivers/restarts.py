"""The tuned path where a factorisation costs too much: linearized splitting with restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, largest, like, select
from jaxpd._core.coefficients import Coefficients
from jaxpd._drivers.engine import Pace
from jaxpd._drivers.optimality import Report
from jaxpd._drivers.scaling import Units, is_uniform
from jaxpd._methods.steps import (
    Iterate,
    Metric,
    can_skip_velocity,
    eliminating_step,
    linearized_step,
    lookahead_products,
)
from jaxpd._problem import Packed, Point
from jaxpd.operators import Operator
from jaxpd.operators._norms import spectral_norm_bound

SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.8, 8
"""Restart when the error has fallen to the first share of its value at the last restart, or to
the second and is rising, or when the epoch holds one in `LONGEST` of all steps."""
BOLDNESS = 10.0
"""αβL at a restart. With this value c, the primal and dual steps multiply to c²/(1 + c²) of the
most that is stable, so 1 would waste half of it on the proximal term."""


class _State(NamedTuple):
    iterate: Iterate
    balance: Array
    k: Array
    total: Array
    restart_error: Array
    last_error: Array


class Restarted(NamedTuple):
    """The problem is held in the order of update: an exact block, if any, goes first."""

    problem: Packed
    swapped: bool
    metric: Metric
    norms: tuple[Array, ...]
    acceleration: Array
    units: Units

    @classmethod
    def of(cls, problem: Packed, units: Units) -> "Restarted":
        metric, exact = units.metric, [A._diagonal() is not None for A in problem.operators]
        swapped = exact == [False, True]
        if swapped:
            problem, metric = problem.swapped(), metric._replace(blocks=metric.blocks[::-1])
        blocks = list(zip(problem.functions, problem.operators, metric.blocks, strict=True))
        uniform = is_uniform(problem)
        norms = tuple(_norm(A, weight, metric.rows, uniform) for _, A, weight in blocks)
        # (αβ)² may grow by αβ·μ/L² a step, for each block that is linearized or comes second.
        limits = [
            divide(like(f.strong_convexity, norm) / largest(weight), norm**2)
            for i, ((f, _, weight), norm) in enumerate(zip(blocks, norms, strict=True))
            if i > 0 or not any(exact) or len(blocks) == 1
        ]
        return cls(problem, swapped, metric, norms, jnp.min(jnp.stack(limits)), units)

    @property
    def interval(self) -> int:
        return 40

    @property
    def max_steps(self) -> int:
        return 200_000

    def patience(self, steps: Array) -> Array:
        return 5000 + 3 * steps // 4

    def start(self, point: Point, pace: Pace) -> _State:
        point = point.swapped() if self.swapped else point
        balance = jnp.where(pace.balance > 0, pace.balance, self.units.balance)
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(balance, jnp.inf)
        return _State(Iterate.at_rest(point), balance, zero + 1, zero, unknown, unknown)

    def advance(self, state: _State, report: Report, count: Array) -> _State:
        state = self._maybe_restart(state, report)
        balance = state.balance
        metric = self.metric.times(balance / BOLDNESS)
        take_step = eliminating_step if can_skip_velocity(self.problem) else linearized_step

        def step(k: Array, carry: tuple) -> tuple:
            c = self._coefficients(k, balance)
            return take_step(self.problem, carry[0], c, self.norms, carry[1], metric)

        now = self._coefficients(state.k, balance)
        carry = state.iterate, lookahead_products(self.problem, state.iterate, now)
        iterate, _ = jax.lax.fori_loop(state.k, state.k + count, step, carry)
        return state._replace(iterate=iterate, k=state.k + count, total=state.total + count)

    def _coefficients(self, k: Array, balance: Array) -> Coefficients:
        """αβ = w + a(k − 1), with the largest β allowed: O(1/k²) if a > 0, else O(1/k)."""
        k, one = k.astype(balance.dtype), jnp.ones_like(balance)
        w, room = BOLDNESS * divide(one, self.norms[-1], 1), BOLDNESS * self.acceleration / balance
        a = jnp.minimum(room / (1 + jnp.sqrt(1 + room / w)), w)  # (w + a)² − w² = w·room
        beta = w * k + a * (k - 1) * (k - 2) / 2
        return Coefficients((w + a * (k - 1)) / beta, beta, 0 * one, one, one)

    def _maybe_restart(self, state: _State, report: Report) -> _State:
        error, one = report.error, jnp.ones_like(state.k)
        due = (
            (error <= SUFFICIENT * state.restart_error)
            | ((error <= NECESSARY * state.restart_error) & (error > state.last_error))
            | (state.k - 1 >= state.total // LONGEST)
        )
        # A larger balance lowers the primal error at the cost of the dual one.
        lean = jnp.clip(divide(report.primal_error, report.dual_error, 16), 1 / 16, 16)
        # The errors are those of the grown αβ, so half of its growth is kept.
        first, last = (self._coefficients(k, state.balance) for k in (one, state.k))
        change = jnp.cbrt(lean) * jnp.sqrt(last.alpha * last.beta / first.beta)
        balance = self.units.bounded(state.balance * jnp.where(state.total > 0, change, 1))
        at_rest = Iterate.at_rest(state.iterate.point)
        fresh = _State(at_rest, balance, one, state.total, error, error)
        return select(due, fresh, state._replace(last_error=error))

    def point(self, state: _State) -> Point:
        return state.iterate.point.swapped() if self.swapped else state.iterate.point

    def pace(self, state: _State) -> Pace:
        return Pace(jnp.zeros_like(state.balance), state.balance)


def _norm(A: Operator, columns: Array, rows: Array, uniform: bool) -> Array:
    """A bound on the norm of the equilibrated operator."""
    if uniform:
        return like(A.norm_bound, rows) * jnp.sqrt(rows / columns)
    if (diagonal := A._diagonal()) is not None:
        return largest(like(diagonal, rows) * jnp.sqrt(rows / columns))
    left, right = jnp.sqrt(rows), jax.lax.rsqrt(columns)
    return spectral_norm_bound(
        lambda x: left * A._apply(right * x),
        lambda u: right * A._adjoint(left * u),
        jnp.zeros_like(columns),
    )
