"""The search for a solution, of one problem or of a batch of them.

    try a first solver, if the plan has one  →  check  →  run the main solver, unless that passed

Under `vmap` the set-up runs in lockstep, so what depends only on shared leaves is done once. So do
steps that are only products. Whatever factorises goes in groups, which bounds its memory.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxpd._core.arrays import PyTree, select
from jaxpd._core.batching import Pure, all_batched, in_groups, in_lockstep, where_needed
from jaxpd._core.sharding import may_be_spread
from jaxpd._packed import Packed
from jaxpd._problem import Problem
from jaxpd._scaling.equilibration import equilibrate
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.attempt import attempt
from jaxpd._solve.first_solvers import FirstSolvers
from jaxpd._solve.loop import Outcome, blank_history, watched
from jaxpd._solve.request import DEFAULT, Options
from jaxpd._solve.task import Task, by_main_solver
from jaxpd._solvers.protocol import WARM_ERROR, Solver, StepSizes
from jaxpd._termination.optimality import with_correction
from jaxpd._termination.status import RUNNING, Status

LEAST_BATCH = 4
"""A smaller batch gains too little from a first solver of its own to pay for compiling it."""


def find_solution(task: Task, first: FirstSolvers) -> Outcome:
    first, packed = applicable(first, task.problem, task.options), task.packed
    group = first.group

    def alone(task: Task, solver: Solver | None, _candidates: list) -> Outcome:
        if solver is None:
            return in_groups(by_main_solver, group)(task)
        # Step sizes in the start mean that the last solve needed the main solver: skip the first.
        wanted = task.start[1].primal_weight == 0
        return _finished(task, in_groups(_attempted, group)(solver, task, wanted), group)

    def together(number: int, task: Task, alone: Solver | None, candidates: list) -> Outcome:
        solver = candidates[number][0].set_up(task.packed)
        outcome = in_groups(_attempted, group if solver.factorises else None)(solver, task, True)
        if alone is None:  # a single solve from this result will be the main solver's
            passed = outcome.status == Status.CONVERGED.value
            step_sizes = select(passed, _warm_step_sizes(outcome), outcome.step_sizes)
            outcome = outcome._replace(step_sizes=step_sizes)
        return _finished(task, outcome, group)

    candidates = [(solver, solver.shared(packed)) for solver in first.in_batch]
    solve = _batch_aware(alone, together, lambda function: function) if candidates else alone
    return solve(task, set_up(packed, first), candidates)


def applicable(first: FirstSolvers, problem: Problem, options: Options) -> FirstSolvers:
    """None with a method or the least norm, nor on a sharded matrix, which they would gather."""
    if options.minimum_norm or options.method is not None or may_be_spread(problem.A):
        return first._replace(alone=None, in_batch=())
    return first


def scale(problem: Packed, known: PyTree = None) -> Scaling:
    return _find_scaling(problem, _known_or(known and known[0], _equilibrate(problem)))


def set_up(problem: Packed, first: FirstSolvers) -> Solver | None:
    """The first solver of a single problem, with its factor or Gram matrix."""
    solver = None if first.alone is None else first.alone.set_up(problem)
    return _known_or(first.known and first.known[1], solver)


def _known_or(known: list[Array | None] | None, found: PyTree) -> PyTree:
    """`found`, with the leaves that are known in their places. The compiler drops their work."""
    if known is None:
        return found
    leaves, structure = jax.tree.flatten(found)
    pairs = zip(known, leaves, strict=True)
    return jax.tree.unflatten(structure, [own if given is None else given for given, own in pairs])


def _batch_aware(alone: Pure, together: Pure, mapped: Callable[[Pure], Pure]) -> Pure:
    """`alone`, or `together` under a `vmap` along which the members share what a solver needs.

    The last argument lists the candidates, each with what it needs shared, and `together` gets the
    number of the first that suits. `mapped` applies the inner `vmap`s, along which none did.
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


# A batch or a path asks for these more than once, and `jit` traces each only once.
_equilibrate, _find_scaling = jax.jit(equilibrate), jax.jit(find_scaling)


def _attempted(solver: Solver, task: Task, wanted: Array) -> Outcome:
    """The final outcome, or else the status `RUNNING` with the start for the main solver."""
    own = task.for_steps_of(solver)
    problem, tol, limit = own.packed, own.options.tol, own.options.max_steps
    limit = jnp.where(limit == DEFAULT, task.solver.limits.max_steps, limit)
    limit = jnp.where((task.fault == RUNNING) & wanted, limit, 0)
    best, steps = attempt(problem, own.scaling, solver, own.start[0], tol, limit)
    if not solver.factorises:  # columns that are too nearly dependent for it may suit Newton
        best = with_correction(problem, own.scaling, best, tol)
    is_solved = best.is_within(tol) & (task.fault == RUNNING)
    status = jnp.where(is_solved, Status.CONVERGED.value, task.fault)
    no_ray = jax.tree.map(jnp.zeros_like, best.point)
    outcome = own.rounded(Outcome(own.scaling, best, status, steps, no_ray, task.start[1], None))

    passed, best = outcome.status == Status.CONVERGED.value, outcome.best
    status = jnp.where(passed, outcome.status, task.fault)
    row = watched(best, steps, status, 1, task.options.tol, task.options)
    if task.options.history:  # the main solver's history replaces it, if that runs
        blank = blank_history(task.solver, task.options, task.options.tol)
        outcome = outcome._replace(history=blank.at[0].set(row).T)
    near, warm = (steps > 0) & (best.error < WARM_ERROR), (best.point, _warm_step_sizes(outcome))
    point, step_sizes = select(passed, (best.point, task.start[1]), select(near, warm, task.start))
    best = best._replace(point=point)
    return outcome._replace(best=best, status=status, step_sizes=step_sizes)


def _warm_step_sizes(outcome: Outcome) -> StepSizes:
    return StepSizes.warm(outcome.best.dual_size / outcome.best.primal_size)


def _finished(task: Task, outcome: Outcome, group: int | None) -> Outcome:
    return where_needed(_resumed, group)(outcome.status == RUNNING, outcome, task)


def _resumed(outcome: Outcome, task: Task) -> Outcome:
    limit = task.options.max_steps
    limit = jnp.where(limit == DEFAULT, limit, limit - outcome.steps)
    options = dataclasses.replace(task.options, max_steps=limit)
    start = outcome.best.point, outcome.step_sizes
    result = by_main_solver(task._replace(start=start, options=options, taken=outcome.steps))
    return result._replace(steps=outcome.steps + result.steps)
