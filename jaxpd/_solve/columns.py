"""A working set of columns, for a penalty that leaves most entries at zero.

A round keeps the entries that are not zero, fills the set with those that violate optimality most,
solves on it, and reads all columns once to find the next violators (Johnson and Guestrin, 2015;
Massias, Gramfort and Salmon, 2018).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps, like, matmul, select
from jaxpd._core.node import build
from jaxpd._core.reductions import totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.working_set import Subset, Survey
from jaxpd._solvers.accelerated import ROUNDING, Aim, descend, multiplier_size, point_at
from jaxpd._solvers.protocol import StepSizes
from jaxpd._termination.status import Status
from jaxpd.functions import Structured
from jaxpd.operators import Dense

MARGIN = 0.1
"""The share of `tol` that gradient steps aim for."""
ROUGH_ROUNDS = 2
"""The first sets of a cold start miss many columns, so Newton's method solves them roughly."""
ROUGH, FINE = 0.1, 1e-4
"""How far a round lowers the residual: while violators are left out, and once they all fit."""
ROOM = 1.15
"""A set has at least this many times the entries that are not zero."""
OVERHEAD, GATHER = 0.05, 20
"""For the budget: an iteration's cost besides its products, and a round's in iterations."""
VIOLATING = 1.5
"""A score above this marks an entry that is not zero, or should not be."""
LOOKAHEAD = 2.0
"""Spare places go to the entries that would violate most if their gradient grew this much."""


class _Violations(NamedTuple):
    """A point as all columns see it.

    Attributes:
        gradient: Mᵀλ.
        scores: A rank for each entry: those in use, then violators, then those nearest to it.
        support: How many entries are not zero.
        violators: How many of the others should not be.
        residual: The dual residual, as a root mean square in the equilibrated metric.
        rounding: How much of that may be the rounding of x.
    """

    gradient: Array
    scores: Array
    support: Array
    violators: Array
    residual: Array
    rounding: Array


class _Descents(NamedTuple):
    """`point` and `gradient` are from the last survey, and `x` from the descent after it.

    Attributes:
        target: The dual residual that the next descent aims for.
        budget: How many more iterations there may be, counted at the largest size.
    """

    point: Point
    gradient: Array
    x: Array
    curvature: Array
    target: Array
    budget: Array


class SmoothColumns(Subset):
    """Under a smooth loss, for `GradientSteps`. A round counts as one step."""

    noun, max_rounds = "columns", 20

    def start(self, point: Point) -> _Descents:
        x, budget = point.positions[0], like(self.settings.solver.limits.max_steps, self.tol)
        return _Descents(point, 0 * x, x, self.scaling.primal_weight, 0 * budget, budget)

    def survey(self, state: _Descents) -> Survey:
        point, sizes = (
            point_at(self.problem, state.x),
            jnp.asarray(self.settings.sizes, state.x.dtype),
        )
        found = _violations(self.problem, self.scaling, point, state.curvature)
        wanted = ROOM * found.support + jnp.minimum(found.violators, found.support)
        level = jnp.sum(wanted > sizes[:-1], dtype=jnp.int32)
        fits = found.support + found.violators <= sizes[level]
        is_full = ~fits & (ROOM * found.support > sizes[level])

        aim = Aim.of(self.problem, self.scaling.metric.blocks[0], self.tol, MARGIN)
        enough = jnp.maximum(
            aim.at(multiplier_size(point.multiplier, self.scaling)), found.rounding
        )
        target = jnp.maximum(enough / 2, jnp.where(fits, FINE, ROUGH) * found.residual)
        goes_on = (found.residual > enough) & (state.budget > 0) & ~is_full
        state = state._replace(point=point, gradient=found.gradient, target=target)
        return Survey(state, found.scores, level, goes_on)

    def solve_on(self, chosen: Array, state: _Descents, most: Array) -> tuple[_Descents, Array]:
        """Only the change from the surveyed point goes through the set's columns, so float32 will
        do for them: it halves the traffic, and the next round refines what it rounds away."""
        (penalty, loss), M = self.problem.functions, self.problem.operators[0]
        ((x, y), multiplier), metric = state.point, self.scaling.metric.blocks[0]
        weights, origin, gradient = metric[chosen], x[chosen], state.gradient[chosen]
        root, target = jnp.sqrt(weights), state.target * (x.size / len(chosen)) ** 0.5
        columns = (M.to_dense(x.dtype).T[chosen] / root[:, None]).astype(jnp.float32)

        def gradient_at(z: Array) -> tuple[Array, Array]:
            rise = matmul(((z - origin) * root).astype(jnp.float32), columns).astype(x.dtype)
            change = (loss.gradient_on_domain(y + rise) - multiplier).astype(jnp.float32)
            return gradient + root * matmul(columns, change).astype(x.dtype), target

        cost = len(chosen) / self.settings.sizes[-1] + OVERHEAD
        prox, limit = _restricted_prox(penalty, chosen, metric, x), state.budget / cost
        descent = descend(
            gradient_at, prox, weights, origin, state.curvature, limit.astype(jnp.int32)
        )
        left = state.budget - cost * (like(descent.iterations, x) + GATHER)
        return state._replace(
            x=x.at[chosen].set(descent.x),
            curvature=descent.curvature,
            budget=jnp.where(descent.settled, left, 0),
        ), jnp.int32(1)


