"""The solution of least norm, as a second problem: the projection of zero on the solutions.

Given a multiplier, the solutions are the feasible points at which each function has the same
subgradient as at the first solution: they lie on one face of each function.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import cast, largest, select
from jaxpd._core.node import build
from jaxpd._packed import Packed, Point
from jaxpd._problem import Problem, is_composite
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solve.loop import Outcome, iterate
from jaxpd._solve.plan import Context, Plan, choose
from jaxpd._solve.request import Options
from jaxpd._solve.result import Root
from jaxpd._solve.task import Task
from jaxpd._solvers.protocol import StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.optimality import assess
from jaxpd._termination.residuals import dual_scale, measure
from jaxpd._termination.status import RUNNING, Status, is_sound
from jaxpd.functions import ConvexSet, Modified, Structured

STAGE_SHARE, STAGE_ROUNDINGS = 1e-4, 20
"""A stage's tolerance is this share of `tol`, but no less than so many roundings."""
SAME_SUBGRADIENT = 0.3
"""Subgradients that differ by this share of what `tol` allows count as equal."""


def least_norm(task: Task) -> tuple[Outcome, tuple[Root, ...]]:
    """The outcome of both stages together, and the root of each."""
    task = task.for_steps_of(task.solver)
    problem, scaling, options, tol = task.packed, task.scaling, task.options, task.options.tol
    # Each stage aims well below `tol`: a face is read off the multiplier's digits.
    aim = jnp.minimum(tol, jnp.maximum(STAGE_SHARE * tol, STAGE_ROUNDINGS * scaling.resolution))
    first = task.iterated(aim)

    best, counted = first.best, counted_blocks(task.problem)
    projection = projection_problem(problem, counted, scaling, best, best.point, tol)
    begin = best.point._replace(multiplier=jnp.zeros_like(problem.b))
    unset = StepSizes.unknown(tol)
    fault = jnp.where(_met(first, tol), RUNNING, first.status)
    own = find_scaling(projection)._replace(resolution=scaling.resolution)
    solver = plan_projection(projection, options).solver
    second = iterate(projection, own, solver, (begin, unset), fault, aim, options)

    outcome = task.rounded(_combined(problem, scaling, first, second, tol))
    return outcome, cast((Root(scaling, best), Root(own, second.best)), options.dtype)


def counted_blocks(problem: Problem) -> int:
    """How many blocks count in the norm of a solution."""
    return 1 if is_composite(problem) else 2


def plan_projection(projection: Packed, options: Options) -> Plan:
    return choose(projection, Context(True, options.linear_solver))


def _met(outcome: Outcome, tol: Array) -> Array:
    """Whether a stage that aimed lower reached `tol`, on sound data."""
    return outcome.best.is_within(tol) & is_sound(outcome.status)


def _combined(
    problem: Packed, scaling: Scaling, outcome: Outcome, second: Outcome, tol: Array
) -> Outcome:
    """The projection's point, if it is both a projection and a solution. Else the first's."""
    point = second.best.point._replace(multiplier=outcome.best.point.multiplier)
    final = assess(problem, scaling, point, tol)
    # The optimum is the same, and the first stage has already told whether it is zero.
    rescale = final.gap_scale / outcome.best.gap_scale
    final = final._replace(primal_gap=final.primal_gap * rescale, dual_gap=final.dual_gap * rescale)
    solved = _met(outcome, tol)
    succeeded = solved & (second.best.error <= tol) & (final.error <= tol)
    ran_out = second.status == Status.MAX_STEPS.value
    failure = jnp.where(ran_out, second.status, Status.STALLED.value)
    status = jnp.where(
        succeeded, Status.CONVERGED.value, jnp.where(solved, failure, outcome.status)
    )
    best = select(succeeded, final, outcome.best)
    return outcome._replace(best=best, status=status, steps=outcome.steps + second.steps)


def projection_problem(
    problem: Packed, counted: int, scaling: Scaling, first: Assessment, point: Point, tol: Array
) -> Packed:
    """Least squared norm of the first `counted` blocks, over the solutions.

    `point` is `first.point` with its derivatives.
    """
    held = jax.lax.stop_gradient(problem)
    functions, sizes = [], measure(held, scaling, first.point, tol)
    for i, (f, A, x) in enumerate(zip(*problem[:2], point.positions, strict=True)):
        adjoint, root = A.apply_adjoint(point.multiplier), jnp.sqrt(scaling.metric.blocks[i])
        scale = dual_scale(held, scaling, first.point, i, jax.lax.stop_gradient(adjoint), sizes)
        subgradient, slack = first.dual_residuals[i] - adjoint, SAME_SUBGRADIENT * tol * scale
        face = f.optimal_face(x, subgradient, slack)
        if face is None:
            size = jnp.maximum(largest(first.point.positions[i]), first.primal_size / largest(root))
            steepness = size / jnp.mean(slack)
            face = Sharpened(_modified(f, scale=steepness, linear=-steepness * subgradient))
        functions.append(_modified(face, curvature=1.0) if i < counted else face)
    # With the first solution's own residual in b, that solution is exactly feasible.
    leftover = jax.lax.stop_gradient(problem.residual(point.positions))
    return Packed(tuple(functions), problem.operators, problem.b + leftover)


def _modified(function: Structured, **terms: Array | float) -> Structured:
    neutral = {"scale": 1.0, "offset": 0.0, "linear": 0.0, "curvature": 0.0}
    return build(Modified, function=function, **{**neutral, **terms})


class Sharpened(ConvexSet):
    """Stands in for a face that a function does not know: the function, tilted flat along the face
    and made so steep across it that leaving it changes the subgradient by less than `tol`.
    """

    function: Structured

    @property
    def jacobian(self) -> str | None:
        return self.function.jacobian

    def shared_steps(self, weights: Array) -> Array:
        return self.function.shared_steps(weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.function.prox_in_metric(v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        return self.function.prox_increment(x, subgradient, shift, step)

    def typical_point(self, x: Array) -> Array:
        return self.function.typical_point(x)
