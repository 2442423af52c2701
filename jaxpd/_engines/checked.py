"""The loop of a shortcut whose steps are cheap: rounds of them, and the judge in between.

A batch runs in lockstep, so it stops once the engine would finish the open members for less.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, like, select
from jaxpd._core.loops import share_of_members, when
from jaxpd._engines.shortcut import Attempt
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.optimality import assess

WAITING = 0.25
"""The batch stops when the engine would finish the rest for this share of the work so far."""
PROGRESS, PATIENCE = 0.7, 6
"""A member gives up if its error has not fallen to this share in so many checks, and as many again
as it had before."""
GRACE = 0.4
"""The share of its budget after which a member has to keep pace with `tol`."""


class _Search(NamedTuple):
    """`point` stays once the member has passed. `milestone` is the last progress and its check."""

    state: Any
    point: Point
    imbalance: Array
    milestone: tuple[Array, Array]
    is_open: Array
    moved: Array
    checks: Array


def until_passed(
    problem: Packed,
    scaling: Scaling,
    start: Point,
    tol: Array,
    wanted: Array,
    state: Any,
    advance: Callable[[Any, Array], tuple[Any, Point]],
    finish: int,
) -> Attempt:
    """The attempt counts as one step, or as none from a start that passes.

    `state` is that of the steps at `start`. From a state, and the dual error over the primal one,
    `advance` gives the next and its point. The engine's solve is worth `finish` calls of it.
    """

    def goes_on(s: _Search) -> Array:
        rest = share_of_members(s.is_open) * finish
        return (rest > WAITING * like(s.checks, rest)) & (s.checks <= finish)

    def advance_and_check(s: _Search) -> _Search:
        def advanced(pair: tuple[Any, Point]) -> tuple[Any, Point]:
            state, point = advance(pair[0], s.imbalance)
            return state, select(s.is_open, point, pair[1])

        state, point = when(s.checks > 0, advanced, (s.state, s.point))
        now = assess(problem, scaling, point, tol, conditioning=True)
        # The errors of the start say nothing about the steps.
        imbalance = jnp.where(s.checks > 0, divide(now.dual_error, now.primal_error, 1), 1)
        error = jnp.maximum(now.error, now.hidden)
        progress = select(~(error > PROGRESS * s.milestone[0]), (error, s.checks), s.milestone)
        progress = select(s.checks > 0, progress, s.milestone)
        gives_up = (s.checks > PATIENCE + 2 * progress[1]) | jnp.isnan(progress[0])
        # At a steady linear rate, the share of the digits won would match that of the budget spent.
        due = like(s.checks - 1, tol) / max(finish, 1)
        gives_up |= (due > GRACE) & (now.error > tol**due)
        is_open = s.is_open & ~now.is_within(tol) & ~gives_up
        return _Search(state, point, imbalance, progress, is_open, s.moved | is_open, s.checks + 1)

    zero, no = jnp.int32(0), jnp.asarray(False)
    begin = _Search(state, start, like(1, tol), (like(jnp.inf, tol), zero), wanted, no, zero)
    end = jax.lax.while_loop(goes_on, advance_and_check, begin)
    return Attempt(end.point, end.moved.astype(jnp.int32))
