"""When rounds of splitting steps restart, and how the primal weight ω then changes.

The rules are PDLP's (Applegate and others, 2021). An epoch is the rounds since the last restart,
and its anchor the iterate there. Every choice is discrete, so the iterates have exact derivatives
with the choices held.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._packed import Packed, Point
from jaxpd._termination.certificates import is_solvable

SUFFICIENT, NECESSARY, DISTURBED, LONGEST = 0.2, 0.8, 4.0, 0.2
"""Restart when the fixed-point residual is below the first share of the epoch's first; or below the
second and rising; or above the third, which shows that the problem was changed; or when the epoch
holds the last share of all rounds."""
SMOOTHING, LARGEST_CHANGE = 0.6, 16.0
"""At a restart ω goes this share of the way, in logarithms, to an aim within this factor of it."""
HALVING = 4.0
"""If the problem may be unbounded, the least ω halves in this many rounds. Otherwise ω and x would
drive each other past all precision before a feasible point is seen."""
ROUNDING = 30
"""A move of fewer than this many units in the last place says nothing about ω."""
WEIGHT_GRID = 8
"""The values in an octave that the aim for ω can take."""


class Control(NamedTuple):
    """The numbers that are adapted.

    Attributes:
        weight: The primal weight ω.
        aim: Acceleration takes ω no further than this. Zero before the first restart.
        rounds: How many rounds have begun.
        epoch: How many of them since the last restart.
        first_move: The fixed-point residual after the epoch's first round.
        last_move: The same after the round before this one.
    """

    weight: Array
    aim: Array
    rounds: Array
    epoch: Array
    first_move: Array
    last_move: Array

    @classmethod
    def first(cls, weight: Array) -> "Control":
        return cls(weight, *[jnp.zeros_like(weight)] * 5)


class Progress(NamedTuple):
    """The iterate, what the metric keeps of the last round, and the anchor."""

    iterate: Any
    origin: Any
    anchor: Any
    control: Control


class Moves(NamedTuple):
    """Squared lengths in the metric, which weighs the primal side by ω and the dual by 1/ω.

    Attributes:
        residual: That of the fixed-point residual.
        primal: That of the primal side's move since the anchor.
        dual: The same for the dual side.
        size: That of the iterate.
        bias: A factor on the ω that these moves suggest.
        pull: The share of the way to the anchor that the iterate goes, unless it restarts.
    """

    residual: Array
    primal: Array
    dual: Array
    size: Array
    bias: Array | float = 1.0
    pull: Array | float = 0.0


class Rounds(Protocol):
    """Splitting steps in one metric, on one problem."""

    @property
    def problem(self) -> Packed: ...

    @property
    def primal_weight(self) -> Array:
        """The ω that the data suggest."""

    def start(self, point: Point, weight: Array) -> Progress:
        """With the ω of an earlier solve, or zero for a cold start."""

    def moves(self, progress: Progress) -> Moves: ...

    def begun(self, progress: Progress, control: Control, restart: Array, pull: Array) -> Progress:
        """Ready for a round under the new control."""

    def stepped(self, progress: Progress, length: Array) -> Progress: ...

    def point(self, progress: Progress, start: Point) -> Point: ...


def on_grid(values: Array, per_octave: int) -> Array:
    """The nearest values of a geometric grid, which holds still while the data change a little."""
    return jnp.exp2(jnp.round(jnp.log2(values) * per_octave) / per_octave)


def begin_round(rounds: Rounds, progress: Progress, imbalance: Array | None = None) -> Progress:
    """Judge the last round, and restart if that is due.

    `imbalance` is the primal error over the dual one if they were measured, else None or negative.
    """
    c, moves = (
        jax.lax.stop_gradient(progress.control),
        rounds.moves(jax.lax.stop_gradient(progress)),
    )
    move = jnp.sqrt(moves.residual)
    first_move = jnp.where(c.epoch == 1, move, c.first_move)
    restart = (
        (move < SUFFICIENT * first_move)
        | ((move < NECESSARY * first_move) & (move > c.last_move))
        | (move > DISTURBED * first_move)
        | (c.epoch >= LONGEST * c.rounds)
    )
    change, update = _weight_change(moves, imbalance), restart & (c.rounds > 0)
    control = Control(
        jnp.where(update, jnp.clip(c.weight * change**SMOOTHING, *_range(rounds, c)), c.weight),
        jnp.where(update, c.weight * change, c.aim),
        c.rounds + 1,
        jnp.where(restart, 1, c.epoch + 1),
        first_move,
        move,
    )
    return rounds.begun(progress, control, restart, jnp.where(restart, 0, moves.pull))


def above_rounding(squares: Array, size: Array) -> Array:
    """Whether a move of this squared length is more than the rounding of such an iterate."""
    return squares > (ROUNDING * eps(size)) ** 2 * size


def _weight_change(moves: Moves, imbalance: Array | None) -> Array:
    """ω is right when both sides have come equally far."""
    noise, limits = (
        (ROUNDING * eps(moves.size)) ** 2 * moves.size,
        (1 / LARGEST_CHANGE, LARGEST_CHANGE),
    )
    ratio = divide(jnp.maximum(moves.dual, noise), jnp.maximum(moves.primal, noise), 1)
    change = jnp.clip(jnp.sqrt(ratio), *limits)
    if imbalance is not None:
        # A larger ω lowers the primal error at the cost of the dual one. The moves alone overshoot.
        by_errors = jnp.cbrt(jnp.clip(imbalance, *limits))
        change = jnp.where(imbalance < 0, change, jnp.sqrt(change) * by_errors)
    return on_grid(change * moves.bias, WEIGHT_GRID)


def _range(rounds: Rounds, c: Control) -> tuple[Array, Array]:
    typical = rounds.primal_weight
    least = typical * eps(typical)
    if not is_solvable(rounds.problem):
        least = jnp.maximum(least, jnp.minimum(c.weight, typical * jnp.exp2(-c.rounds / HALVING)))
    return least, typical / eps(typical)
