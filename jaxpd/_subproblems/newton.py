"""Semismooth Newton with a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import dot, eps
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
    trials: Array


class _Search(NamedTuple):
    found: Minimiser
    curved: Array
    slopes: tuple[Array, ...]
    gradient: Array
    least_error: Array
    idle: Array
    damping: Array
    assembly: Any


def minimise(
    objective: Objective,
    linear_solver: Any,
    allowance: Callable[[Array, tuple[Array, ...]], Array],
    magnitude: Array,
    max_steps: int | Array,
) -> Minimiser:
    """Minimise from zero.

    Args:
        objective: What is minimised.
        linear_solver: A `Cholesky` or `ConjugateGradients`.
        allowance: The squared gradient norm that is good enough, given w and the terms' slopes.
        magnitude: The size of the objective, below whose rounding a gain does not count.
        max_steps: The most Newton steps to take.
    """

    def error(gradient: Array) -> Array:
        return dot(gradient, gradient / objective.diagonal)

    def advance(s: _Search) -> _Search:
        images = s.found.images
        inverse, assembly = linear_solver.inverse(objective, images, s.assembly, s.damping)
        direction = -inverse(s.gradient)
        broke_down = ~jnp.isfinite(direction).all()
        direction = jnp.where(broke_down, 0, direction)
        moves, bend = objective.images(direction), objective.curve(direction)
        initial, curvature = dot(s.gradient, direction), dot(bend, direction)

        def along(t: Array) -> tuple[Array, ...]:
            return tuple(z + t * move for z, move in zip(images, moves, strict=True))

        def derivative(t: Array) -> Array:
            triples = zip(objective.slopes(along(t)), s.slopes, moves, strict=True)
            return initial + t * curvature + sum(dot(new - old, move) for new, old, move in triples)

        t, trials = find_step(derivative, initial)
        w, curved, slopes = s.found.w + t * direction, s.curved + t * bend, objective.slopes(along(t))
        gradient = curved + objective.linear + objective.pull_back(slopes)
        gained = (error(gradient) < 0.8 * s.least_error) | (-t * initial > eps(w) * magnitude)
        return _Search(
            Minimiser(w, along(t), error(gradient) <= allowance(w, slopes), s.found.steps + 1, s.found.trials + trials),
            curved,
            slopes,
            gradient,
            jnp.minimum(s.least_error, error(gradient)),
            jnp.where(gained, 0, s.idle + 1),
            jnp.where(broke_down, 32 * s.damping, s.damping),
            assembly,
        )

    zeros, count = jnp.zeros_like(objective.linear), jnp.zeros((), jnp.int32)
    images = tuple(term.operator._target.zeros(zeros.dtype) for term in objective.terms)
    slopes = objective.slopes(images)
    gradient = objective.linear + objective.pull_back(slopes)
    start = _Search(
        Minimiser(zeros, images, error(gradient) <= allowance(zeros, slopes), count, jnp.asarray(0)),
        zeros,
        slopes,
        gradient,
        error(gradient),
        count,
        jnp.asarray(4, zeros.dtype),
        linear_solver.empty(objective),
    )
    return jax.lax.while_loop(
        lambda s: ~s.found.solved & (s.idle < PATIENCE) & (s.found.steps < max_steps), advance, start
    ).found
