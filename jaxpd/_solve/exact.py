"""From a point within `tol` to the exact solution, at which derivatives are taken.

Within `tol`, a row may be on its kink or bound although it is free at the solution, and a
derivative there belongs to another active set. Semismooth Newton ends on the right set in a few
steps, and residuals at the level of rounding show that it has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, eps, like, select
from jaxpd._packed import Packed
from jaxpd._solve.plan import Derivative
from jaxpd._solve.result import Root
from jaxpd._solvers.protocol import StepSizes
from jaxpd._solvers.semismooth import AugmentedLagrangian
from jaxpd._subproblems.flattening import is_piecewise_quadratic
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.optimality import assess

DIGITS = 0.7
"""The share of the precision's digits to aim for: 11 in float64."""
CURVED = 1.5e-8
"""The least aim beyond piecewise-quadratic problems. Other proxes are rounded at the size of the
point, and β magnifies that."""
MAX_STEPS, PATIENCE, PROGRESS = 50, 5, 0.5
"""It ends early after so many steps in which the error has not fallen to this share."""


class _Search(NamedTuple):
    state: PyTree
    best: Assessment
    least_error: Array
    steps: Array
    idle: Array
    goes_on: Array


def exact_root(problem: Packed, plan: Derivative, root: Root, wanted: Array) -> Root:
    """Without a factorisation the root stays as it is, and its derivative's error follows `tol`."""
    if not plan.linear_solver.direct:
        return root
    (scaling, given), unit = root, eps(problem.b)
    least = 0 if is_piecewise_quadratic(problem) else CURVED
    aim = like(max(unit**DIGITS, least), problem.b)
    stepper = AugmentedLagrangian(plan.block, plan.linear_solver).prepare(problem, scaling, aim)

    def check_and_step(s: _Search) -> _Search:
        now = assess(problem, scaling, stepper.point(s.state), aim, conditioning=True)
        best = select((s.steps == 0) | (now.error < s.best.error), now, s.best)
        progressed = now.error < PROGRESS * s.least_error
        idle = jnp.where(progressed, 0, s.idle + 1)
        goes_on = (now.error > aim) & (idle < PATIENCE) & (s.steps < MAX_STEPS)
        state, _ = stepper.advance(s.state, now, goes_on.astype(jnp.int32))
        least_error = jnp.where(progressed, now.error, s.least_error)
        return _Search(state, best, least_error, s.steps + 1, idle, goes_on)

    # The solver lowers this time scale to what the first error allows.
    step_sizes = StepSizes(like(eps(aim) ** -0.33, aim), given.dual_size / given.primal_size)
    state, zero = stepper.start(given.point, step_sizes), jnp.int32(0)
    begin = _Search(state, given, like(jnp.inf, aim), zero, zero, wanted)
    return Root(scaling, jax.lax.while_loop(lambda s: s.goes_on, check_and_step, begin).best)
