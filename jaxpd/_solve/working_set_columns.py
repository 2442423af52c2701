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
from jaxpd._core.reductions import peak, totals
from jaxpd._engines.accelerated import (
    ROUNDING,
    Aim,
    Descent,
    descend,
    loss_gradient,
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
LOOKAHEAD = 2.0
"""Spare places go to the entries that would violate most if their gradient grew this much."""


class _Survey(NamedTuple):
    """A point as all columns see it. `scores` rank the entries for the next set."""

    point: Point
    gradient: Array
    scores: Array
    support: Array
    violators: Array
    residual: Array
    target: Array


class _Rounds(NamedTuple):
    survey: _Survey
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
        sizes, most = jnp.asarray(self.sizes, jnp.int32), jnp.minimum(max_steps, MAX_ROUNDS)
        aim = Aim.of(
            problem.functions[0], scaling.metric.blocks[0], start.positions[0], tol, MARGIN
        )

        def survey_and_solve(s: _Rounds) -> _Rounds:
            survey = _survey(problem, scaling, s.x, s.curvature, aim)
            support, violators = like(survey.support, tol), like(survey.violators, tol)
            wanted = ROOM * support + jnp.minimum(violators, support)
            level = jnp.sum(wanted > sizes[:-1].astype(tol.dtype), dtype=jnp.int32)
            size = sizes[level]
            fits = survey.support + survey.violators <= size
            full = ~fits & (ROOM * support > like(size, tol))
            goes_on = (survey.residual > survey.target) & (s.rounds < most) & (s.budget > 0) & ~full
            target = jnp.maximum(survey.target / 2, jnp.where(fits, FINE, ROUGH) * survey.residual)
            cost = like(size, tol) / self.sizes[-1] + OVERHEAD
            idle = Descent(s.x, s.curvature, jnp.int32(0), jnp.asarray(True))
            arguments = (
                problem,
                scaling,
                survey,
                s.curvature,
                target,
                (s.budget / cost).astype(jnp.int32),
            )
            descent = jax.lax.switch(
                jnp.where(goes_on, level + 1, 0),
                [lambda: idle, *(partial(_solve_on, k, *arguments) for k in self.sizes)],
            )
            left = s.budget - cost * (like(descent.iterations, tol) + GATHER)
            rounds = s.rounds + goes_on.astype(jnp.int32)
            budget = jnp.where(descent.settled, left, 0)
            return _Rounds(survey, descent.x, descent.curvature, rounds, budget, goes_on)

        x, zero = start.positions[0], jnp.int32(0)
        blank = _Survey(start, x, jnp.zeros(x.shape, jnp.float32), zero, zero, tol, tol)
        begin = _Rounds(
            blank, x, scaling.primal_weight, zero, like(self.budget, x), jnp.bool_(True)
        )
        end = jax.lax.while_loop(lambda s: s.goes_on, survey_and_solve, begin)
        return Attempt(end.survey.point, end.rounds)


def _survey(problem: Packed, scaling: Scaling, x: Array, curvature: Array, aim: Aim) -> _Survey:
    penalty, weights = problem.functions[0], scaling.metric.blocks[0]
    point = point_at(problem, x)
    gradient, size = problem.operators[0].apply_adjoint(point.multiplier), 1 / (curvature * weights)

    def violation(factor: float) -> Array:
        moved = penalty.prox_in_metric(x - factor * size * gradient, size) - x
        return jnp.abs(moved) * curvature * jnp.sqrt(weights)

    now, soon, used = violation(1), violation(LOOKAHEAD), x != 0
    squares, mass, support, violators = totals(
        [now**2, weights * x**2, like(used, x), like(~used & (now > 0), x)]
    )
    ranks = jnp.where(now > 0, 1 + divide(now, peak(now)), divide(soon, peak(soon)))
    # A group enters as a whole. Sorting is several times quicker in float32.
    scores = penalty.shared_steps(jnp.where(used, 3, ranks + eps(x))).astype(jnp.float32)
    rounding = 2 * ROUNDING * eps(x) * curvature * jnp.sqrt(mass / x.size)
    target = jnp.maximum(aim.at(multiplier_size(point.multiplier, scaling)), rounding)
    counts = support.astype(jnp.int32), violators.astype(jnp.int32)
    return _Survey(point, gradient, scores, *counts, jnp.sqrt(squares / x.size), target)


def _solve_on(
    size: int,
    problem: Packed,
    scaling: Scaling,
    survey: _Survey,
    curvature: Array,
    target: Array,
    budget: Array,
) -> Descent:
    """Only the change from the surveyed point goes through the set's columns, so float32 will do
    for them: it halves the traffic, and the next round refines what it rounds away."""
    (penalty, loss), M = problem.functions, problem.operators[0]
    (x, y), multiplier = survey.point
    chosen = jax.lax.top_k(survey.scores, size)[1]
    weights, origin = scaling.metric.blocks[0][chosen], x[chosen]
    root = jnp.sqrt(weights)
    columns = (M.to_dense(x.dtype).T[chosen] / root[:, None]).astype(jnp.float32)
    gradient, target = survey.gradient[chosen], target * (x.size / size) ** 0.5

    def gradient_at(z: Array) -> tuple[Array, Array]:
        rise = matmul(((z - origin) * root).astype(jnp.float32), columns).astype(x.dtype)
        change = (loss_gradient(loss, y + rise) - multiplier).astype(jnp.float32)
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
