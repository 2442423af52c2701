"""The problem that is solved in the place of a user's: real, and with a prox for each function."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpd._core.pairs import from_pairs
from jaxpd._drivers.solution import Solution, Variables
from jaxpd._drivers.start import as_start, moved
from jaxpd._drivers.sums import SplitSums
from jaxpd._packed import point_on_pairs
from jaxpd._problem import Problem, has_complex_variables, real_form


class Reformulation(NamedTuple):
    """The way to that problem and back. Where nothing is needed, each method returns its argument.

    Attributes:
        original: The problem as it was given. Only its structure is read.
        sums: How the sums of its real form are split.
    """

    original: Problem
    sums: SplitSums

    @classmethod
    def of(cls, problem: Problem) -> "Reformulation":
        if has_complex_variables(problem):
            return cls(problem, SplitSums.of(jax.eval_shape(real_form, problem)))
        return cls(problem, SplitSums.of(problem))

    @property
    def is_needed(self) -> bool:
        return has_complex_variables(self.original) or self.sums.is_needed

    def split(self, problem: Problem) -> Problem:
        """The problem to solve."""
        return self.sums.split(real_form(problem))

    def extend(self, start: Any) -> Solution | Variables | None:
        """A user's start, for the problem to solve."""
        start = as_start(start)
        if start is not None and has_complex_variables(self.original):
            point = point_on_pairs(self.original, start.x, start.y, start.multiplier, "start.")
            start = moved(start, *point)
        return self.sums.extend(start)

    def restrict(self, solution: Solution) -> Solution:
        """A solution of that problem, or a batch of them, in the user's variables."""
        solution = self.sums.restrict(solution)
        if not has_complex_variables(self.original):
            return solution
        axis = solution.status.ndim
        return dataclasses.replace(
            moved(solution, *from_pairs((solution.x, solution.y, solution.multiplier), axis)),
            certificate=from_pairs(solution.certificate, axis),
            scaling=jax.tree.map(lambda s: jnp.prod(jnp.sqrt(s), axis), solution.scaling),
        )
