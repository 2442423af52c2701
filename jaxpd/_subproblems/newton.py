"""Semismooth Newton with a line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, eps, like
from jaxpd._core.reductions import reduced, totals
from jaxpd._linalg.protocol import Analysis
from jaxpd._subproblems.line_search import find_step
from jaxpd._subproblems.objective import Objective

PATIENCE = 3
"""Steps in a row that may gain nothing beyond rounding before the search ends."""
GAIN = 0.8
"""The squared gradient must fall to this share of its least for that to count as a gain."""
SHORT_STEP = 0.25
"""A shorter step has run into a kink, which the next matrix will know of, so it counts too."""
LAST_STEP = 1.5e-8
"""A prox that couples its entries is rounded at the size of the point, not of the change. A line
search would see only that in a step of this relative length, so it is taken whole, as the last."""
REGULARISATION, AFTER_FAILURE = 4, 32
"""The roundings added to the matrix's diagonal, and their growth when a factorisation fails."""


class Minimiser(NamedTuple):
    """The last w, each term's K w and gradient there, and whether the tolerance was met."""

    w: Array
    products: tuple[Array, ...]
    term_gradients: tuple[Array, ...]
    solved: Array
    steps: Array
    workspace: PyTree


class _Tally(NamedTuple):
    goes_on: Array
    solved: Array
    least_error: Array
    steps: Array
    idle: Array
    regularisation: Array


class _Search(NamedTuple):
    w: Array
    products: tuple[Array, ...]
    term_gradients: tuple[Array, ...]
    quadratic_product: Array | None
    gradient: Array
    workspace: PyTree
    tally: _Tally


def minimise(
    objective: Objective,
    analysis: Analysis,
    allowance: Callable[[Array, tuple[Array, ...]], list[Array]],
    rounding: Array,
    max_steps: int,
    workspace: PyTree,
    wanted: Array | bool = True,
) -> Minimiser:
    """Minimise from zero, with at least one step if any is `wanted`.

    Args:
        objective: What is minimised.
        analysis: The linear solver's analysis of the objective's system.
        allowance: From w and the terms' gradients, arrays whose entries sum to the squared norm of
            a gradient that is good enough.
        rounding: That of the objective, below which a gain does not count.
        max_steps: The most Newton steps to take.
        workspace: The linear solver's: a fresh one, or that of an earlier search.
        wanted: Whether to search at all.
    """
    is_coupled = not all(term.entrywise for term in objective.terms)
    negligible = LAST_STEP**2 / eps(rounding) * rounding

    def advance(s: _Search) -> _Search:
        tally = s.tally
        weights = objective.term_hessians(s.products)
        factor = analysis.factor(objective.diagonal, weights, s.workspace, tally.regularisation)
        direction = jnp.where(factor.failed, 0, -factor.solve(s.gradient))
        moves = objective.products(direction)
        bend = objective.diagonal * direction
        if objective.quadratic is not None:
            bend += (turn := objective.quadratic.apply(direction))
        initial, bending = totals([s.gradient * direction, bend * direction])

        def along(t: Array) -> tuple[Array, ...]:
            return tuple(z + t * move for z, move in zip(s.products, moves, strict=True))

        def derivatives(t: Array) -> tuple[Array, Array, Array]:
            gradients, turns = jax.jvp(objective.term_gradients, (along(t),), (moves,))
            parts = zip(gradients, s.term_gradients, turns, moves, strict=True)
            sums, _ = reduced([((new - old) * move, turn * move) for new, old, turn, move in parts])
            gains, curvatures = zip(*sums, strict=True)
            return initial, sum(gains, initial + t * bending), sum(curvatures, bending)

        # Under vmap a finished search goes along, and on rounding noise it would use every trial.
        is_last = is_coupled & (initial < 0) & (-initial < negligible)
        t = jnp.where(is_last, 1, find_step(derivatives, tally.goes_on & ~is_last, initial.dtype))
        products = along(t)
        term_gradients = objective.term_gradients(products)
        w = s.w + t * direction
        gradient = objective.diagonal * w + objective.linear + objective.adjoint_sum(term_gradients)
        quadratic_product = None
        if s.quadratic_product is not None:
            gradient += (quadratic_product := s.quadratic_product + t * turn)
        (error, allowed), _ = reduced(
            (gradient * (gradient / objective.diagonal), allowance(w, term_gradients))
        )
        gained = (error < GAIN * tally.least_error) | (-t * initial > rounding)
        gained |= (t > 0) & (t < SHORT_STEP)
        excess, steps, idle = (
            jnp.where(is_last, 0, error - sum(allowed)),
            tally.steps + 1,
            jnp.where(gained, 0, tally.idle + 1),
        )
        tally = _Tally(
            (excess > 0) & (idle < PATIENCE) & (steps < max_steps),
            excess <= 0,
            jnp.minimum(tally.least_error, error),
            steps,
            idle,
            jnp.where(factor.failed, AFTER_FAILURE * tally.regularisation, tally.regularisation),
        )
        return _Search(
            w, products, term_gradients, quadratic_product, gradient, factor.workspace, tally
        )

    zeros = jnp.zeros_like(objective.linear)
    products = tuple(term.operator.target.zeros(zeros.dtype) for term in objective.terms)
    term_gradients = objective.term_gradients(products)
    gradient = objective.linear + objective.adjoint_sum(term_gradients)
    numbers = (like(number, zeros) for number in (jnp.inf, 0, 0, REGULARISATION))
    tally = _Tally(jnp.asarray(wanted), jnp.asarray(False), *numbers)
    quadratic_product = None if objective.quadratic is None else zeros
    start = _Search(zeros, products, term_gradients, quadratic_product, gradient, workspace, tally)
    end = jax.lax.while_loop(lambda s: s.tally.goes_on, advance, start)
    return Minimiser(
        end.w, end.products, end.term_gradients, end.tally.solved, end.tally.steps, end.workspace
    )
