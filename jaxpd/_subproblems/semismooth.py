"""A subproblem solved by semismooth Newton (Qi and Sun, 1993), in the smaller of its spaces."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, PyTree, eps
from jaxpd._core.implicit import as_root, without_derivative
from jaxpd._core.reductions import total
from jaxpd._linalg.protocol import Analysis, LinearSolver
from jaxpd._packed import Packed, Point
from jaxpd._subproblems.newton import Minimiser, minimise
from jaxpd._subproblems.protocol import Part, Subproblem
from jaxpd._subproblems.spaces import Reduced, in_multiplier, in_variable
from jaxpd.operators import Operator

MAX_STEPS, MAX_EXACT_STEPS = 200, 500
EXACT_DIGITS, DERIVATIVE_DIGITS = 0.75, 0.525
"""The shares of the precision's digits that an exact step and its derivatives have."""
DERIVATIVE_REGULARISATION = 16
"""In roundings. A derivative has no second try at a factorisation."""


class Semismooth(NamedTuple):
    """Newton's method in the variable of `block`, or in the multiplier if that is `None`.

    Attributes:
        hessian: That of the block's function, if it is constant.
    """

    block: int | None
    hessian: Operator | None
    analysis: Analysis

    @classmethod
    def of(cls, problem: Packed, block: int | None, linear_solver: LinearSolver) -> "Semismooth":
        zeros, one = problem.zeros(), jnp.ones((), problem.b.dtype)
        hessian = None if block is None else problem.functions[block].constant_hessian(zeros[block])
        parts = tuple(map(Part, problem.functions, problem.operators, zeros, (one, one), zeros))
        sample = _reduce(Subproblem(parts, problem.b, problem.b, one), block, hessian)
        return cls(block, hessian, linear_solver.analyse(sample.objective.system))

    def reduce(self, sub: Subproblem) -> Reduced:
        return _reduce(sub, self.block, self.hessian)

    def approximate(
        self,
        sub: Subproblem,
        squared_tolerance: Array,
        rounding: Array,
        workspace: PyTree,
        wanted: Array,
    ) -> tuple[Point, Minimiser]:
        """A solution whose error is at most the tolerance times the length of the step.

        A gain below `rounding`, which is about that of ‖λ‖²/θ + ρ‖x‖², does not count.
        """
        reduced = self.reduce(sub)
        found = self._minimise(reduced, squared_tolerance, rounding, MAX_STEPS, workspace, wanted)
        return reduced.recover(found.w, found.products, found.term_gradients), found

    def solve(self, sub: Subproblem) -> Point:
        """The solution to working precision, differentiated implicitly."""
        reduced = self.reduce(sub)
        objective = reduced.objective
        tolerance, precision = (eps(sub.offset) ** d for d in (EXACT_DIGITS, DERIVATIVE_DIGITS))

        def search() -> Minimiser:
            squares = [part.rho * part.position**2 for part in sub.parts]
            size = sum(map(total, [sub.multiplier / sub.theta * sub.multiplier, *squares]))
            return self._minimise(
                reduced, tolerance**2, eps(sub.offset) * jnp.asarray(size), MAX_EXACT_STEPS
            )

        found = without_derivative(search)
        inverse = self.inverse(reduced, found.products)
        w = as_root(objective.gradient, found.w, inverse, jnp.ones_like(found.w), precision)
        # The products that the search added up are more accurate than fresh ones.
        products = tuple(
            old + (new - jax.lax.stop_gradient(new))
            for old, new in zip(found.products, objective.products(w), strict=True)
        )
        return reduced.recover(w, products, objective.term_gradients(products))

    def inverse(self, reduced: Reduced, products: tuple[Array, ...]) -> LinearMap:
        """The inverse of the Newton matrix at `products`, as a linear map with no derivative."""
        objective, analysis = reduced.objective, self.analysis
        regularisation = jnp.asarray(DERIVATIVE_REGULARISATION, objective.linear.dtype)
        weights = objective.term_hessians(products)
        return analysis.factor(
            objective.diagonal, weights, analysis.workspace(), regularisation
        ).solve

    def _minimise(
        self,
        reduced: Reduced,
        squared_tolerance: float | Array,
        rounding: Array,
        max_steps: int,
        workspace: PyTree = None,
        wanted: Array | bool = True,
    ) -> Minimiser:
        return minimise(
            reduced.objective,
            self.analysis,
            lambda w, gradients: [squared_tolerance * v for v in reduced.step_length(w, gradients)],
            rounding,
            max_steps,
            self.analysis.workspace() if workspace is None else workspace,
            wanted,
        )


def _reduce(sub: Subproblem, block: int | None, hessian: Operator | None) -> Reduced:
    if block is None:
        return in_multiplier(sub)
    if block == 0:
        return in_variable(sub, hessian)
    reduced = in_variable(sub._replace(parts=sub.parts[::-1]), hessian)
    return reduced._replace(
        recover=lambda *parts: reduced.recover(*parts).swapped(),
        change=lambda *parts: reduced.change(*parts).swapped(),
    )
