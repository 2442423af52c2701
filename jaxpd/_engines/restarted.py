"""The tuned path where a factorisation costs too much: linearized splitting with restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, largest, like, select
from jaxpd._core.coefficients import Coefficients
from jaxpd._core.node import Node
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._methods.steps import (
    Iterate,
    can_skip_velocity,
    eliminating_step,
    linearized_step,
    lookahead_products,
)
from jaxpd._problem import Metric, Packed, Point
from jaxpd._scaling.magnitudes import Scaling, is_uniform
from jaxpd._termination.optimality import Assessment
from jaxpd.operators import Operator, spectral_norm_bound

SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.8, 8
"""Restart when the error has fallen to the first share of its value at the last restart, or to
the second and is rising, or when the epoch holds one in `LONGEST` of all steps."""
BOLDNESS = 10.0
"""αβL at a restart. With this value c, the primal and dual steps multiply to c²/(1 + c²) of the
most that is stable, so 1 would waste half of it on the proximal term."""


class Restarted(Node):
    limits = Limits(interval=40, max_steps=200_000, patience=5000, patience_share=0.75)

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        return _Stepper.of(problem, scaling)


class _State(NamedTuple):
    iterate: Iterate
    primal_weight: Array
    k: Array
    total: Array
    restart_error: Array
    last_error: Array


class _Stepper(NamedTuple):
    """The problem is held in the order of update: an exact block, if any, goes first."""

    problem: Packed
    swapped: bool
    metric: Metric
    norms: tuple[Array, ...]
    acceleration: Array
    scaling: Scaling

    @classmethod
    def of(cls, problem: Packed, scaling: Scaling) -> "_Stepper":
        metric, exact = scaling.metric, [A.diagonal() is not None for A in problem.operators]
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
        return cls(problem, swapped, metric, norms, jnp.min(jnp.stack(limits)), scaling)

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        point = point.swapped() if self.swapped else point
        primal_weight = jnp.where(
            step_sizes.primal_weight > 0, step_sizes.primal_weight, self.scaling.primal_weight
        )
        zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(primal_weight, jnp.inf)
        return _State(Iterate.at_rest(point), primal_weight, zero + 1, zero, unknown, unknown)

    def advance(self, state: _State, assessment: Assessment, count: Array) -> _State:
        state = self._maybe_restart(state, assessment)
        primal_weight = state.primal_weight
        metric = self.metric.times(primal_weight / BOLDNESS)
        take_step = eliminating_step if can_skip_velocity(self.problem) else linearized_step

        def step(k: Array, carry: tuple) -> tuple:
            c = self._coefficients(k, primal_weight)
            return take_step(self.problem, carry[0], c, self.norms, carry[1], metric)

        now = self._coefficients(state.k, primal_weight)
        carry = state.iterate, lookahead_products(self.problem, state.iterate, now)
        iterate, _ = jax.lax.fori_loop(state.k, state.k + count, step, carry)
        return state._replace(iterate=iterate, k=state.k + count, total=state.total + count)

    def _coefficients(self, k: Array, primal_weight: Array) -> Coefficients:
        """αβ = w + a(k − 1), with the largest β allowed: O(1/k²) if a > 0, else O(1/k)."""
        k, one = k.astype(primal_weight.dtype), jnp.ones_like(primal_weight)
        w, room = (
            BOLDNESS * divide(one, self.norms[-1], 1),
            BOLDNESS * self.acceleration / primal_weight,
        )
        a = jnp.minimum(room / (1 + jnp.sqrt(1 + room / w)), w)  # (w + a)² − w² = w·room
        beta = w * k + a * (k - 1) * (k - 2) / 2
        return Coefficients((w + a * (k - 1)) / beta, beta, 0 * one, one, one)

    def _maybe_restart(self, state: _State, assessment: Assessment) -> _State:
        error, one = assessment.error, jnp.ones_like(state.k)
        due = (
            (error <= SUFFICIENT * state.restart_error)
            | ((error <= NECESSARY * state.restart_error) & (error > state.last_error))
            | (state.k - 1 >= state.total // LONGEST)
        )
        # A larger primal_weight lowers the primal error at the cost of the dual one.
        lean = jnp.clip(divide(assessment.primal_error, assessment.dual_error, 16), 1 / 16, 16)
        # The errors are those of the grown αβ, so half of its growth is block.
        first, last = (self._coefficients(k, state.primal_weight) for k in (one, state.k))
        change = jnp.cbrt(lean) * jnp.sqrt(last.alpha * last.beta / first.beta)
        primal_weight = self.scaling.bounded(
            state.primal_weight * jnp.where(state.total > 0, change, 1)
        )
        at_rest = Iterate.at_rest(state.iterate.point)
        fresh = _State(at_rest, primal_weight, one, state.total, error, error)
        return select(due, fresh, state._replace(last_error=error))

    def point(self, state: _State) -> Point:
        return state.iterate.point.swapped() if self.swapped else state.iterate.point

    def step_sizes(self, state: _State) -> StepSizes:
        return StepSizes(jnp.zeros_like(state.primal_weight), state.primal_weight)


def _norm(A: Operator, columns: Array, rows: Array, uniform: bool) -> Array:
    """A bound on the norm of the equilibrated operator."""
    if uniform:
        return like(A.norm_bound, rows) * jnp.sqrt(rows / columns)
    if (diagonal := A.diagonal()) is not None:
        return largest(like(diagonal, rows) * jnp.sqrt(rows / columns))
    left, right = jnp.sqrt(rows), jax.lax.rsqrt(columns)
    return spectral_norm_bound(
        lambda x: left * A.apply(right * x),
        lambda u: right * A.apply_adjoint(left * u),
        jnp.zeros_like(columns),
    )
