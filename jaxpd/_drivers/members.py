"""The problems of a path or a sweep, with the work that they share done once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, common_dtype, is_transformed
from jaxpd._core.batching import varying_leaves
from jaxpd._core.node import Node, holds_code, static
from jaxpd._core.sharding import mesh_of
from jaxpd._drivers.family import Family
from jaxpd._drivers.solution import Solution
from jaxpd._drivers.solve import as_solution
from jaxpd._drivers.start import read_start
from jaxpd._packed import pack
from jaxpd._problem import Problem
from jaxpd._solve.batches import applicable, scale, set_up
from jaxpd._solve.conditioning import Conditioning, find_free, may_condition
from jaxpd._solve.first_solvers import LEAST_ENTRIES
from jaxpd._solve.free_entries import is_free_entry
from jaxpd._solve.pipeline import solve_planned
from jaxpd._solve.plan import Context, Plan, make_plan
from jaxpd._solve.request import Options, Start
from jaxpd._solve.stacking import Stacked


class Members(Node):
    """A family as a jitted loop solves it.

    Attributes:
        basis: The matrix and the change of variables of their common `Conditioning`, if any.
        known: The shared parts of the set-up, once `with_set_up` has found them.
        workspace: The Newton matrix that the next solve goes on with, if any.
        gain_together: Whether they share a matrix, and a batch has a first solver that uses that.
        own_numbers: How many numbers of its data a member does not share.
    """

    family: Family
    options: Options
    basis: tuple[Any, Any] | None = None
    known: PyTree = None
    workspace: PyTree = None
    gain_together: bool = static(default=False)
    own_numbers: int = static(default=0)

    @classmethod
    def of(cls, family: Family, values: PyTree, options: Options) -> "Members":
        """To be called outside the loop's `jit`, where the data may still be known."""
        if not mesh_of((family, values)).empty:
            return cls(family, options)
        facts = jax.eval_shape(_facts, cls(family, options), values)
        basis = _common_basis(family, values) if facts.may_condition else None
        return cls(family, options, basis, gain_together=facts.gain_together, own_numbers=facts.own)

    def with_set_up(self, values: PyTree) -> "Members":
        """Find the parts of the metric, and of a first solver's set-up, that no value changes."""

        def parts(value: PyTree) -> list[list[Any]]:
            problem, plan, _ = self.planned(value)
            if problem.A.source.size * problem.A.target.size < LEAST_ENTRIES:
                return []
            first = applicable(plan.first, problem, self.options)
            scaling = scale(packed := pack(jax.lax.stop_gradient(problem)), first.known)
            prepared = set_up(packed, first)
            return [jax.tree.leaves(scaling.metric), jax.tree.leaves(prepared)]

        if not (found := parts(_first(values))):
            return self
        varying = varying_leaves(parts, values)
        known = jax.tree.map(lambda leaf, varies: None if varies else leaf, found, varying)
        return self._replace(known=known)

    def first_workspace(self, values: PyTree) -> PyTree:
        """`None` unless the main solver takes every member, and they share their matrix."""
        problem, plan, _ = self.planned(_first(values))
        first = applicable(plan.first, problem, self.options)
        if self.options.method is not None or first.alone or first.in_batch:
            return None
        if self.options.working_dtype != self.options.dtype:  # it would be rounded between solves
            return None
        if (workspace := plan.solver.first_workspace(pack(problem))) is None:
            return None

        def operators(value: PyTree) -> list[Any]:
            return jax.tree.leaves(pack(self.family(value)).operators)

        return None if any(varying_leaves(operators, values)) else jax.lax.stop_gradient(workspace)

    def planned(self, value: PyTree) -> tuple[Problem, Plan, Conditioning | Stacked | None]:
        """One member, in the variables in which it is solved."""
        problem = self.family(value)
        if presolve := self._presolve(problem):
            problem = presolve.problem
        plan = make_plan(problem, Context(True, self.options.linear_solver))
        first = plan.first._replace(known=self.known)
        plan = plan._replace(solver=plan.solver.with_workspace(self.workspace))
        return problem, plan._replace(first=first), presolve

    def _presolve(self, problem: Problem) -> Conditioning | Stacked | None:
        if self.options.linear_solver == "qr":
            return Stacked.of(problem)
        return None if self.basis is None else Conditioning.given(problem, *self.basis)

    def converted(self, start: Start, values: PyTree) -> Start:
        """A user's start, in the variables of the solves."""
        if self.basis is None and self.options.linear_solver != "qr":
            return start  # without tracing a member
        presolve = self._presolve(self.family(_first(values)))
        return presolve.start(start) if presolve else start

    def solve(self, value: PyTree, start: Start) -> tuple[Solution, Start, PyTree]:
        """The user's solution, and the next start and workspace. Starts are `converted`."""
        problem, plan, presolve = self.planned(value)
        answer, details = solve_planned(problem, plan, self.options, start)
        following = read_start(problem, jax.lax.stop_gradient(as_solution(answer, details)))
        if presolve:
            answer, details = presolve.restore(answer, details, self.options)
        return as_solution(answer, details), following, jax.lax.stop_gradient(details.workspace)


class _Facts(Node):
    may_condition: bool = static()
    gain_together: bool = static()
    own: int = static()


@jax.jit
def _facts(members: Members, values: PyTree) -> _Facts:
    """It is only ever traced, and `jit` remembers the answer."""
    problem, plan, _ = members.planned(_first(values))
    varies = any(varying_leaves(lambda value: jax.tree.leaves(members.family(value).A), values))
    is_entrywise = problem.f.jacobian == "diagonal" and not holds_code(problem.f)
    in_batch = applicable(plan.first, problem, members.options).in_batch
    leaves = jax.tree.leaves(members.family(_first(values)))
    own = varying_leaves(lambda value: jax.tree.leaves(members.family(value)), values)
    return _Facts(
        not varies and is_entrywise and may_condition(problem, members.options),
        not varies and any(jax.tree.leaves(s.shared(pack(problem))) for s in in_batch),
        sum(np.size(leaf) for leaf, is_own in zip(leaves, own, strict=True) if is_own),
    )


def _common_basis(family: Family, values: PyTree) -> tuple[Any, Any] | None:
    """Only an entry that no member penalises may be changed."""
    if is_transformed():
        free = jax.vmap(lambda value: find_free(family(value)), out_axes=None)(values)
    else:
        free = np.flatnonzero(_free_in_all(family, values)).astype(np.int32)
    if not len(free):
        return None
    problem = family(_first(values))
    # One member's weights must not shape the variables of all.
    varies = varying_leaves(lambda value: jax.tree.leaves(family(value).g), values)
    leaves, structure = jax.tree.flatten(problem.g)
    common = [np.full(np.shape(a), np.nan) if v else a for a, v in zip(leaves, varies, strict=True)]
    loss = jax.tree.unflatten(structure, common)
    conditioning = Conditioning.with_free(problem._replace(g=loss), free)
    return None if conditioning is None else (conditioning.problem.A, conditioning.change)


@jax.jit
def _free_in_all(family: Family, values: PyTree) -> Array:
    def is_free(value: PyTree) -> Array:
        problem = family(value)
        return is_free_entry(problem.f, problem.A.source, np.dtype(common_dtype(problem)))

    return jnp.all(jax.vmap(is_free)(values), axis=0)


def _first(values: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], values)
