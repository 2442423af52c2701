"""Implicit derivatives of a solution, from the KKT conditions written with proxes.

A solution is a fixed point of the joint subproblem at any θ and ρ. With θ large and ρ small, one
Newton step of that subproblem nearly inverts the linearised conditions, using the same active set
and the same factorisation, or conjugate gradients, as the solve. Refinement does the rest.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import cast, eps, select
from jaxpd._core.implicit import as_root
from jaxpd._core.sharding import automatic_axes
from jaxpd._packed import Packed, Point, pack, unpack_point
from jaxpd._problem import Problem
from jaxpd._solve.exact import exact_root
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.minimum_norm import counted_blocks, plan_projection, projection_problem
from jaxpd._solve.plan import Derivative, Plan
from jaxpd._solve.request import Options
from jaxpd._solve.result import Answer, Root
from jaxpd._solve.smoothing import central_point, with_barriers
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.protocol import Part, Subproblem
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd._subproblems.spaces import Reduced
from jaxpd._termination.status import Status

STIFFNESS = {True: 0.36, False: 0.2}
"""√(θ/ρ) as a power of 1/eps, with a factorisation and without. A factor's rounding grows as its
square, and so does the work of conjugate gradients."""
DIGITS, LEAST_PRECISION = 0.6, 1e-3
"""The share of the precision's digits that refinement aims for, and the least that it aims for."""


@automatic_axes
def tangent(
    problem: Problem,
    plan: Plan,
    options: Options,
    status: Array,
    roots: tuple[Root, ...],
    moves: dict[int, Array],
) -> Answer:
    """The answer's change when the problem's leaves with these numbers move."""
    own, given = plan.derivative, cast(problem, options.dtype)
    dtype = options.working_dtype if own.linear_solver.direct else options.dtype
    leaves, structure = jax.tree.flatten(cast(given, dtype))
    held, options, roots = jax.lax.stop_gradient(cast((given, options, roots), dtype))
    if options.smoothing is None:
        succeeded = status == Status.CONVERGED.value
        roots = exact_root(pack(held), own, roots[0], succeeded), *roots[1:]
    else:
        centre, succeeded = central_point(pack(held), own, options, roots[0].best.point, status)
        roots = (centre,)

    def answer(moving: dict[int, Array]) -> Answer:
        fill = options.failed_derivative
        if fill == "zero":  # in reverse mode, NaN data would spoil a zero on its way back
            moving = with_failed_derivative(fill, moving, succeeded)
        moved = jax.tree.unflatten(structure, [moving.get(i, a) for i, a in enumerate(leaves)])
        found = _answer(moved, own, options, roots, succeeded)
        return with_failed_derivative(fill, found, succeeded)

    change = jax.jvp(answer, ({i: leaves[i] for i in moves},), (cast(moves, dtype),))[1]
    return cast(change, options.dtype)


def _answer(
    problem: Problem, plan: Derivative, options: Options, roots: tuple[Root, ...], succeeded: Array
) -> Answer:
    packed = pack(problem)
    if options.smoothing is not None:
        packed = with_barriers(packed, options.smoothing)
    point = _differentiable(packed, plan, roots[0])
    if roots[1:]:
        projection = projection_problem(
            packed, counted_blocks(problem), *roots[0], point, options.tol
        )
        plan = plan_projection(projection, options).derivative
        root = exact_root(jax.lax.stop_gradient(projection), plan, roots[1], succeeded)
        least = _differentiable(projection, plan, root)
        point = point._replace(positions=select(succeeded, least.positions, point.positions))
    return Answer(unpack_point(problem, point), packed.objective(point.positions))


def _differentiable(problem: Packed, plan: Derivative, found: Root) -> Point:
    """The root's point, with the derivatives of a solution of `problem`."""
    metric, solution = found.scaling.metric, found.best
    primal_weight, error = solution.dual_size / solution.primal_size, solution.error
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
