"""Semismooth Newton with a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, eps
from jaxpd._core.reductions import total, totals
from jaxpd._linalg.protocol import Analysis
from jaxpd._subproblems.line_search import find_step
from jaxpd._subproblems.objective import Objective

PATIENCE = 3
"""Steps in a row that may gain nothing beyond rounding before the search ends."""


class Minimiser(NamedTuple):
    """Where Newton's method ended: w, each term's K w, and whether it met its tolerance."""

    w: Array
    products: tuple[Array, ...]
    solved: Array
    steps: Array
    workspace: PyTree


class _Tally(NamedTuple):
    excess: Array
    least_error: Array
    steps: Array
    idle: Array
    regularisation: Array


class _Search(NamedTuple):
    w: Array
    products: tuple[Array, ...]
    curved: Array
    gradients: tuple[Array, ...]
    gradient: Array
    workspace: PyTree
    tally: Array


def minimise(
    objective: Objective,
    analysis: Analysis,
    allowance: Callable[[Array, tuple[Array, ...]], Array],
    magnitude: Array,
    max_steps: int | Array,
    workspace: PyTree,
) -> Minimiser:
    """Minimise from zero.

    Args:
        objective: What is minimised.
        analysis: The linear solver's analysis of the objective's system.
        allowance: The squared gradient norm that is good enough, given w and the terms' gradients.
        magnitude: The size of the objective, below whose rounding a gain does not count.
        max_steps: The most Newton steps to take.
        workspace: The linear solver's: a fresh one, or that of an earlier search.
    """

    def assess(w: Array, products: tuple[Array, ...], curved: Array) -> tuple[Any, ...]:
        gradients = objective.term_gradients(products)
        gradient = curved + objective.linear + objective.adjoint_sum(gradients)
        error = total(gradient * (gradient / objective.diagonal))
        return gradients, gradient, error, error - allowance(w, gradients)

    def advance(s: _Search) -> _Search:
        tally = _Tally(*s.tally)
        weights = objective.term_hessians(s.products)
        factor = analysis.factor(objective.diagonal, weights, s.workspace, tally.regularisation)
        direction = jnp.where(factor.failed, 0, -factor.solve(s.gradient))
        moves, bend = objective.products(direction), objective.quadratic_product(direction)
        initial, bending = totals([s.gradient * direction, bend * direction])

        def along(t: Array) -> tuple[Array, ...]:
            return tuple(z + t * move for z, move in zip(s.products, moves, strict=True))

        def derivatives(t: Array) -> tuple[Array, Array]:
            first, second = initial + t * bending, bending
            gradients, turns = jax.jvp(objective.term_gradients, (along(t),), (moves,))
            for new, old, turn, move in zip(gradients, s.gradients, turns, moves, strict=True):
                gain, curvature = totals([(new - old) * move, turn * move])
                first, second = first + gain, second + curvature
            return first, second

        # Under vmap a finished search goes along, and on rounding noise it would use every trial.
        t = find_step(derivatives, initial, unfinished(s))
        w, products, curved = s.w + t * direction, along(t), s.curved + t * bend
        gradients, gradient, error, excess = assess(w, products, curved)
        # A short step has run into a kink, which the next matrix will know of.
        gained = (error < 0.8 * tally.least_error) | (-t * initial > eps(w) * magnitude)
        gained |= (t > 0) & (t < 0.25)
        tally = _Tally(
            excess,
            jnp.minimum(tally.least_error, error),
            tally.steps + 1,
            jnp.where(gained, 0, tally.idle + 1),
            jnp.where(factor.failed, 32 * tally.regularisation, tally.regularisation),
        )
        return _Search(w, products, curved, gradients, gradient, factor.workspace, jnp.stack(tally))

    def unfinished(s: _Search) -> Array:
        tally = _Tally(*s.tally)
        return (tally.excess > 0) & (tally.idle < PATIENCE) & (tally.steps < limit)

    zeros = jnp.zeros_like(objective.linear)
    limit = jnp.asarray(max_steps, zeros.dtype)
    products = tuple(term.operator.target.zeros(zeros.dtype) for term in objective.terms)
    gradients, gradient, error, excess = assess(zeros, products, zeros)
    tally = jnp.array(_Tally(excess, error, *jnp.array([0, 0, 4], zeros.dtype)))
    start = _Search(zeros, products, zeros, gradients, gradient, workspace, tally)
    end = jax.lax.while_loop(unfinished, advance, start)
    last = _Tally(*end.tally)
    return Minimiser(end.w, end.products, last.excess <= 0, last.steps, end.workspace)
