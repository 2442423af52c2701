"""One problem on its way through a solve, and the changes of precision on that way."""

from typing import NamedTuple

import jax
from jax import Array

from jaxpd._core.arrays import cast
from jaxpd._engines.protocol import Engine, StepSizes
from jaxpd._engines.shortcut import Shortcut
from jaxpd._engines.verbatim import Verbatim
from jaxpd._problem import Packed, Point, Problem, pack
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.loop import Outcome, iterate
from jaxpd._solve.request import Options
from jaxpd._termination.rounding import after_rounding


class Task(NamedTuple):
    """`fault` is a status that the data alone decide, or RUNNING."""

    problem: Problem
    scaling: Scaling
    engine: Engine
    start: tuple[Point, StepSizes]
    fault: Array
    options: Options

    @property
    def packed(self) -> Packed:
        return pack(self.problem)

    def for_steps_of(self, solver: Engine | Shortcut) -> "Task":
        """In the working precision, unless the steps are only products."""
        if self.options.method is not None or not solver.factorises:
            return self
        return cast(self, self.options.working_dtype)

    def iterated(self, tol: Array) -> Outcome:
        """The outcome of the engine, or of the user's method."""
        method = self.options.method
        engine = self.engine if method is None else Verbatim(self.problem, method)
        return iterate(self.packed, self.scaling, engine, self.start, self.fault, tol, self.options)

    def rounded(self, outcome: Outcome) -> Outcome:
        """The outcome in the data's dtype, with a status that is true of it."""
        dtype = self.options.dtype
        if outcome.best.objective.dtype == dtype:
            return outcome
        best, status = after_rounding(
            self.packed, outcome.best, outcome.status, self.options.tol, dtype
        )
        return cast(outcome._replace(best=best, status=status), dtype)


@jax.jit  # a batch or a path asks for it more than once, and `jit` traces it only once
def by_engine(task: Task) -> Outcome:
    task = task.for_steps_of(task.engine)
    return task.rounded(task.iterated(task.options.tol))
