"""Semismooth Newton with a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.reductions import total, totals
from jaxpd._subproblems.line_search import find_step
from jaxpd._subproblems.objective import Objective

PATIENCE = 3
"""Steps in a row that may gain nothing beyond rounding before the search ends."""


class Minimiser(NamedTuple):
    """Where Newton's method ended: w, each term's K w, and whether it met its tolerance."""

    w: Array
    images: tuple[Array, ...]
    solved: Array
    steps: Array
    assembly: Any


class _Tally(NamedTuple):
    excess: Array
    least_error: Array
    steps: Array
    idle: Array
    damping: Array


class _Search(NamedTuple):
    w: Array
    images: tuple[Array, ...]
    curved: Array
    slopes: tuple[Array, ...]
    gradient: Array
    assembly: Any
    tally: Array


def minimise(
    objective: Objective,
    linear_solver: Any,
    allowance: Callable[[Array, tuple[Array, ...]], Array],
    magnitude: Array,
    max_steps: int | Array,
    assembly: Any,
) -> Minimiser:
    """Minimise from zero.

    Args:
        objective: What is minimised.
        linear_solver: A `Cholesky` or `ConjugateGradients`.
        allowance: The squared gradient norm that is good enough, given w and the terms' slopes.
        magnitude: The size of the objective, below whose rounding a gain does not count.
        max_steps: The most Newton steps to take.
        assembly: What a `Cholesky` updates: an empty one, or that of an earlier search.
    """

    def assess(w: Array, images: tuple[Array, ...], curved: Array) -> tuple[Any, ...]:
        slopes = objective.slopes(images)
        gradient = curved + objective.linear + objective.pull_back(slopes)
        error = total(gradient * (gradient / objective.diagonal))
        return slopes, gradient, error, error - allowance(w, slopes)

    def advance(s: _Search) -> _Search:
        tally = _Tally(*s.tally)
        inverse, assembly = linear_solver.inverse(objective, s.images, s.assembly, tally.damping)
        direction = -inverse(s.gradient)
        broke_down = jnp.isnan(direction.ravel()[:1].sum())
        direction = jnp.where(broke_down, 0, direction)
        moves, bend = objective.images(direction), objective.curve(direction)
        initial, bending = totals([s.gradient * direction, bend * direction])

        def along(t: Array) -> tuple[Array, ...]:
            return tuple(z + t * move for z, move in zip(s.images, moves, strict=True))

        def derivatives(t: Array) -> tuple[Array, Array]:
            first, second = initial + t * bending, bending
            slopes, turns = jax.jvp(objective.slopes, (along(t),), (moves,))
            for new, old, turn, move in zip(slopes, s.slopes, turns, moves, strict=True):
                gain, curvature = totals([(new - old) * move, turn * move])
                first, second = first + gain, second + curvature
            return first, second

        # Under vmap a finished search goes along, and on rounding noise it would use every trial.
        t = find_step(derivatives, initial, unfinished(s))
        w, images, curved = s.w + t * direction, along(t), s.curved + t * bend
        slopes, gradient, error, excess = assess(w, images, curved)
        # A short step has run into a kink, which the next matrix will know of.
        gained = (error < 0.8 * tally.least_error) | (-t * initial > eps(w) * magnitude)
        gained |= (t > 0) & (t < 0.25)
        tally = _Tally(
            excess,
            jnp.minimum(tally.least_error, error),
            tally.steps + 1,
            jnp.where(gained, 0, tally.idle + 1),
            jnp.where(broke_down, 32 * tally.damping, tally.damping),
        )
        return _Search(w, images, curved, slopes, gradient, assembly, jnp.stack(tally))

    def unfinished(s: _Search) -> Array:
        tally = _Tally(*s.tally)
        return (tally.excess > 0) & (tally.idle < PATIENCE) & (tally.steps < limit)

    zeros = jnp.zeros_like(objective.linear)
    limit = jnp.asarray(max_steps, zeros.dtype)
    images = tuple(term.operator._target.zeros(zeros.dtype) for term in objective.terms)
    slopes, gradient, error, excess = assess(zeros, images, zeros)
    tally = jnp.array(_Tally(excess, error, *jnp.array([0, 0, 4], zeros.dtype)))
    start = _Search(zeros, images, zeros, slopes, gradient, assembly, tally)
    end = jax.lax.while_loop(unfinished, advance, start)
    last = _Tally(*end.tally)
    return Minimiser(end.w, end.images, last.excess <= 0, last.steps, end.assembly)
