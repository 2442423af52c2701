"""The first stage of a solve, for one problem or for a batch of them.

    set up  →  attempt a shortcut, if the plan has one  →  judge  →  iterate, unless that passed

Under `vmap` the set-up and the judgement run in lockstep, so what depends only on shared leaves is
done once. A shortcut does too if the members share what it needs. The rest goes member by member.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxpd._core.arrays import PyTree, common_dtype, select, when
from jaxpd._core.batching import Pure, all_batched, in_groups, in_lockstep
from jaxpd._core.sharding import may_be_spread
from jaxpd._engines.protocol import Engine, StepSizes
from jaxpd._engines.shortcut import Attempt, Shortcut, warm_step_sizes
from jaxpd._engines.verbatim import Verbatim
from jaxpd._problem import Packed, Point, Problem, pack
from jaxpd._scaling.equilibration import equilibrate
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.loop import Found, Outcome, iterate, judge
from jaxpd._solve.plan import Plan
from jaxpd._solve.request import DEFAULT, Options, Start
from jaxpd._solve.shortcuts import Shortcuts
from jaxpd._termination.faults import find_fault
from jaxpd._termination.status import RUNNING, Status

NEAR = 0.05
"""From a point with a larger error, the engine takes longer than from the start it was given."""
LEAST_BATCH = 4
"""A smaller batch gains too little from a shortcut of its own to pay for compiling it."""


class _Task(NamedTuple):
    """The arguments of `iterate`."""

    problem: Packed
    scaling: Scaling
    engine: Engine
    start: tuple[Point, StepSizes]
    fault: Array
    tol: Array
    options: Options


class Groundwork(NamedTuple):
    """What the data show before any step. `fault` is a status that they decide, or RUNNING."""

    fault: Array
    scaling: Scaling


def lay_groundwork(problem: Problem, options: Options, known: PyTree = None) -> Groundwork:
    fault = find_fault(problem, options.method, jnp.asarray(options.tol, common_dtype(problem)))
    return Groundwork(fault, scale(pack(problem), known))


def find_solution(
    problem: Problem, ground: Groundwork, plan: Plan, options: Options, start: Start, tol: Array
) -> Found:
    """Solve the problem to `tol`. No derivative ever reaches this."""
    packed, shortcuts = pack(problem), applicable(plan.shortcuts, problem, options)
    (fault, scaling), begin = ground, (start.point, start.step_sizes)
    prepared = prepare(packed, scaling, shortcuts)
    if options.method is not None:
        engine = Verbatim(problem, options.method)
        return Found(scaling, iterate(packed, scaling, engine, begin, fault, tol, options))
    task = _Task(packed, scaling, plan.engine, begin, fault, tol, options)
    if shortcuts.deferred and shortcuts.alone is not None:
        return Found(scaling, _judged(task, _attempt_if_new(shortcuts.alone, task, prepared)))

    def alone(task: _Task, prepared: PyTree, _needs: PyTree) -> Outcome:
        if shortcuts.alone is None:
            return in_groups(_iterate, shortcuts.group)(task)
        attempt = in_groups(_attempt_if_new)(shortcuts.alone, task, prepared)
        return _finished(task, _judged(task, attempt))

    needs = [(shortcut, shortcut.shared(packed)) for shortcut in shortcuts.in_batch]
    together = partial(_together, shortcuts.alone is None)
    solve = _batch_aware(alone, together, lambda function: function) if needs else alone
    return Found(scaling, solve(task, prepared, needs))


def applicable(shortcuts: Shortcuts, problem: Problem, options: Options) -> Shortcuts:
    """A shortcut has no checks to show, and would gather a matrix that is spread over devices."""
    watched = options.history or options.progress
    if watched or options.minimum_norm or options.method is not None or may_be_spread(problem.A):
        return shortcuts._replace(alone=None, in_batch=())
    return shortcuts


def scale(problem: Packed, known: PyTree = None) -> Scaling:
    return _find_scaling(problem, _known_or(known and known[0], _equilibrate(problem)))


def prepare(problem: Packed, scaling: Scaling, shortcuts: Shortcuts) -> PyTree:
    """The shortcut's preparation."""
    prepared = None if shortcuts.alone is None else shortcuts.alone.prepare(problem, scaling)
    return _known_or(shortcuts.known and shortcuts.known[1], prepared)