class _Solves(NamedTuple):
    """The last round's result.

    Attributes:
        left_out: Which columns it did not have.
        rough_rounds: How many rough rounds are still to come.
        failed: Whether it should have converged and did not, or filled the set.
    """

    point: Point
    step_sizes: StepSizes
    left_out: Array
    rough_rounds: Array
    converged: Array
    failed: Array


class KinkedColumns(Subset):
    """Under a loss that has no gradient to follow, for Newton's method."""

    noun, max_rounds = "columns", 10

    def start(self, point: Point) -> _Solves:
        cold, no = ~jnp.any(point.multiplier != 0), jnp.asarray(False)
        warm = StepSizes.warm(self.scaling.primal_weight)
        step_sizes = select(cold, StepSizes.unknown(self.tol), warm)
        everything, rough = jnp.ones(point.positions[0].shape, bool), jnp.int32(ROUGH_ROUNDS)
        return _Solves(point, step_sizes, everything, jnp.where(cold, rough, 0), no, no)

    def survey(self, state: _Solves) -> Survey:
        # Before a cold start's first round, the loss's slopes at zero stand for the multiplier.
        slopes = self.problem.functions[1].gradient_on_domain(self.problem.b)
        multiplier = jnp.where(state.rough_rounds == ROUGH_ROUNDS, slopes, state.point.multiplier)
        point = state.point._replace(multiplier=multiplier)
        scores = _violations(self.problem, self.scaling, point, self.scaling.primal_weight).scores
        settled = state.converged & ~jnp.any(state.left_out & (scores > VIOLATING))
        return Survey(state, scores, 0, ~(settled | state.failed))

    def solve_on(self, chosen: Array, state: _Solves, most: Array) -> tuple[_Solves, Array]:
        ((penalty, loss), (M, minus), b), ((x, y), multiplier) = self.problem, state.point
        columns = build(Dense, M=M.to_dense(x.dtype)[:, chosen])
        small = Packed((restricted(penalty, chosen, x.size), loss), (columns, minus), b)
        start, roughly = (
            (Point((x[chosen], y), multiplier), state.step_sizes),
            state.rough_rounds > 0,
        )
        outcome = self.solved(small, find_scaling(small), start, roughly, most)
        (part, y), multiplier = outcome.best.point
        converged = outcome.status == Status.CONVERGED.value
        return _Solves(
            Point((jnp.zeros_like(x).at[chosen].set(part), y), multiplier),
            outcome.step_sizes,
            jnp.ones(x.shape, bool).at[chosen].set(False),
            state.rough_rounds - 1,
            converged,
            ~(converged | roughly) | (jnp.count_nonzero(part) > int(len(chosen) / ROOM)),
        ), outcome.steps


def restricted(penalty: Structured, chosen: Numeric, entries: int) -> Structured:
    """The function with each of its parameters for all entries cut to the chosen ones."""
    return jax.tree.map(
        lambda leaf: leaf[chosen] if jnp.shape(leaf) == (entries,) else leaf, penalty
    )


def _violations(problem: Packed, scaling: Scaling, point: Point, curvature: Array) -> _Violations:
    """By how far a prox-gradient step of size 1/curvature would move each entry."""
    penalty, weights, x = problem.functions[0], scaling.metric.blocks[0], point.positions[0]
    gradient, size = problem.operators[0].apply_adjoint(point.multiplier), 1 / (curvature * weights)

    def violation(factor: float) -> Array:
        moved = penalty.prox_in_metric(x - factor * size * gradient, size) - x
        return jnp.abs(moved) * curvature * jnp.sqrt(weights)

    now, soon, used = violation(1), violation(LOOKAHEAD), x != 0
    squares, mass, support, violators, worst, worst_soon = totals(
        [now**2, weights * x**2, like(used, x), like(~used & (now > 0), x)], [now, soon]
    )
    ranks = jnp.where(now > 0, 2 + divide(now, worst), divide(soon, worst_soon))
    scores = penalty.shared_steps(jnp.where(used, 4, ranks + eps(x)))  # a group enters as a whole
    rounding = 2 * ROUNDING * eps(x) * curvature * jnp.sqrt(mass / x.size)
    return _Violations(gradient, scores, support, violators, jnp.sqrt(squares / x.size), rounding)


def _restricted_prox(
    penalty: Structured, chosen: Array, weights: Array, x: Array
) -> Callable[[Array, Array], Array]:
    """The prox in the chosen entries, with the others held."""
    if (pieces := penalty.pieces(x)) is not None:
        return jax.tree.map(lambda part: part[chosen] if jnp.ndim(part) else part, pieces).prox

    def prox(v: Array, step: Array) -> Array:
        steps = step[0] * weights[chosen[0]] / weights
        return penalty.prox_in_metric(x.at[chosen].set(v), steps)[chosen]

    return prox
