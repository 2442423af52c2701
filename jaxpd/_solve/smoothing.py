"""Smoothed derivatives: those of the problem with a logarithmic barrier on each inequality.

Its solution is found from the exact one, and only when a derivative is asked for.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import find_scaling
from jaxpd._solve.loop import iterate
from jaxpd._solve.plan import Derivative
from jaxpd._solve.request import DEFAULT, Options
from jaxpd._solve.result import Root
from jaxpd._solvers.pdhg_rounds import DiagonalMetric
from jaxpd._solvers.protocol import Solver, StepSizes
from jaxpd._solvers.restarted import Restarted
from jaxpd._solvers.semismooth import AugmentedLagrangian
from jaxpd._termination.status import RUNNING, Status
from jaxpd.functions import Smoothed

LARGEST_MULTIPLIER = 30
"""The most that counts, as a multiple of what the data and μ suggest."""
NEAR_ENOUGH = 10
"""A derivative needs its point only to this multiple of `tol`, or of the root of the precision."""


def with_barriers(problem: Packed, smoothing: Array) -> Packed:
    """Raises ValueError for a function that has no barrier."""
    mu = jax.lax.stop_gradient(jnp.asarray(smoothing, problem.b.dtype))
    return problem._replace(functions=tuple(f.smoothed(mu) for f in problem.functions))


def central_point(
    problem: Packed, plan: Derivative, options: Options, exact: Point, status: Array
) -> tuple[Root, Array]:
    """The barrier problem's solution, and whether it was found. `status` is the exact solve's."""
    tol, mu = options.tol, jnp.asarray(options.smoothing)
    is_sound = (status == Status.CONVERGED.value) & (mu > 0) & jnp.isfinite(mu)
    fault = jnp.where(is_sound, RUNNING, Status.INVALID.value).astype(status.dtype)
    solver: Solver = Restarted(DiagonalMetric())
    if plan.linear_solver.direct:
        solver = AugmentedLagrangian(plan.block, plan.linear_solver)
    quiet = dataclasses.replace(options, max_steps=DEFAULT, history=False, progress=False)
    scaling, cold = find_scaling(problem), StepSizes.unknown(tol)
    smoothed = _forgiving_gap(with_barriers(problem, mu), tol)
    outcome = iterate(smoothed, scaling, solver, (exact, cold), fault, tol, quiet)
    is_near = outcome.best.error <= NEAR_ENOUGH * jnp.maximum(tol, eps(tol) ** 0.5)
    # A multiplier that grows for ever says nothing of the curvature that the other entries have.
    most = LARGEST_MULTIPLIER * (scaling.dual + mu / outcome.best.primal_size)
    best = outcome.best._replace(dual_size=jnp.minimum(outcome.best.dual_size, most))
    return Root(scaling, best), is_sound & is_near


def _forgiving_gap(problem: Packed, tol: Array) -> Packed:
    """The problem plus a constant, beside which a gap of μ for each bound is within `tol`.

    Where the constraints force a bound to hold, its multiplier grows for ever and keeps that gap.
    The variables settle all the same, as if the bound were an equation.
    """

    def is_smoothed(node: object) -> bool:
        return isinstance(node, Smoothed)

    def raised(node: object) -> object:
        return node._replace(constant=4 / tol) if isinstance(node, Smoothed) else node

    return problem._replace(functions=jax.tree.map(raised, problem.functions, is_leaf=is_smoothed))
