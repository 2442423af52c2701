"""A working set: a solver on a few columns or rows of a dense matrix, in rounds.

A round surveys the whole problem, chooses those that rank highest, and solves on them alone.
`columns.py` and `rows.py` say how each kind ranks, restricts and ends.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.loops import when
from jaxpd._core.node import Node, static
from jaxpd._core.reductions import highest
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.loop import Outcome, iterate
from jaxpd._solve.request import Options
from jaxpd._solvers.protocol import Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.status import RUNNING

MARGIN = 0.3
"""The share of `tol` to aim for, since the whole problem has a scaling of its own."""
ROUGH_STEPS, MAX_ROUND_STEPS = 5, 30
"""The Newton steps that show roughly where a set's solution lies, and the most for one set."""


class Survey(NamedTuple):
    """The whole problem's view of the last round.

    Attributes:
        state: The subset's, brought up to date.
        scores: A rank for each column or row.
        level: Which of the working set's sizes the next round needs.
        goes_on: Whether the point is no solution, and another round may find one.
    """

    state: Any
    scores: Array
    level: Array | int
    goes_on: Array


class Subset(Node):
    """A kind of working set, on one problem. Its state is any pytree with a `point`."""

    problem: Packed
    scaling: Scaling
    tol: Array
    settings: "WorkingSet"

    noun: ClassVar[str]
    max_rounds: ClassVar[int]

    def start(self, point: Point) -> Any:
        raise NotImplementedError

    def survey(self, state: Any) -> Survey:
        raise NotImplementedError

    def solve_on(self, chosen: Array, state: Any, most: Array) -> tuple[Any, Array]:
        """The state after a round on these columns or rows, and its steps."""
        raise NotImplementedError

    def point(self, state: Any) -> Point:
        return state.point

    def solved(
        self,
        small: Packed,
        scaling: Scaling,
        start: tuple[Point, StepSizes],
        roughly: Array,
        most: Array,
    ) -> Outcome:
        """The inner solver's outcome on a restricted problem."""
        limit = jnp.minimum(
            most, jnp.where(roughly, ROUGH_STEPS, MAX_ROUND_STEPS).astype(most.dtype)
        )
        tol, dtype = MARGIN * self.tol, self.tol.dtype.name
        options, no_fault = Options(None, tol, limit, dtype, dtype), jnp.int32(RUNNING)
        return iterate(small, scaling, self.settings.solver, start, no_fault, tol, options)


class WorkingSet(Solver):
    """The solver's settings.

    Attributes:
        subset: The kind of set.
        solver: What solves on it.
        sizes: The sizes that the set can take, rising. Each is compiled.
    """

    subset: type[Subset] = static()
    solver: Solver
    sizes: tuple[int, ...] = static()

    stops_itself = True

    @property
    def factorises(self) -> bool:
        return self.solver.factorises

    @property
    def description(self) -> str:
        size = f"{'up to ' if self.sizes[1:] else ''}{self.sizes[-1]:,} {self.subset.noun}"
        return f"{self.solver.description}, on a working set of {size}"

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return _Stepper(self.subset(problem, scaling, tol, self))


class _Rounds(NamedTuple):
    state: Any
    steps: Array
    rounds: Array
    goes_on: Array


class _Stepper(Stepper):
    subset: Subset

    def start(self, point: Point, step_sizes: StepSizes) -> Any:
        return self.subset.start(point)

    def advance(self, state: Any, now: Assessment, most: Array) -> tuple[Any, Array]:
        def survey_and_solve(s: _Rounds) -> _Rounds:
            survey = self.subset.survey(s.state)
            goes_on = survey.goes_on & (s.steps < most) & (s.rounds < self.subset.max_rounds)

            def solve(size: int, state: Any) -> tuple[Any, Array]:
                return self.subset.solve_on(highest(survey.scores, size), state, most - s.steps)

            def at_level(found: tuple[Any, Array]) -> tuple[Any, Array]:
                levels = [partial(solve, size) for size in self.subset.settings.sizes]
                return jax.lax.switch(survey.level, levels, found[0])

            state, steps = when(goes_on, at_level, (survey.state, jnp.int32(0)))
            return _Rounds(state, s.steps + steps, s.rounds + 1, goes_on)

        begin = _Rounds(state, jnp.int32(0), jnp.int32(0), jnp.asarray(True))
        return jax.lax.while_loop(lambda s: s.goes_on, survey_and_solve, begin)[:2]

    def point(self, state: Any) -> Point:
        return self.subset.point(state)
