"""Solving a problem whose sums have no prox, by giving each term a copy of its argument.

min f₀(x) + f₁(x) + g₀(Mx) + g₁(Mx) is min f₀(x) + h(Kx), with K = [M; M; I] and h = (g₀, g₁, f₁).
Any other problem is first written in that form, with the variable (x, y) and g the set {b}.

A smooth term that couples entries stays on x, where Newton's method needs no prox of it. The
variable that is returned is always that of the first term, whose bounds and zeros are exact.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpd._core.arrays import PyTree
from jaxpd._core.layout import Layout
from jaxpd._drivers.solution import Solution, Variables
from jaxpd._drivers.start import as_start, moved
from jaxpd._packed import pack_point, unpack_point
from jaxpd._problem import Problem, composite, is_composite
from jaxpd.functions import Box, Function, Separable, terms_of, traits_of
from jaxpd.operators import Identity, hstack, vstack


class SplitSums(NamedTuple):
    """How one problem's sums are split. Without such a sum, each method returns its argument.

    Attributes:
        original: The problem as it was given. Only its structure is read.
        rows: How many terms take the constraint's rows as their argument.
        copies: How many take a copy of the variable.
        kept: The number of the term that stays on the variable itself.
    """

    original: Problem
    rows: int
    copies: int
    kept: int

    @classmethod
    def of(cls, problem: Problem) -> "SplitSums":
        of_f, of_g = (1 if h is None else len(terms_of(h)) for h in (problem.f, problem.g))
        rows, copies = (of_g, of_f - 1) if is_composite(problem) else (1, max(of_f, of_g) - 1)
        terms = terms_of(_as_composite(problem)[0]) if copies else []
        coupled = (
            i for i, f in enumerate(terms) if traits_of(f).smooth and f.jacobian != "diagonal"
        )
        return cls(problem, rows, copies, next(coupled, 0))

    @property
    def is_needed(self) -> bool:
        return self.rows + self.copies > 1

    def split(self, problem: Problem) -> Problem:
        """The same problem, with a prox for each of its functions."""
        if not self.is_needed:
            return problem
        f, g, M = _as_composite(problem)
        others, on_rows = terms_of(f), terms_of(g)
        kept = others.pop(self.kept)
        blocks = [M] * len(on_rows) + [Identity(M.source)] * len(others)
        return composite(kept, Separable([*on_rows, *others]), vstack(blocks))

    def extend(self, start: Any) -> Any:
        """A start for the split problem. The first term takes the whole multiplier."""
        if not self.is_needed or (start := as_start(start)) is None:
            return start
        problem = self.original
        point = pack_point(problem, start.x, start.y, start.multiplier, "start.")
        own_x, own_y, multiplier = unpack_point(problem, point)
        x = (own_x, own_y) if self._joins else own_x
        rows = own_y if is_composite(problem) else _zeros(multiplier)
        unused = [_zeros(rows)] * (self.rows - 1) + [_zeros(x)] * self.copies
        y = [rows] * self.rows + [x] * self.copies
        is_known = start.y is not None or isinstance(start, Solution)
        multipliers = None if start.multiplier is None else [multiplier, *unused]
        return moved(start, x, y if is_known else None, multipliers)

    def restrict(self, solution: Solution) -> Solution:
        """A solution of the split problem, or a batch of them, in the original's variables."""
        if not self.is_needed:
            return solution

        def own(x: PyTree, y: list, multiplier: list, shares: int = self.rows) -> Variables:
            total = jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *multiplier[:shares])
            if self._joins:
                return Variables(x[0], x[1], total)
            return Variables(x, y[0] if is_composite(self.original) else None, total)

        return dataclasses.replace(
            solution,
            **own(
                solution.y[self.rows] if self.kept else solution.x, solution.y, solution.multiplier
            )._asdict(),
            certificate=own(*solution.certificate),
            scaling=own(*solution.scaling, shares=1),
        )

    @property
    def _joins(self) -> bool:
        """Whether x and y become one variable."""
        return self.original.g is not None and not is_composite(self.original)


def _as_composite(problem: Problem) -> tuple[Function, Any, Any]:
    if is_composite(problem):
        return problem.f, problem.g, problem.A
    rows = problem.A.target
    b = rows.pack(problem.b) if Layout.of(problem.b) == rows else problem.b
    equal = Box(0.0, 0.0).shift(b)
    if problem.g is None:
        return problem.f, equal, problem.A
    return Separable((problem.f, problem.g)), equal, hstack((problem.A, problem.B))


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)
