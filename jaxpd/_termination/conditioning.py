"""The error that small residuals can hide when columns or rows are nearly dependent.

In least squares with condition number κ, a dual residual d hides up to κ²‖d‖²/‖λ‖² of the
objective. That is the most decrease which a Newton step regularised by 1/κ² can predict. Unless κ
was measured, it is taken as the largest that a factorisation resolves. An entry whose function
limits how far it can move has the exact bound of weak duality too, and the lesser one counts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, eps
from jaxpd._packed import Packed
from jaxpd._scaling.equilibration import losses
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._scaling.whitening import Conditioned
from jaxpd._termination.gap import CLAIM, least_curvature
from jaxpd._termination.residuals import cancelling_part

RESOLVED = 0.25
"""κ² times eps."""
DISTINCT = 0.01
"""κ times the data's eps. Beyond it, steps would chase differences that are only rounding."""


class HiddenTerms(NamedTuple):
    """One block's terms, or their sums.

    Attributes:
        free: d² in equilibrated units, for the entries that nothing limits.
        limited: The same for the others.
        exact: For those that a curvature or two bounds limit, the most that they hide.
        cancelling: The squares of what cancels in d, besides Aᵀλ.
    """

    free: Array
    limited: Array
    exact: Array
    cancelling: Array


def entry_bounds(problem: Packed, i: int, x: Array, d: Array) -> tuple[Array, Array]:
    """The most that each entry hides, and |d| over the slope of its kink. Either may be infinite.

    Shrinking λ by the largest such share makes it dual feasible, as in the lasso's duality gap.
    """
    f, size, vanishes = problem.functions[i], jnp.abs(d), d**2 == 0
    d = jax.lax.select(vanishes, jnp.ones_like(d), d)  # `jax.debug_nans` would stop at a 0/0
    exact, share = d**2 / jnp.abs(2 * least_curvature(f, x)), jnp.full_like(d, jnp.inf)
    if (p := f.pieces(x)) is not None:
        if p.lower is not None:
            exact = jnp.minimum(exact, d * (x - jnp.where(d > 0, p.lower, p.upper)))
        if p.right is not None and all(g.traits.bounded_below for g in problem.functions):
            slope = jnp.minimum(-p.left, p.right)
            share = jnp.where(slope > 0, size / jnp.maximum(slope, jnp.finfo(d.dtype).tiny), share)
    elif (found := f.expansion(x)) is not None and found.pieces.softness is not None:
        exact = jnp.minimum(exact, jnp.abs(d) * found.pieces.reach(x, d))
    return jnp.where(vanishes, 0, exact), share


def hidden_terms(
    problem: Packed, scaling: Scaling, i: int, x: Array, d: Array, tol: Array
) -> tuple[HiddenTerms, Array] | None:
    """The terms to sum, and the shares of `entry_bounds` that are finite."""
    f, A, root = problem.functions[i], problem.operators[i], jnp.sqrt(scaling.metric.blocks[i])
    cancelling = cancelling_part(f, x)
    if A.diagonal() is not None and not cancelling.ndim:
        return None
    exact, share = entry_bounds(problem, i, x, d)
    by_kink = jnp.isfinite(share)
    limited, squares = by_kink | jnp.isfinite(exact), (d / root) ** 2
    if isinstance(A, Conditioned):
        known = sharpness(problem, tol) * A.squared_condition
        squares *= jnp.minimum(known / worst_condition(scaling), 1)
    terms = HiddenTerms(
        jnp.where(limited, 0, squares),
        jnp.where(limited, squares, 0),
        jnp.where(limited & ~by_kink, jnp.abs(exact), 0),
        (cancelling / root) ** 2,
    )
    return terms, jnp.where(by_kink, share, 0)


def sharpness(problem: Packed, tol: Array) -> Numeric:
    """How many times ρ² counts, for ρ = κ‖d‖/‖λ‖, so that it is within the claim when the error is.

    Between its kinks a loss of m rows has flat valleys, about 1/√m wide, which hide ρ/√m. So has
    a polyhedron.
    """
    if (found := losses(problem)) and all(loss.traits.smooth for loss in found):
        return 1
    return jnp.maximum(1 / (CLAIM * max(problem.b.size, 1)) / tol, 1)


def worst_condition(scaling: Scaling) -> Array:
    """The κ² that is assumed where none was measured."""
    return jnp.minimum(RESOLVED / eps(scaling.resolution), (DISTINCT / scaling.resolution) ** 2)


def hidden_error(
    scaling: Scaling, sums: HiddenTerms, share: Array, multiplier: Array, scale: Array
) -> Array:
    """The relative error that a block may hide. `multiplier` is the λ² for as many entries."""
    size, exact = multiplier + sums.cancelling, (sums.exact / scale + share) / CLAIM
    free, limited = (worst_condition(scaling) * (squares / size) for squares in sums[:2])
    return free + jnp.minimum(limited, exact)
