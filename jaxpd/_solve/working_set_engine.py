"""A working set of columns around any engine, for a loss that has no gradient to follow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, select
from jaxpd._core.node import Node, build, static
from jaxpd._core.reductions import highest
from jaxpd._engines.protocol import Engine, StepSizes
from jaxpd._engines.shortcut import Attempt, warm_step_sizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.working_set import MARGIN, MAX_ROUND_STEPS, ROUGH_STEPS, solve_restricted
from jaxpd._solve.working_set_columns import ROOM, VIOLATING, survey_columns
from jaxpd._termination.status import Status
from jaxpd.functions import Structured
from jaxpd.operators import Dense

MAX_ROUNDS, ROUGH_ROUNDS = 10, 2
"""The first sets of a cold start miss many columns, so they are not worth all the digits."""


class _Rounds(NamedTuple):
    point: Point
    step_sizes: StepSizes
    scores: Array
    rough_rounds: Array
    rounds: Array
    steps: Array
    goes_on: Array


class EngineOnColumns(Node):
    """`engine`, on `size` columns of a dense matrix."""

    engine: Engine
    size: int = static()

    factorises = True

    @property
    def description(self) -> str:
        return f"the engine on a working set of {self.size:,} columns"

    def prepare(self, problem: Packed, scaling: Scaling) -> None:
        return None

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: None,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        (penalty, loss), (M, minus) = problem.functions, problem.operators

        def scores_at(point: Point) -> Array:
            return survey_columns(problem, scaling, point, scaling.primal_weight).scores

        def one_round(s: _Rounds) -> _Rounds:
            (x, y), chosen = s.point.positions, highest(s.scores, self.size)
            columns = build(Dense, M=M.to_dense(x.dtype)[:, chosen])
            small = Packed((restricted(penalty, chosen, x.size), loss), (columns, minus), problem.b)
            limit = jnp.where(s.rounds < s.rough_rounds, ROUGH_STEPS, MAX_ROUND_STEPS)
            begin = Point((x[chosen], y), s.point.multiplier), s.step_sizes
            limit = jnp.minimum(limit.astype(jnp.int32), max_steps - s.steps)
            outcome = solve_restricted(
                small, find_scaling(small), self.engine, begin, MARGIN * tol, limit
            )
            (part, y), multiplier = outcome.best.point
            point = Point((jnp.zeros_like(x).at[chosen].set(part), y), multiplier)
            scores, steps = scores_at(point), s.steps + outcome.steps
            solved = outcome.status == Status.CONVERGED.value
            settled = solved & ~jnp.any(scores.at[chosen].set(0) > VIOLATING)
            lost = ~solved & (s.rounds >= s.rough_rounds)
            full = jnp.count_nonzero(part) > int(self.size / ROOM)
            spent = (s.rounds + 1 >= MAX_ROUNDS) | (steps >= max_steps)
            goes_on = ~(settled | lost | full | spent)
            return _Rounds(
                point, outcome.step_sizes, scores, s.rough_rounds, s.rounds + 1, steps, goes_on
            )

        cold, zero = ~jnp.any(start.multiplier != 0), jnp.int32(0)
        guess = jnp.where(cold, loss.gradient_on_domain(problem.b), start.multiplier)
        unknown = StepSizes(*[jnp.zeros_like(tol)] * 2)
        step_sizes = select(cold, unknown, warm_step_sizes(scaling.primal_weight))
        scores, rough = (
            scores_at(start._replace(multiplier=guess)),
            jnp.where(cold, ROUGH_ROUNDS, zero),
        )
        begin = _Rounds(start, step_sizes, scores, rough, zero, zero, max_steps > 0)
        end = jax.lax.while_loop(lambda s: s.goes_on, one_round, begin)
        return Attempt(end.point, end.steps)


def restricted(penalty: Structured, chosen: Numeric, entries: int) -> Structured:
    """The function with each of its parameters for all entries cut to the chosen ones."""
    return jax.tree.map(
        lambda leaf: leaf[chosen] if jnp.shape(leaf) == (entries,) else leaf, penalty
    )
