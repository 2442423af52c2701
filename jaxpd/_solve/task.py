"""One problem on its way through a solve, and the changes of precision on that way."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, cast, select
from jaxpd._core.loops import when
from jaxpd._packed import Packed, Point, pack
from jaxpd._problem import Problem
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.geometric import can_rescale, rescaled
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.loop import Outcome, iterate
from jaxpd._solve.request import Options
from jaxpd._solvers.interior import InteriorPoint
from jaxpd._solvers.protocol import Solver, StepSizes
from jaxpd._solvers.verbatim import Verbatim
from jaxpd._termination.rounding import after_rounding
from jaxpd._termination.status import Status


class Task(NamedTuple):
    """`fault` is a status that the data alone decide, or RUNNING. `taken` counts earlier steps."""

    problem: Problem
    scaling: Scaling
    solver: Solver
    start: tuple[Point, StepSizes]
    fault: Array
    options: Options
    taken: Numeric = 0

    @property
    def packed(self) -> Packed:
        return pack(self.problem)

    @property
    def may_rescale(self) -> bool:
        """Whether it is an LP or a QP whose solver tries other units after a stall."""
        if self.options.method is not None:
            return False
        is_constrained = not is_always_feasible(problem := self.packed) and problem.b.size > 0
        return isinstance(self.solver, InteriorPoint) and is_constrained and can_rescale(problem)

    def for_steps_of(self, solver: Solver) -> "Task":
        """In the working precision, unless the steps are only products."""
        if self.options.method is not None or not solver.factorises:
            return self
        return cast(self, self.options.working_dtype)

    def iterated(self, tol: Array) -> Outcome:
        """The outcome of the main solver, or of the user's method."""
        method = self.options.method
        solver = self.solver if method is None else Verbatim(self.problem, method)
        arguments = self.start, self.fault, tol, self.options, self.taken
        return iterate(self.packed, self.scaling, solver, *arguments)

    def rounded(self, outcome: Outcome) -> Outcome:
        """The outcome in the data's dtype, with a status that is true of it."""
        dtype = self.options.dtype
        outcome = outcome if self.may_rescale else outcome._replace(scaling=None)
        if outcome.best.objective.dtype == dtype:
            return outcome
        best, status = after_rounding(
            self.packed, self.scaling, outcome.best, outcome.status, self.options.tol, dtype
        )
        return cast(outcome._replace(best=best, status=status), dtype)


@jax.jit  # a batch or a path asks for it more than once, and `jit` traces it only once
def by_main_solver(task: Task) -> Outcome:
    task = task.for_steps_of(task.solver)
    outcome = _in_either_units(task) if task.may_rescale else task.iterated(task.options.tol)
    return task.rounded(outcome)


def _in_either_units(task: Task) -> Outcome:
    """After a stall the main solver starts again in other units. A loop compiles it only once."""
    limit = jnp.asarray(task.options.max_steps, jnp.int32)

    @jax.jit
    def attempt(task: Task) -> Outcome:
        return task.iterated(task.options.tol)

    def once_more(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        (number, last), is_second = carry, carry[0] > 0
        options = replace(task.options, max_steps=jnp.where(limit < 0, limit, limit - last.steps))
        scaling = when(is_second, partial(rescaled, task.packed), task.scaling)
        start = jax.tree.map(lambda leaf: jnp.where(is_second, 0, leaf), task.start)
        taken = task.taken + last.steps
        new = attempt(task._replace(scaling=scaling, start=start, options=options, taken=taken))
        failed = (new.status == Status.STALLED.value) | (new.status == Status.MAX_STEPS.value)
        better = select(is_second & failed, last, new)
        return number + 1, better._replace(steps=last.steps + new.steps)

    def goes_on(carry: tuple[Array, Outcome]) -> Array:
        return (carry[0] == 0) | ((carry[0] == 1) & (carry[1].status == Status.STALLED.value))

    typed = task._replace(options=replace(task.options, max_steps=limit), taken=jnp.int32(0))
    nothing = jax.tree.map(jnp.zeros_like, attempt.eval_shape(typed))
    return jax.lax.while_loop(goes_on, once_more, (jnp.int32(0), nothing))[1]
