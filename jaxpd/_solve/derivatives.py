"""Implicit derivatives of a solution, from the KKT conditions written with proxes.

A solution is a fixed point of the joint subproblem at any θ and ρ. With θ large and ρ small, one
Newton step of that subproblem nearly inverts the linearised conditions, using the same active set
and the same factorisation, or conjugate gradients, as the solve. Refinement does the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.implicit import as_root
from jaxpd._problem import Metric, Packed, Point
from jaxpd._solve.loop import Found
from jaxpd._solve.plan import Plan
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.protocol import Part, Subproblem
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd._subproblems.spaces import Reduced

STIFFNESS = {True: 0.36, False: 0.2}
"""√(θ/ρ) as a power of 1/eps, with a factorisation and without. A factor's rounding grows as its
square, and so does the work of conjugate gradients."""
DIGITS, LEAST_PRECISION = 0.6, 1e-3
"""The share of the precision's digits that refinement aims for, and the least that it aims for."""


class Root(NamedTuple):
    """A solution, with what its derivatives need to know of the solve.

    Attributes:
        numbers: The multiplier's size over that of the variables, the solve's error, and what
            its gap is relative to.
    """

    point: Point
    dual_residuals: tuple[Array, ...]
    metric: Metric
    numbers: Array

    @classmethod
    def of(cls, found: Found) -> "Root":
        best = found.outcome.best
        numbers = jnp.stack([best.dual_size / best.primal_size, best.error, best.gap_scale])
        return cls(best.point, best.dual_residuals, found.scaling.metric, numbers)

    @property
    def gap_scale(self) -> Array:
        return self.numbers[2]


def differentiable(problem: Packed, plan: Plan, solution: Root) -> Point:
    """`solution.point`, with the derivatives of a solution of `problem`."""
    metric, (primal_weight, error, _) = solution.metric, jnp.unstack(solution.numbers)
    consensus = Consensus(problem, plan.block)
    equilibration = consensus.equilibration(metric)
    lifted, block, metric = consensus.problem, consensus.lifted_block, consensus.metric(metric)
    root = jax.lax.stop_gradient(consensus.lift(solution.point))
    newton = Semismooth.of(lifted, block, plan.linear_solver)

    stiffness = eps(root.multiplier) ** -STIFFNESS[plan.linear_solver.direct]
    theta = stiffness * primal_weight * metric.rows
    rhos = tuple(primal_weight / stiffness * weight for weight in metric.blocks)
    # The errors that the solve left are held fixed, which makes its point an exact root.
    residuals = consensus.lift_dual_residuals(solution.dual_residuals)
    leftover = jax.lax.stop_gradient(lifted.residual(root.positions))

    def reduce(point: Point) -> Reduced:
        parts = tuple(
            map(Part, lifted.functions, lifted.operators, point.positions, rhos, residuals)
        )
        offset = lifted.residual(point.positions) - leftover
        return newton.reduce(Subproblem(parts, point.multiplier, offset, theta))

    def unknown(point: Point) -> Array:
        return point.multiplier if block is None else point.positions[block]

    def with_unknown(point: Point, value: Array) -> Point:
        if block is None:
            return point._replace(multiplier=value)
        positions = tuple(value if i == block else x for i, x in enumerate(point.positions))
        return point._replace(positions=positions)

    at_root = reduce(root)
    zero, diagonal = (
        jnp.zeros_like(unknown(root)),
        jax.lax.stop_gradient(at_root.objective.diagonal),
    )
    still = tuple(term.operator.target.zeros(zero.dtype) for term in at_root.objective.terms)

    def equation(point: Point) -> Point:
        """No block is eliminated here. In reverse mode that would subtract terms of size θ."""
        reduced = reduce(point)
        error = jax.tree.map(jnp.negative, reduced.change(zero, still))
        return with_unknown(error, reduced.objective.linear / diagonal)

    inverse = newton.inverse(at_root, still)
    follow = jax.linearize(at_root.change, zero, still)[1]

    def rough_inverse(error: Point) -> Point:
        eliminated = error.positions if block is None else (-error.multiplier,)
        pairs = zip(at_root.objective.terms, eliminated, strict=False)
        gradient = sum(term.operator.apply_adjoint(part) for term, part in pairs)
        w = inverse(diagonal * unknown(error) + gradient)
        change = follow(w, at_root.objective.products(w))
        return jax.tree.map(jnp.add, change, with_unknown(error, zero))

    precision = eps(zero) ** DIGITS
    if not plan.linear_solver.direct:  # no more digits than the solution has
        precision = jnp.clip(error / 10, precision, LEAST_PRECISION)
    weights = Point(equilibration.times(primal_weight / stiffness).blocks, 1 / theta)
    return consensus.lower(as_root(equation, root, rough_inverse, weights, precision))
