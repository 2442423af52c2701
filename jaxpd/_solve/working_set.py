"""What the working sets that wrap an engine have in common."""

import jax.numpy as jnp
from jax import Array

from jaxpd._engines.protocol import Engine, StepSizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solve.loop import Outcome, iterate
from jaxpd._solve.request import Options
from jaxpd._termination.status import RUNNING

MARGIN = 0.3
"""The share of `tol` to aim for, since the whole problem has a scaling of its own."""
ROUGH_STEPS, MAX_ROUND_STEPS = 5, 30
"""The steps that show roughly where a set's solution lies, and those after which it is given up."""


def solve_restricted(
    problem: Packed,
    scaling: Scaling,
    engine: Engine,
    start: tuple[Point, StepSizes],
    tol: Array,
    max_steps: Array,
) -> Outcome:
    """Run the engine, unwatched, on a part of a problem that has no fault."""
    options = Options(None, tol, max_steps, tol.dtype.name, tol.dtype.name)
    return iterate(problem, scaling, engine, start, jnp.int32(RUNNING), tol, options)
