"""Choosing the space for Newton's method, and solving a subproblem in it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.implicit import as_root, without_derivative
from jaxpd._core.reductions import total
from jaxpd._problem import Packed, Point
from jaxpd._subproblems.hessian import Assembly, Cholesky, ConjugateGradients
from jaxpd._subproblems.newton import Minimiser, minimise
from jaxpd._subproblems.spaces import Reduced, can_eliminate, in_multiplier, in_variable
from jaxpd._subproblems.subproblem import Part, Subproblem
from jaxpd.operators import Operator

MAX_FACTOR_SIZE = 4000
"""The side of the largest matrix that is ever factorised."""
MAX_EXACT_STEPS = 500


class Space(NamedTuple):
    """Where Newton's method works: in the variable of block `kept`, or in the multiplier."""

    kept: int | None
    size: int


def spaces(problem: Packed, may_copy: bool = False) -> list[Space]:
    """The spaces that the structure allows, the best first. See `Lifting` for `may_copy`."""
    blocks = list(zip(problem.functions, problem.operators, strict=True))
    options = [Space(None, problem.b.size)]
    for i, (f, A) in enumerate(blocks):
        others = blocks[:i] + blocks[i + 1 :]
        if (f._smooth or (may_copy and others)) and all(can_eliminate(*other) for other in others):
            options.append(Space(i, A._source.size))

    def cost(space: Space) -> int:
        # The prox of a coupled smooth function is a linear solve of its own.
        inner = [A._source.size for f, A in blocks if f._smooth and not f._entrywise]
        return space.size + sum(inner) * (space.kept is None)

    return sorted(options, key=cost)


class Newton(NamedTuple):
    """Semismooth Newton for the subproblems of one problem, with what they share made once."""

    kept: int | None
    hessian: Operator | None
    linear_solver: Any
    empty: Assembly | None = None

    @classmethod
    def of(cls, problem: Packed, kept: int | None, factorise: bool) -> "Newton":
        zeros, one = problem.zeros(), jnp.ones((), problem.b.dtype)
        hessian = None if kept is None else problem.functions[kept]._hessian(zeros[kept])
        newton = cls(kept, hessian, ConjugateGradients(eps(one) ** 0.4))
        if not factorise:
            return newton
        parts = tuple(map(Part, problem.functions, problem.operators, zeros, (one, one), zeros))
        sample = newton.reduce(Subproblem(parts, problem.b, problem.b, one))
        cholesky = Cholesky.of(sample.objective)
        return newton._replace(linear_solver=cholesky, empty=cholesky.empty(sample.objective))

    def reduce(self, sub: Subproblem) -> Reduced:
        if self.kept is None:
            return in_multiplier(sub)
        if self.kept == 0:
            return in_variable(sub, self.hessian)
        reduced = in_variable(sub._replace(parts=sub.parts[::-1]), self.hessian)
        return reduced._replace(recover=lambda w, images: reduced.recover(w, images).swapped())

    def approximate(
        self, sub: Subproblem, tolerance: Array, max_steps: Array, assembly: Assembly | None
    ) -> tuple[Point, Minimiser]:
        """A solution whose error is at most `tolerance` times the length of the step."""
        reduced = self.reduce(sub)
        found = self._minimise(sub, reduced, tolerance, max_steps, assembly)
        return reduced.recover(found.w, found.images), found

    def exact(self, sub: Subproblem) -> Point:
        """The solution to working precision, differentiated implicitly."""
        reduced = self.reduce(sub)
        objective = reduced.objective
        tolerance = eps(sub.offset) ** 0.75
        found = without_derivative(lambda: self._minimise(sub, reduced, tolerance, MAX_EXACT_STEPS))
        inverse = self.inverse(reduced, found.images)
        w = as_root(objective.gradient, found.w, inverse, jnp.ones_like(found.w), tolerance**0.7)
        # The images that the search added up are more accurate than a fresh product.
        images = tuple(
            old + (new - jax.lax.stop_gradient(new))
            for old, new in zip(found.images, objective.images(w), strict=True)
        )
        return reduced.recover(w, images)

    def inverse(self, reduced: Reduced, images: tuple[Array, ...]) -> Any:
        """The inverse of the Newton matrix at `images`, as a linear map with no derivative."""
        damping = jnp.asarray(16, reduced.objective.linear.dtype)
        return self.linear_solver.inverse(reduced.objective, images, self.empty, damping)[0]

    def _minimise(
        self,
        sub: Subproblem,
        reduced: Reduced,
        tolerance: float | Array,
        max_steps: int | Array,
        assembly: Assembly | None = None,
    ) -> Minimiser:
        size = total(sub.multiplier / sub.theta * sub.multiplier)
        size += sum(total(part.rho * part.position**2) for part in sub.parts)
        return minimise(
            reduced.objective,
            self.linear_solver,
            lambda w, slopes: tolerance**2 * reduced.travel(w, slopes),
            size,
            max_steps,
            self.empty if assembly is None else assembly,
        )
