"""A working set of rows, for a tall loss that is linear on both sides of a kink.

After a rough fit to a sample, most rows are far from their kink, and together they are one linear
term. A round solves with the nearest rows and that term, then checks that no other row has crossed
its kink (Portnoy and Koenker, 1997).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import divide, like
from jaxpd._core.node import Node, build, static
from jaxpd._core.reductions import highest, total, totals
from jaxpd._engines.protocol import Engine
from jaxpd._engines.shortcut import Attempt, warm_step_sizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.loop import Outcome
from jaxpd._solve.working_set import MARGIN, MAX_ROUND_STEPS, ROUGH_STEPS, solve_restricted
from jaxpd._termination.status import Status
from jaxpd.functions import Pieces, Pinball
from jaxpd.operators import Dense, Identity

MAX_ROUNDS = 6
MAX_CROSSED = 0.2
"""If more rows than this share of the set cross their kink, the set was in the wrong place."""


class _Rounds(NamedTuple):
    """`crossed` marks the rows that the last round took to be on the wrong side of their kink."""

    point: Point
    crossed: Array
    wants_sample: Array
    has_sampled: Array
    rounds: Array
    steps: Array
    goes_on: Array


class RowSet(Node):
    """Any engine, on `size` rows of a dense matrix and one more that stands for the rest."""

    engine: Engine
    size: int = static()

    factorises = True

    @property
    def description(self) -> str:
        return f"the engine on a working set of {self.size:,} rows"

    def prepare(self, problem: Packed, scaling: Scaling) -> Array:
        """The rows' norms: how far a change of x in equilibrated units can move each."""
        return jnp.sqrt(problem.operators[0].squared_apply(1 / scaling.metric.blocks[0]))

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: Array,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        described = problem.functions[1].pieces(problem.b)
        assert described is not None
        loss = Pieces(*(jnp.zeros_like(problem.b) + part for part in described.filled()[:4]))

        def one_round(s: _Rounds) -> _Rounds:
            limit = jnp.where(s.wants_sample, ROUGH_STEPS, MAX_ROUND_STEPS).astype(jnp.int32)
            limit = jnp.minimum(limit, max_steps - s.steps)
            point, crossed, outcome = self._solve(problem, loss, prepared, s, tol, limit)
            distance = point.positions[1] - loss.kink
            count, misplaced, spread = totals(
                [like(crossed, distance), jnp.where(crossed, distance, 0) ** 2, distance**2]
            )
            solved = outcome.status == Status.CONVERGED.value
            settled = solved & ~s.wants_sample & (misplaced <= (MARGIN * tol) ** 2 * spread)
            lost = ~s.wants_sample & ~(solved & (count <= MAX_CROSSED * self.size))
            has_sampled, steps = s.has_sampled | s.wants_sample, s.steps + outcome.steps
            spent = (s.rounds + 1 >= MAX_ROUNDS) | (steps >= max_steps)
            goes_on = ~(settled | spent | (lost & has_sampled))
            point = jax.tree.map(lambda old, new: jnp.where(lost, old, new), s.point, point)
            return _Rounds(point, crossed, lost, has_sampled, s.rounds + 1, steps, goes_on)

        no, zero = jnp.asarray(False), jnp.int32(0)
        point = Point(
            (start.positions[0], problem.operators[0].apply(start.positions[0])), start.multiplier
        )
        cold, crossed = ~jnp.any(start.multiplier != 0), jnp.zeros(problem.b.shape, bool)
        suits = (max_steps > 0) & jnp.all(loss.curvature == 0)
        begin = _Rounds(point, crossed, cold, no, zero, zero, suits)
        end = jax.lax.while_loop(lambda s: s.goes_on, one_round, begin)
        x, y = end.point.positions
        point = Point((x, jnp.where(end.crossed, loss.kink, y)), end.point.multiplier)
        return Attempt(point, end.steps)

    def _solve(
        self, problem: Packed, loss: Pieces, norms: Array, s: _Rounds, tol: Array, limit: Array
    ) -> tuple[Point, Array, Outcome]:
        """One round's point, the rows that crossed their kink, and how the engine did."""
        (x, y), M, sample = s.point.positions, problem.operators[0], s.wants_sample
        pull, slopes = (loss.right - loss.left) * norms, _slopes(loss, y)
        nearness = jnp.where(s.crossed, jnp.inf, divide(norms, jnp.abs(y - loss.kink), jnp.inf))
        # Priority sampling (Duffield, Lund and Thorup, 2007), by how hard each row can pull.
        shares = divide(pull, total(pull))
        priority = jnp.where(pull > 0, jnp.where(sample, shares / _scattered(y), nearness), 0)
        chosen = highest(priority, self.size)
        repeats = jnp.maximum(divide(priority[chosen[-1]], shares[chosen]), 1)
        rest = jnp.where(sample, 0, slopes).at[chosen].set(0)
        small, scaling, weight = _restricted(
            problem, loss, chosen, jnp.where(sample, repeats, 1), rest
        )

        multiplier = jnp.where(sample, 0, jnp.append(s.point.multiplier[chosen], weight))
        warm = warm_step_sizes(scaling.primal_weight)
        step_sizes = jax.tree.map(lambda size: jnp.where(sample, 0, size), warm)
        start = Point((x, small.operators[0].apply(x)), multiplier), step_sizes
        outcome = solve_restricted(small, scaling, self.engine, start, MARGIN * tol, limit)

        (x, near), multiplier = outcome.best.point
        y = M.apply(x)
        sides = _slopes(loss, y)
        crossed = ((sides != slopes) & (pull > 0) & ~sample).at[chosen].set(False)
        multiplier = jnp.where(sample, sides, slopes.at[chosen].set(multiplier[:-1]))
        return Point((x, y.at[chosen].set(near[:-1])), multiplier), crossed, outcome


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
