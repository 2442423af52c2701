"""The first stage of a solve, for one problem or for a batch of them."""

import jax.numpy as jnp
from jax import Array

from jaxpd._engines.verbatim import Verbatim
from jaxpd._problem import Problem, pack
from jaxpd._scaling.magnitudes import find_scaling
from jaxpd._solve.loop import Found, iterate
from jaxpd._solve.plan import Plan
from jaxpd._solve.request import Options, Start
from jaxpd._termination.faults import find_fault


def find_solution(
    problem: Problem, plan: Plan, options: Options, start: Start, tol: Array
) -> Found:
    """Scale the problem and iterate to `tol`. No derivative ever reaches this."""
    packed = pack(problem)
    fault = find_fault(problem, options.method, jnp.asarray(options.tol, tol.dtype))
    scaling = find_scaling(packed)
    engine = plan.engine if options.method is None else Verbatim(problem, options.method)
    return Found(scaling, iterate(packed, scaling, engine, start.usable(), fault, tol, options))
