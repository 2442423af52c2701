"""A user's `make_problem` as a pytree, so that new data of the same shape compile nothing."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import PyTree, is_number_list
from jaxpd._core.batching import varying_leaves
from jaxpd._core.node import Node, holds_code, static, walk
from jaxpd._core.program import Code
from jaxpd._core.sharding import evaluate
from jaxpd._drivers.solution import Solution
from jaxpd._drivers.solve import solve_checked
from jaxpd._drivers.sums import Splitting
from jaxpd._problem import Problem, check_problem, pack
from jaxpd._solve.batches import applicable, set_up
from jaxpd._solve.closures import hoist_closures
from jaxpd._solve.plan import Context, Plan, make_plan
from jaxpd._solve.request import Options, Start
from jaxpd._solve.shortcuts import LEAST_ENTRIES

Family = Callable[[PyTree], Problem]


class _Traced(Node):
    constants: list[Any]
    code: Code = static()
    structure: Any = static()

    def __call__(self, value: PyTree) -> Problem:
        leaves = evaluate(self.code.jaxpr, [*self.constants, *jax.tree.leaves(value)])
        return jax.tree.unflatten(self.structure, leaves)


def read_family(make_problem: Family, values: PyTree) -> tuple[Family, PyTree, Problem, Splitting]:
    """The family and its values for a jitted loop, a member's shapes, and how sums were split."""
    family, values, shapes = _trace(make_problem, values)
    if (splitting := Splitting.of(shapes)).is_needed:
        family, values, shapes = _trace(lambda value: splitting.split(make_problem(value)), values)
    return family, values, shapes, splitting


def _trace(make_problem: Family, values: PyTree) -> tuple[Family, PyTree, Problem]:
    if not callable(make_problem):
        raise TypeError(f"make_problem must map a value to a problem, not be {make_problem!r:.60}.")
    values = jax.tree.map(
        lambda leaf: jnp.asarray(np.asarray(leaf) if isinstance(leaf, range) else leaf),
        values,
        is_leaf=is_number_list,
    )
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "values must be an array, or a pytree of arrays, with one first axis that is not "
            f"empty, but has shape {jax.tree.map(jnp.shape, values)}."
        )

    def member(value: PyTree) -> Problem:
        check_problem(problem := make_problem(value), "The result of make_problem")
        return problem

    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=leaf.weak_type),
        values,
    )
    closed, shapes = jax.make_jaxpr(member, return_shape=True)(one)
    if any(map(holds_code, walk(shapes))):
        # That code may close over the value, so the problem has to be made where it is solved.
        return jax.tree_util.Partial(member), values, shapes
    return _Traced(list(closed.consts), Code.of(closed), jax.tree.structure(shapes)), values, shapes


def planned(problem: Problem, options: Options) -> tuple[Problem, Plan]:
    """One problem of a family, inside its jitted loop, with its plan."""
    problem = hoist_closures(problem)
    return problem, make_plan(problem, Context(True, options.linear_solver))


def shared_set_up(family: Family, values: PyTree, options: Options) -> PyTree:
    """The parts of the scaling, and of a shortcut's preparation, that no value changes."""

    def parts(value: PyTree) -> list[list[Any]]:
        problem, plan = planned(family(value), options)
        if problem.A.source.size * problem.A.target.size < LEAST_ENTRIES:
            return []
        problem, shortcuts = jax.lax.stop_gradient(problem), plan.shortcuts
        found = set_up(pack(problem), applicable(shortcuts, problem, options))
        return list(map(jax.tree.leaves, found))

    first = parts(jax.tree.map(lambda leaf: leaf[0], values))
    if not first:
        return None
    varying = varying_leaves(parts, values)
    return jax.tree.map(lambda leaf, varies: None if varies else leaf, first, varying)


def runs_together(family: Family, values: PyTree, options: Options) -> bool:
    """Whether the members share a matrix, and a batch has a shortcut that gains from that."""
    candidates: list[Any] = []

    def matrix(value: PyTree) -> PyTree:
        problem, plan = planned(family(value), options)
        candidates.extend(applicable(plan.shortcuts, problem, options).in_batch)
        return jax.tree.leaves(problem.A)

    return not any(varying_leaves(matrix, values)) and bool(candidates)


def solve_member(problem: Problem, options: Options, start: Start, known: PyTree) -> Solution:
    """`known` is from `shared_set_up`."""
    problem, plan = planned(problem, options)
    plan = plan._replace(shortcuts=plan.shortcuts._replace(known=known))
    return solve_checked(problem, plan, options, start)
