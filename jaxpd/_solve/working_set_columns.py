"""A working set of columns, for a penalty that leaves most entries at zero.

A round keeps the entries that are not zero, fills the set with those that violate optimality most,
solves on it, and reads all columns once to find the next violators (Johnson and Guestrin, 2015;
Massias, Gramfort and Salmon, 2018).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, like, matmul
from jaxpd._core.node import Node, static
from jaxpd._core.reductions import highest, totals
from jaxpd._engines.accelerated import (
    ROUNDING,
    Aim,
    Descent,
    descend,
    multiplier_size,
    point_at,
)
from jaxpd._engines.shortcut import Attempt
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd.functions import Structured

MAX_ROUNDS = 20
MARGIN = 0.1
"""The share of `tol` to aim for."""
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


class Survey(NamedTuple):
    """A point as all columns see it.

    Attributes:
        gradient: Mᵀλ.
        scores: A rank for each entry: those in use, then violators, then those nearest to it.
        support: How many entries are not zero.
        violators: How many of the others should not be.
        residual: The dual residual, as a root mean square in the equilibrated metric.
        rounding: How much of that may be the rounding of x.
    """

    point: Point
    gradient: Array
    scores: Array
    support: Array
    violators: Array
    residual: Array
    rounding: Array


class _Rounds(NamedTuple):
    point: Point
    x: Array
    curvature: Array
    rounds: Array
    budget: Array
    goes_on: Array


class ColumnSet(Node):
    """Accelerated gradient steps on a few columns of a dense matrix, for a smooth loss.

    Attributes:
        sizes: The sizes that the set can take, rising. Each is compiled.
        budget: The most iterations at the largest size, over all rounds.
    """

    sizes: tuple[int, ...] = static()
    budget: int = static()

    factorises = False

    @property
    def description(self) -> str:
        return f"accelerated gradient steps on a working set of up to {self.sizes[-1]:,} columns"

    def prepare(self, problem: Packed, scaling: Scaling) -> None:
        return None

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: None,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        x, sizes = start.positions[0], jnp.asarray(self.sizes, tol.dtype)
        aim = Aim.of(problem, scaling.metric.blocks[0], tol, MARGIN)

        def survey_and_solve(s: _Rounds) -> _Rounds:
            survey = survey_columns(problem, scaling, point_at(problem, s.x), s.curvature)
            support, violators = survey.support, survey.violators
            wanted = ROOM * support + jnp.minimum(violators, support)
            level = jnp.sum(wanted > sizes[:-1], dtype=jnp.int32)
            fits = support + violators <= sizes[level]
            full = ~fits & (ROOM * support > sizes[level])
            enough = aim.at(multiplier_size(survey.point.multiplier, scaling))
            enough = jnp.maximum(enough, survey.rounding)
            spent = (s.rounds >= jnp.minimum(max_steps, MAX_ROUNDS)) | (s.budget <= 0)
            goes_on = (survey.residual > enough) & ~(spent | full)

            target = jnp.maximum(enough / 2, jnp.where(fits, FINE, ROUGH) * survey.residual)
            cost = sizes[level] / self.sizes[-1] + OVERHEAD
            limit = (s.budget / cost).astype(jnp.int32)
            arguments = problem, scaling, survey, s.curvature, target, limit
            idle = Descent(s.x, s.curvature, jnp.int32(0), jnp.asarray(True))
            descent = jax.lax.switch(
                jnp.where(goes_on, level + 1, 0),
                [lambda: idle, *(partial(_solve_on, k, *arguments) for k in self.sizes)],
            )
            left = s.budget - cost * (like(descent.iterations, tol) + GATHER)
            rounds, left = s.rounds + goes_on.astype(jnp.int32), jnp.where(descent.settled, left, 0)
            return _Rounds(survey.point, descent.x, descent.curvature, rounds, left, goes_on)

        budget = like(self.budget, x)
        begin = _Rounds(start, x, scaling.primal_weight, jnp.int32(0), budget, jnp.asarray(True))
        end = jax.lax.while_loop(lambda s: s.goes_on, survey_and_solve, begin)
        return Attempt(end.point, end.rounds)


def survey_columns(problem: Packed, scaling: Scaling, point: Point, curvature: Array) -> Survey:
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
    return Survey(point, gradient, scores, support, violators, jnp.sqrt(squares / x.size), rounding)


def _solve_on(
    size: int,
    problem: Packed,
    scaling: Scaling,
    survey: Survey,
    curvature: Array,
    target: Array,
    budget: Array,
) -> Descent:
    """Only the change from the surveyed point goes through the set's columns, so float32 will do
    for them: it halves the traffic, and the next round refines what it rounds away."""
    (penalty, loss), M = problem.functions, problem.operators[0]
    (x, y), multiplier = survey.point
    chosen = highest(survey.scores, size)
    weights, origin = scaling.metric.blocks[0][chosen], x[chosen]
    root = jnp.sqrt(weights)
    columns = (M.to_dense(x.dtype).T[chosen] / root[:, None]).astype(jnp.float32)
    gradient, target = survey.gradient[chosen], target * (x.size / size) ** 0.5

    def gradient_at(z: Array) -> tuple[Array, Array]:
        rise = matmul(((z - origin) * root).astype(jnp.float32), columns).astype(x.dtype)
        change = (loss.gradient_on_domain(y + rise) - multiplier).astype(jnp.float32)
        return gradient + root * matmul(columns, change).astype(x.dtype), target

    prox = _restricted_prox(penalty, chosen, scaling.metric.blocks[0], x)
    descent = descend(gradient_at, prox, weights, origin, curvature, budget)
    return descent._replace(x=x.at[chosen].set(descent.x))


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
