"""Implicit derivatives of a solution, from the KKT conditions written with proxes.

A solution is a fixed point of the joint subproblem at any θ and ρ. With θ large and ρ small, one
Newton step of that subproblem nearly inverts the linearised conditions, using the same active set
and the same factorisation, or conjugate gradients, as the solve. Refinement does the rest.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.implicit import as_root
from jaxpd._drivers.lifting import Lifting
from jaxpd._drivers.optimality import Report
from jaxpd._drivers.plan import Plan
from jaxpd._methods.steps import Metric
from jaxpd._problem import Packed, Point
from jaxpd._subproblems.coupled import Newton
from jaxpd._subproblems.spaces import Reduced
from jaxpd._subproblems.subproblem import Part, Subproblem


def differentiable(problem: Packed, plan: Plan, metric: Metric, report: Report) -> Point:
    """`report.point`, with the derivatives of a solution of `problem`."""
    lifting = Lifting(problem, plan.kept)
    units = lifting.equilibration(metric)
    lifted, kept, metric = lifting.problem, lifting.lifted_kept, lifting.metric(metric)
    root = jax.lax.stop_gradient(lifting.lift(report.point))
    newton = Newton.of(lifted, kept, plan.factorise)

    # The factorisation's rounding grows as the square of the stiffness, and so does CG's work.
    stiffness = eps(root.multiplier) ** (-0.36 if plan.factorise else -0.2)
    balance = report.dual_size / report.primal_size
    theta = stiffness * balance * metric.rows
    rhos = tuple(balance / stiffness * weight for weight in metric.blocks)
    # The errors that the solve left are held fixed, which makes its point an exact root.
    pulls = lifting.lift_defects(report.defects)
    leftover = jax.lax.stop_gradient(lifted.residual(root.positions))

    def reduce(point: Point) -> Reduced:
        parts = tuple(map(Part, lifted.functions, lifted.operators, point.positions, rhos, pulls))
        offset = lifted.residual(point.positions) - leftover
        return newton.reduce(Subproblem(parts, point.multiplier, offset, theta))

    def unknown(point: Point) -> Array:
        return point.multiplier if kept is None else point.positions[kept]

    def with_unknown(point: Point, value: Array) -> Point:
        if kept is None:
            return point._replace(multiplier=value)
        positions = tuple(value if i == kept else x for i, x in enumerate(point.positions))
        return point._replace(positions=positions)

    at_root = reduce(root)
    zero, diagonal = (
        jnp.zeros_like(unknown(root)),
        jax.lax.stop_gradient(at_root.objective.diagonal),
    )
    still = tuple(term.operator._target.zeros(zero.dtype) for term in at_root.objective.terms)

    def equation(point: Point) -> Point:
        reduced = reduce(point)
        objective = reduced.objective
        gradient = objective.linear + objective.pull_back(objective.slopes(still))
        error = jax.tree.map(jnp.subtract, point, reduced.recover(zero, still))
        return with_unknown(error, gradient / diagonal)

    inverse = newton.inverse(at_root, still)
    follow = jax.linearize(at_root.recover, zero, still)[1]

    def rough_inverse(error: Point) -> Point:
        w = inverse(diagonal * unknown(error))
        change = follow(w, at_root.objective.images(w))
        return jax.tree.map(jnp.add, change, with_unknown(error, zero))

    precision = eps(zero) ** 0.6
    if not plan.factorise:  # no more digits than the solution has
        precision = jnp.clip(report.error / 10, precision, 1e-3)
    weights = Point(units.times(balance / stiffness).blocks, 1 / theta)
    return lifting.lower(as_root(equation, root, rough_inverse, weights, precision))
