"""What rounding a point to the data's dtype does to the claim that was made of it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, like
from jaxpd._core.reductions import reduced
from jaxpd._packed import Packed
from jaxpd._scaling.equilibration import entrywise_loss, losses
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.gap import CLAIM, NEGLIGIBLE
from jaxpd._termination.status import Status
from jaxpd.functions import Structured

NEGLIGIBLE_FIT = 2
"""So many times the objective must be within `tol` of a constant fit's loss to count as zero."""


def after_rounding(
    problem: Packed, scaling: Scaling, best: Assessment, status: Array, tol: Array, dtype: Any
) -> tuple[Assessment, Array]:
    """The primal residual is at least the point's relative move, and the gap at least the
    objective's. `CONVERGED` becomes `STALLED` if either then exceeds `tol`.
    """
    info, exact = jnp.finfo(dtype), best.point.positions
    # XLA may drop a cast that is undone at once.
    held = [jax.lax.reduce_precision(x, info.nexp, info.nmant) for x in exact]
    # What is too small for the dtype to hold at all counts as held.
    held = [
        jnp.where(jnp.abs(x) < float(info.tiny), x, new) for x, new in zip(exact, held, strict=True)
    ]
    moves = list(map(jnp.subtract, held, exact))
    blocks = list(zip(problem.functions, problem.operators, strict=True))
    for i, (g, B) in enumerate(blocks):
        if len(blocks) == 2 and any(g is loss for loss in losses(problem)):
            # Users compute a loss from Mx, where the rounding of x may be magnified.
            image = problem.operators[1 - i].apply(moves[1 - i])
            held[i] = exact[i] - divide(image, like(B.diagonal(), image))
            break
    pairs = zip(problem.functions, held, exact, strict=True)
    changes = [f.value_terms(new) - f.value_terms(old) for f, new, old in pairs]
    changes, (moved, sizes) = reduced(changes, [list(map(jnp.abs, z)) for z in (moves, exact)])
    move = jnp.max(divide(jnp.stack(moved), jnp.stack(sizes)))
    cost = jnp.abs(sum(changes)) / (CLAIM * best.gap_scale)
    if (block := entrywise_loss(problem)) is not None:
        # A fit that interpolates has an objective of about zero, which is no scale for rounding.
        whole = NEGLIGIBLE_FIT * (jnp.abs(best.objective) + jnp.abs(sum(changes)))
        beside_constant = divide(whole, scaling.null_loss, jnp.inf)
        interpolates = _interpolates(problem.functions[block], exact[block], float(info.eps))
        cost = jnp.where(interpolates, jnp.minimum(cost, beside_constant), cost)

    fails = (status == Status.CONVERGED.value) & ~((move <= tol) & (cost <= tol))
    best = best._replace(
        primal_residual=jnp.maximum(best.primal_residual, move),
        primal_gap=jnp.where(fails, jnp.maximum(best.primal_gap, cost), best.primal_gap),
    )
    return best, jnp.where(fails, Status.STALLED.value, status)


def _interpolates(loss: Structured, y: Array, unit: float) -> Array:
    """Whether every term of the loss is within a few roundings of the fit from zero."""
    terms, shift = loss.value_terms(y), NEGLIGIBLE * unit * jnp.max(jnp.abs(y), initial=0)
    rise = jnp.maximum(loss.value_terms(y + shift), loss.value_terms(y - shift)) - terms
    return jnp.all(jnp.abs(terms) <= rise)
