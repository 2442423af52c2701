"""A working set of rows, for a tall loss that is linear on both sides of a kink.

After a rough fit to a sample, most rows are far from their kink, and together they are one linear
term. A round solves with the nearest rows and that term, then checks that no other row has crossed
its kink (Portnoy and Koenker, 1997).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import divide, like, select
from jaxpd._core.node import build
from jaxpd._core.reductions import total, totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.working_set import MARGIN, Subset, Survey
from jaxpd._solvers.protocol import StepSizes
from jaxpd._termination.status import Status
from jaxpd.functions import Pieces, Pinball
from jaxpd.operators import Dense, Identity

MAX_CROSSED = 0.2
"""If more rows than this share of the set cross their kink, the set was in the wrong place."""


class _State(NamedTuple):
    """The last round's result.

    Attributes:
        norms: How far a change of x in equilibrated units can move each row.
        crossed: The rows that it took to be on the wrong side of their kink.
        wants_sample: Whether the next round fits a sample, for lack of a point near the solution.
    """

    point: Point
    norms: Array
    crossed: Array
    wants_sample: Array
    has_sampled: Array
    goes_on: Array


class Rows(Subset):
    """Some rows, and one more that stands for the rest."""

    noun, max_rounds = "rows", 6

    @property
    def _loss(self) -> Pieces:
        pieces = self.problem.functions[1].pieces(self.problem.b)
        assert pieces is not None
        return Pieces(*(jnp.zeros_like(self.problem.b) + part for part in pieces.filled()[:4]))

    def start(self, point: Point) -> _State:
        M, x, cold = self.problem.operators[0], point.positions[0], ~jnp.any(point.multiplier != 0)
        norms = jnp.sqrt(M.squared_apply(1 / self.scaling.metric.blocks[0]))
        point, crossed = point._replace(positions=(x, M.apply(x))), jnp.zeros(norms.shape, bool)
        is_linear = jnp.all(self._loss.curvature == 0)
        return _State(point, norms, crossed, cold, jnp.asarray(False), is_linear)

    def survey(self, state: _State) -> Survey:
        y, shares = state.point.positions[1], self._shares(state)
        nearness = divide(state.norms, jnp.abs(y - self._loss.kink), jnp.inf)
        nearness = jnp.where(state.crossed, jnp.inf, nearness)
        scores = jnp.where(state.wants_sample, shares / _scattered(y), nearness)
        return Survey(state, jnp.where(shares > 0, scores, 0), 0, state.goes_on)

    def _shares(self, state: _State) -> Array:
        """How hard each row can pull on x, as a share of all."""
        pull = (self._loss.right - self._loss.left) * state.norms
        return divide(pull, total(pull))

    def solve_on(self, chosen: Array, state: _State, most: Array) -> tuple[_State, Array]:
        (x, y), M, sample = state.point.positions, self.problem.operators[0], state.wants_sample
        loss, shares = self._loss, self._shares(state)
        # Priority sampling (Duffield, Lund and Thorup, 2007) gives each chosen row a weight.
        threshold = (shares / _scattered(y))[chosen].min()
        repeats = jnp.where(sample, jnp.maximum(divide(threshold, shares[chosen]), 1), 1)
        rest = jnp.where(sample, 0, slopes := _slopes(loss, y)).at[chosen].set(0)
        small, scaling, weight = _restricted(self.problem, loss, chosen, repeats, rest)

        multiplier = jnp.where(sample, 0, jnp.append(state.point.multiplier[chosen], weight))
        step_sizes = select(sample, StepSizes.unknown(x), StepSizes.warm(scaling.primal_weight))
        start = Point((x, small.operators[0].apply(x)), multiplier), step_sizes
        outcome = self.solved(small, scaling, start, sample, most)

        (x, near), multiplier = outcome.best.point
        sides = _slopes(loss, y := M.apply(x))
        crossed = ((sides != slopes) & (shares > 0) & ~sample).at[chosen].set(False)
        multiplier = jnp.where(sample, sides, slopes.at[chosen].set(multiplier[:-1]))
        point = Point((x, y.at[chosen].set(near[:-1])), multiplier)
        converged = outcome.status == Status.CONVERGED.value
        return self._judged(state, point, crossed, converged), outcome.steps

    def _judged(self, last: _State, point: Point, crossed: Array, converged: Array) -> _State:
        """A round that went far wrong is undone, and a sample is tried unless one has been."""
        distance = point.positions[1] - self._loss.kink
        count, misplaced, spread = totals(
            [like(crossed, distance), jnp.where(crossed, distance, 0) ** 2, distance**2]
        )
        settled = converged & ~last.wants_sample & (misplaced <= (MARGIN * self.tol) ** 2 * spread)
        lost = ~last.wants_sample & ~(converged & (count <= MAX_CROSSED * self.settings.sizes[0]))
        has_sampled = last.has_sampled | last.wants_sample
        goes_on = ~(settled | (lost & has_sampled))
        return _State(
            select(lost, last.point, point), last.norms, crossed, lost, has_sampled, goes_on
        )

    def point(self, state: _State) -> Point:
        x, y = state.point.positions
        return state.point._replace(positions=(x, jnp.where(state.crossed, self._loss.kink, y)))


def _slopes(loss: Pieces, y: Array) -> Array:
    return jnp.where(y > loss.kink, loss.right, loss.left)


def _restricted(
    problem: Packed, loss: Pieces, chosen: Array, repeats: Array, rest: Array
) -> tuple[Packed, Scaling, Array]:
    """The problem on the chosen rows and one for the rest, its scaling, and that row's weight.

    The other rows' loss is at least its linear part, with the slopes `rest`, and at least zero.
    So their row is a hinge, which keeps the problem bounded when the slopes are wrong.
    """
    M, size, zero = problem.operators[0], len(chosen), jnp.zeros((), rest.dtype)
    left, width = loss.left[chosen], (loss.right - loss.left)[chosen]
    weight = jnp.mean(width * repeats) * size**0.5  # which makes the row about as long as any
    last = divide(M.apply_adjoint(rest), weight)
    rows = build(Dense, M=jnp.concatenate([M.to_dense(rest.dtype)[chosen], last[None]]))
    quantiles, weights = jnp.append(divide(-left, width), zero), jnp.append(width * repeats, weight)

    def with_last_kink(kink: Array) -> Packed:
        target = jnp.append(loss.kink[chosen], kink)
        part = build(Pinball, target=target, quantile=quantiles, weight=weights)
        operators = rows, -Identity(size + 1)
        return Packed((problem.functions[0], part), operators, jnp.zeros_like(target))

    # The hinge is far from any solution, so its place says nothing of the problem's magnitudes.
    scaling = find_scaling(with_last_kink(zero))
    return with_last_kink(divide(total(rest * loss.kink), weight)), scaling, weight


def _scattered(like_this: Array) -> Array:
    """A fixed number in (0, 1] for each row, which no order or period of the rows lines up with."""
    bits = jnp.arange(1, like_this.size + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x85EBCA6B)
    return (bits.astype(like_this.dtype) + 1) / 2.0**32
