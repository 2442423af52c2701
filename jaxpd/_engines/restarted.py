"""The engine for where a factorisation costs too much: rounds of first-order steps."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, select
from jaxpd._core.layout import concatenate, split
from jaxpd._core.loops import when
from jaxpd._core.node import Node, static
from jaxpd._engines.pdhg import Banded, Saddle, find_constants
from jaxpd._engines.protocol import Limits, StepSizes
from jaxpd._engines.rounds import ROUND, Progress, accelerated, begin_round, relaxed
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment

LIMITS = Limits(interval=5 * ROUND, max_steps=200_000, patience=5000, patience_share=0.75)
"""A check costs as much as one or two rounds."""


class Restarted(Node):
    """With a smooth loss the steps end at a steady linear rate, so more digits cost little."""

    has_smooth_loss: bool = static(default=False)
    has_scalar_b: bool = static(default=False)

    factorises = False

    @property
    def limits(self) -> Limits:
        return LIMITS._replace(cheap_digits=self.has_smooth_loss)

    def prepare(self, problem: Packed, scaling: Scaling) -> "_Stepper":
        constants = find_constants(problem, scaling.metric, scaling.primal_weight)
        b = problem.b
        level = b[(0,) * b.ndim] if self.has_scalar_b and b.size else None
        saddle = Saddle(problem, constants, level)
        return _Stepper(saddle, saddle.bands())


class _State(NamedTuple):
    progress: Progress
    start: Point


class _Stepper(NamedTuple):
    saddle: Saddle
    bands: list[Saddle]

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        known = step_sizes.primal_weight
        weight = jnp.where(known > 0, known, self.saddle.constants.primal_weight)
        given, guess = self.saddle.carried(point), self.saddle.first_guess()
        z = jax.tree.map(lambda a, b: jnp.where((known == 0) & (a == 0), b, a), given, guess)
        progress = Progress.at(z, weight)
        # A weight that an earlier solve has found is not accelerated away from.
        return _State(progress._replace(control=progress.control._replace(aim=known)), point)

    def advance(self, state: _State, assessment: Assessment, most: Array) -> tuple[_State, Array]:
        count = jnp.minimum(most, LIMITS.interval)
        imbalance = divide(assessment.primal_error, assessment.dual_error, jnp.inf)
        # The errors of the start say nothing about the primal weight.
        imbalance = jnp.where(state.progress.control.rounds > 0, imbalance, -1)

        def one_round(done: Array, progress: Progress) -> Progress:
            left = count - jnp.asarray(done * ROUND, count.dtype)
            begun = select(left > 0, begin_round(self.saddle, progress, imbalance), progress)
            return self._stepped(begun, jnp.minimum(left, ROUND))

        # The loops' lengths are fixed, so that an accelerator never waits between two checks.
        rounds = partial(jax.lax.fori_loop, 0, LIMITS.interval // ROUND, one_round)
        return state._replace(progress=when(count > 0, rounds, state.progress)), count

    def _stepped(self, progress: Progress, length: Array) -> Progress:
        (positions, multiplier), control = progress.iterate, progress.control

        def step(k: Array, carry: tuple[Banded, Array]) -> tuple[Banded, Array]:
            z, weight = carry
            z = relaxed(z, self.saddle.step_in_bands(self.bands, z, weight)[0], k == length - 1)
            weight = accelerated(self.saddle.constants, weight, control.aim)
            return select(k < length, (z, weight), carry)

        shapes = [band.problem.b.shape for band in self.bands]
        z = Banded(positions, split(multiplier, shapes) if shapes[1:] else [multiplier])
        (positions, parts), weight = jax.lax.fori_loop(0, ROUND, step, (z, control.weight))
        iterate = Point(positions, concatenate(parts) if parts[1:] else parts[0])
        return progress._replace(iterate=iterate, control=control._replace(weight=weight))

    def point(self, state: _State) -> Point:
        z, control = state.progress.iterate, state.progress.control
        ascended = self.saddle.ascend(z, control.weight)
        point = self.saddle.completed(z, ascended, control.weight, state.start, control.rounds)
        return select(control.rounds > 0, point, state.start)

    def step_sizes(self, state: _State) -> StepSizes:
        weight = state.progress.control.weight
        return StepSizes(jnp.zeros_like(weight), weight)
