"""What is adapted between rounds of first-order steps: the anchor, restarts and the primal weight.

A round is a few relaxed steps, which is a nonexpansive map. Where the iterates drift, as they do
wherever there is curvature, it is best repeated as it is. Where they circle, as in a linear
program, each round is drawn back to the last restart by Halpern's rule (Lu and Yang, 2024). Doing
that once a round keeps the anchor out of the steps' memory traffic. The rules for restarts and for
the primal weight are PDLP's (Applegate and others, 2021).

Every choice is discrete, so the iterates have exact derivatives with the choices held.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, select
from jaxpd._core.reductions import totals
from jaxpd._engines.pdhg import Banded, Constants, Saddle
from jaxpd._problem import Point
from jaxpd._termination.certificates import is_solvable

Z = TypeVar("Z", Point, Banded)

ROUND = 10
"""Steps in a round. With twice as many, linear programs take twice the steps."""
RELAXATION = 1.75
"""How far a step goes. Nearer to 2, a full reflection, fast oscillations outlive the round."""
SUFFICIENT, NECESSARY, DISTURBED, LONGEST = 0.2, 0.8, 4.0, 0.2
"""Restart when a round moves by less than the first share of the epoch's first, or by less than
the second and more than the round before, or by more than the third, which shows that the problem
was changed; or when the epoch holds the last share of all rounds."""
STRAIGHT = 0.9
"""The cosine between a round's move and the epoch's from which the iterates count as drifting."""
SMOOTHING, LARGEST_CHANGE = 0.6, 16.0
"""At a restart ω goes this share of the way, in logarithms, to an aim within this factor of it."""
HALVING = 4.0
"""If the problem may be unbounded, the least ω halves in this many rounds. Otherwise ω and x would
drive each other past all precision before a feasible point is seen."""
ACCELERATION = 0.5
"""The share of a modulus by which 1/τ or 1/σ grows in a step (Chambolle and Pock, 2011)."""
HEAD_START = 2.0
"""With no modulus, the aim for ω is 1 + this / rounds times the ratio of the moves. The objective
feels the primal residual first, and the early moves understate how far λ has to go."""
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
        first_move: How far the epoch's first round moved.
        last_move: How far the round before this one did.
    """

    weight: Array
    aim: Array
    rounds: Array
    epoch: Array
    first_move: Array
    last_move: Array


class Progress(NamedTuple):
    """Where the next step, this round and this epoch start."""

    iterate: Point
    origin: Point
    anchor: Point
    control: Control

    @classmethod
    def at(cls, z: Point, weight: Array) -> "Progress":
        return cls(z, z, z, Control(weight, *[jnp.zeros_like(weight)] * 5))


def on_grid(values: Array, per_octave: int) -> Array:
    """The nearest values of a geometric grid, which holds still while the data change a little."""
    return jnp.exp2(jnp.round(jnp.log2(values) * per_octave) / per_octave)


def relaxed(z: Z, new: Z, ends_round: Array) -> Z:
    """Where the next step starts. A round ends on the proxes' own results."""
    beyond = jnp.where(ends_round, 0, RELAXATION - 1).astype(z.positions[0].dtype)
    return jax.tree.map(lambda old, new: new + beyond * (new - old), z, new)


def accelerated(constants: Constants, weight: Array, aim: Array) -> Array:
    """ω for the next step: a strongly convex side takes ever shorter steps, the other longer."""
    grown = weight + ACCELERATION * constants.primal_modulus
    grown /= 1 + ACCELERATION * constants.dual_modulus * weight
    # Without a limit the rate would stay O(1/k²) where a constant ω gives a linear one.
    limited = jnp.clip(grown, jnp.minimum(weight, aim), jnp.maximum(weight, aim))
    return jnp.where(aim > 0, limited, grown)


def begin_round(saddle: Saddle, progress: Progress, imbalance: Array | None = None) -> Progress:
    """Judge the last round, and restart or draw back.

    `imbalance` is the primal error over the dual one if they were measured, else None or negative.
    """
    control, restart, share = _decide(saddle, jax.lax.stop_gradient(progress), imbalance)
    z = jax.tree.map(lambda z, anchor: z + share * (anchor - z), progress.iterate, progress.anchor)
    return Progress(z, z, select(restart, z, progress.anchor), control)


def _decide(
    saddle: Saddle, progress: Progress, imbalance: Array | None
) -> tuple[Control, Array, Array]:
    """The next control, whether to restart, and the anchor's share."""
    c, constants = progress.control, saddle.constants
    sums = jax.tree.map(_squares, saddle.squared_scales, *progress[:3])
    primal, dual = c.weight * sum(sums.positions), sums.multiplier / c.weight
    move, distance, alignment, size = primal + dual
    move = jnp.sqrt(move)
    first_move = jnp.where(c.epoch == 1, move, c.first_move)
    restart = (
        (move < SUFFICIENT * first_move)
        | ((move < NECESSARY * first_move) & (move > c.last_move))
        | (move > DISTURBED * first_move)
        | (c.epoch >= LONGEST * c.rounds)
    )
    circles = alignment < STRAIGHT * move * jnp.sqrt(distance)
    share = jnp.where(circles & ~restart, 1 / (c.epoch + 1), 0)

    # ω is right when both sides have come equally far in the norm that it weighs.
    noise = (ROUNDING * eps(size)) ** 2 * size
    ratio = jnp.sqrt(divide(jnp.maximum(dual[1], noise), jnp.maximum(primal[1], noise), 1))
    flat = (constants.primal_modulus + constants.dual_modulus == 0) & (distance > noise)
    change = jnp.clip(ratio, 1 / LARGEST_CHANGE, LARGEST_CHANGE)
    if imbalance is not None:
        # A larger ω lowers the primal error at the cost of the dual one. The moves alone overshoot.
        by_errors = jnp.cbrt(jnp.clip(imbalance, 1 / LARGEST_CHANGE, LARGEST_CHANGE))
        change = jnp.where(imbalance < 0, change, jnp.sqrt(change) * by_errors)
    change = on_grid(change * jnp.where(flat, 1 + divide(HEAD_START, c.rounds), 1), WEIGHT_GRID)
    least, most = constants.primal_weight * eps(size), constants.primal_weight / eps(size)
    if not is_solvable(saddle.problem):
        allowed = constants.primal_weight * jnp.exp2(-c.rounds / HALVING)
        least = jnp.maximum(least, jnp.minimum(c.weight, allowed))
    update = restart & (c.rounds > 0)
    control = Control(
        jnp.where(update, jnp.clip(c.weight * change**SMOOTHING, least, most), c.weight),
        jnp.where(update, c.weight * change, c.aim),
        c.rounds + 1,
        jnp.where(restart, 1, c.epoch + 1),
        first_move,
        move,
    )
    return control, restart, share


def _squares(scale: Array, z: Array, origin: Array, anchor: Array) -> Array:
    """The squares of the round's and the epoch's moves, their product, and the square of z."""
    move, distance = z - origin, z - anchor
    terms = move * move, distance * distance, move * distance, z * z
    return jnp.stack(totals([scale * term for term in terms]))
