"""Rounds of PDHG steps: splitting in a diagonal metric, which needs no factor.

A round is a few relaxed steps, which is a nonexpansive map. Where the iterates drift, as they do
wherever there is curvature, it is best repeated as it is. Where they circle, as in a linear
program, each round is drawn back to the anchor by Halpern's rule (Lu and Yang, 2024). Doing that
once a round keeps the anchor out of the steps' memory traffic.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, select
from jaxpd._core.layout import concatenate, split
from jaxpd._core.node import Node, static
from jaxpd._core.reductions import totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.pdhg import Banded, Constants, Saddle, find_constants
from jaxpd._solvers.restarts import Control, Moves, Progress, above_rounding

Z = TypeVar("Z", Point, Banded)

ROUND = 10
"""Steps in a round. With twice as many, linear programs take twice the steps."""
RELAXATION = 1.75
"""How far a step goes. Nearer to 2, a full reflection, fast oscillations outlive the round."""
STRAIGHT = 0.9
"""The cosine between a round's move and the epoch's from which the iterates count as drifting."""
ACCELERATION = 0.5
"""The share of a modulus by which 1/τ or 1/σ grows in a step (Chambolle and Pock, 2011)."""
HEAD_START = 2.0
"""With no modulus, the aim for ω is 1 + this / rounds times the ratio of the moves. The objective
feels the primal residual first, and the early moves understate how far λ has to go."""


class DiagonalMetric(Node):
    """`has_scalar_b` tells that b is one number, so that a step reads no array for it."""

    has_scalar_b: bool = static(default=False)

    description = "first-order steps with restarts"
    round = ROUND

    def set_up(self, problem: Packed) -> "DiagonalMetric":
        return self

    def rounds(self, problem: Packed, scaling: Scaling) -> "PdhgRounds":
        constants, b = find_constants(problem, scaling.metric, scaling.primal_weight), problem.b
        level = b[(0,) * b.ndim] if self.has_scalar_b and b.size else None
        return PdhgRounds(Saddle(problem, constants, level))


class PdhgRounds(NamedTuple):
    """The `origin` of their `Progress` is the iterate at which the last round began."""

    saddle: Saddle

    @property
    def problem(self) -> Packed:
        return self.saddle.problem

    @property
    def primal_weight(self) -> Array:
        return self.saddle.constants.primal_weight

    def start(self, point: Point, weight: Array) -> Progress:
        given, guess = self.saddle.carried(point), self.saddle.first_guess()
        z = jax.tree.map(lambda a, b: jnp.where((weight == 0) & (a == 0), b, a), given, guess)
        control = Control.first(jnp.where(weight > 0, weight, self.primal_weight))
        # A weight that an earlier solve has found is not accelerated away from.
        return Progress(z, z, z, control._replace(aim=weight))

    def moves(self, progress: Progress) -> Moves:
        c, constants = progress.control, self.saddle.constants
        sums = jax.tree.map(_squares, self.saddle.squared_scales, *progress[:3])
        primal, dual = c.weight * sum(sums.positions), sums.multiplier / c.weight
        move, distance, alignment, size = primal + dual
        is_flat = constants.primal_modulus + constants.dual_modulus == 0
        bias = jnp.where(is_flat & above_rounding(distance, size), divide(HEAD_START, c.rounds), 0)
        circles = alignment < STRAIGHT * jnp.sqrt(move) * jnp.sqrt(distance)
        pull = jnp.where(circles, 1 / (c.epoch + 1), 0)
        return Moves(move, primal[1], dual[1], size, 1 + bias, pull)

    def begun(self, progress: Progress, control: Control, restart: Array, pull: Array) -> Progress:
        z = jax.tree.map(lambda z, z0: z + pull * (z0 - z), progress.iterate, progress.anchor)
        return Progress(z, z, select(restart, z, progress.anchor), control)

    def stepped(self, progress: Progress, length: Array) -> Progress:
        (positions, multiplier), control = progress.iterate, progress.control
        bands = self.saddle.bands()

        def step(k: Array, carry: tuple[Banded, Array]) -> tuple[Banded, Array]:
            z, weight = carry
            z = relaxed(z, self.saddle.step_in_bands(bands, z, weight)[0], k == length - 1)
            weight = accelerated(self.saddle.constants, weight, control.aim)
            return select(k < length, (z, weight), carry)

        shapes = [band.problem.b.shape for band in bands]
        z = Banded(positions, split(multiplier, shapes) if shapes[1:] else [multiplier])
        (positions, parts), weight = jax.lax.fori_loop(0, ROUND, step, (z, control.weight))
        iterate = Point(positions, concatenate(parts) if parts[1:] else parts[0])
        return progress._replace(iterate=iterate, control=control._replace(weight=weight))

    def point(self, progress: Progress, start: Point) -> Point:
        z, control = progress.iterate, progress.control
        ascended = self.saddle.ascend(z, control.weight)
        return self.saddle.completed(z, ascended, control.weight, start, control.rounds)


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


def _squares(scale: Array, z: Array, origin: Array, anchor: Array) -> Array:
    """The squares of the round's and the epoch's moves, their product, and the square of z."""
    move, distance = z - origin, z - anchor
    terms = move * move, distance * distance, move * distance, z * z
    return jnp.stack(totals([scale * term for term in terms]))