def _known_or(known: list[Array | None] | None, found: PyTree) -> PyTree:
    """`found`, with the leaves that are known in their places. The compiler drops their work."""
    if known is None:
        return found
    leaves, structure = jax.tree.flatten(found)
    pairs = zip(known, leaves, strict=True)
    return jax.tree.unflatten(structure, [own if given is None else given for given, own in pairs])


def _batch_aware(alone: Pure, together: Pure, mapped: Callable[[Pure], Pure]) -> Pure:
    """`mapped(alone)`, or under a `vmap` that suits a shortcut, `together` with its number.

    The last argument has the shortcuts, each with what the members must share for it. `mapped`
    stands for the inner `vmap`s, which suited none.
    """
    aware = custom_vmap(mapped(alone))

    @aware.def_vmap
    def _(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def further(function: Pure) -> Pure:
            return in_lockstep(mapped(function), batched)

        differs = [any(jax.tree.leaves(marks)) for marks in batched[-1]]
        if size < LEAST_BATCH or all(differs):
            return all_batched(_batch_aware(alone, together, further)(*arguments))
        return all_batched(further(partial(together, differs.index(False)))(*arguments))

    return aware


def _together(engine_is_next: bool, number: int, task: _Task, _: PyTree, needs: list) -> Outcome:
    """With `engine_is_next`, a single solve from the result has no shortcut to try first."""
    shortcut = needs[number][0]
    outcome = _judged(task, _attempt(shortcut, task, shortcut.prepare(task.problem, task.scaling)))
    if engine_is_next:
        passed = outcome.status == Status.CONVERGED.value
        step_sizes = select(passed, _warm_step_sizes(outcome), outcome.step_sizes)
        outcome = outcome._replace(step_sizes=step_sizes)
    return _finished(task, outcome)


# A batch or a path asks for these more than once, and `jit` traces each only once.
_equilibrate, _find_scaling = jax.jit(equilibrate), jax.jit(find_scaling)


@jax.jit
def _iterate(task: _Task) -> Outcome:
    return iterate(*task)


def _attempt(
    shortcut: Shortcut, task: _Task, prepared: PyTree, wanted: Array | bool = True
) -> Attempt:
    limit = jnp.asarray(task.options.max_steps, jnp.int32)
    limit = jnp.where(limit == DEFAULT, task.engine.limits.max_steps, limit)
    limit = jnp.where((task.fault == RUNNING) & wanted, limit, 0)
    return shortcut.attempt(task.problem, task.scaling, prepared, task.start[0], task.tol, limit)


def _attempt_if_new(shortcut: Shortcut, task: _Task, prepared: PyTree) -> Attempt:
    """A start with step sizes comes from the engine, so a shortcut has given up on its like."""
    return _attempt(shortcut, task, prepared, task.start[1].primal_weight == 0)


def _judged(task: _Task, attempt: Attempt) -> Outcome:
    """The final outcome, or else the status `RUNNING` with the start for the engine."""
    outcome = judge(task.problem, task.scaling, attempt.point, task.fault, task.tol)
    passed = outcome.status == Status.CONVERGED.value
    status = jnp.where(passed | (task.fault != RUNNING), outcome.status, RUNNING)
    best = outcome.best
    near = (attempt.steps > 0) & (best.error < NEAR)
    warm = best.point, _warm_step_sizes(outcome)
    point, step_sizes = select(passed, (best.point, task.start[1]), select(near, warm, task.start))
    best = best._replace(point=point)
    return outcome._replace(best=best, status=status, steps=attempt.steps, step_sizes=step_sizes)


def _warm_step_sizes(outcome: Outcome) -> StepSizes:
    return warm_step_sizes(outcome.best.dual_size / outcome.best.primal_size)


def _finished(task: _Task, outcome: Outcome) -> Outcome:
    """A batch is gone through member by member only if one of them is still running."""
    return when(outcome.status == RUNNING, partial(in_groups(_resume_if_running), task), outcome)


def _resume_if_running(task: _Task, outcome: Outcome) -> Outcome:
    def resume(outcome: Outcome) -> Outcome:
        limit = jnp.asarray(task.options.max_steps, jnp.int32)
        limit = jnp.where(limit == DEFAULT, limit, limit - outcome.steps)
        options = dataclasses.replace(task.options, max_steps=limit)
        start = outcome.best.point, outcome.step_sizes
        result = _iterate(task._replace(start=start, options=options))
        return result._replace(steps=outcome.steps + result.steps)

    return when(outcome.status == RUNNING, resume, outcome)
