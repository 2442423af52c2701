"""The hidden error under hard constraints, measured by Newton's decrement ½dᵀH⁻¹d.

H is the curvature of the augmented Lagrangian, with a spring for each bound or kink that weakens
with its distance, as a barrier's does. Conjugate gradients approach the decrement from below, so
what they find is there.
"""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.layout import concatenate, split
from jaxpd._core.reductions import total
from jaxpd._linalg.iterative import Search, search
from jaxpd._packed import Metric, Packed
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.correction import MAX_ITERATIONS
from jaxpd._termination.gap import CLAIM
from jaxpd.functions import Structured


def decrement(problem: Packed, metric: Metric, now: Assessment, tol: Array, wanted: Array) -> Array:
    """Relative to the objective. The search ends once it exceeds `tol` or no longer can."""
    positions, weight = now.point.positions, now.dual_size / now.primal_size
    blocks = list(zip(problem.functions, positions, metric.blocks, strict=True))
    shapes, hessians = [x.shape for x in positions], [f.constant_hessian(x) for f, x, _ in blocks]
    springs = [weight * w * _nearness(f, x, now.primal_size / jnp.sqrt(w)) for f, x, w in blocks]
    curvatures = [f.hessian_diagonal(x) for f, x, _ in blocks]
    parts = zip(metric.blocks, springs, curvatures, strict=True)
    diagonal = concatenate([weight * w + spring + curvature for w, spring, curvature in parts])

    def multiply(v: Array) -> Array:
        moves = tuple(split(v, shapes))
        force = weight * metric.rows * sum(problem.products(moves))
        terms = zip(problem.operators, moves, springs, hessians, curvatures, strict=True)
        images = [
            A.apply_adjoint(force) + spring * u + (curvature * u if H is None else H.apply(u))
            for A, u, spring, H, curvature in terms
        ]
        return concatenate(images) + eps(v) * diagonal * v

    unit, d = 2 * CLAIM * now.gap_scale, concatenate(list(now.dual_residuals))

    def goes_on(s: Search) -> Array:
        may_exceed = total(s.residual**2 / diagonal) / unit > eps(tol) * tol
        return wanted & (s.gain / unit <= tol) & may_exceed & (s.steps < MAX_ITERATIONS)

    return search(multiply, lambda residual: residual / diagonal, d, goes_on).gain / unit


def _nearness(f: Structured, x: Array, reach: Array) -> Array:
    """1 for an entry within `reach` of a bound or a kink, and the squared share of it beyond."""
    if (p := f.pieces(x)) is None:
        return jnp.full_like(x, not f.traits.smooth)
    p = p.filled()
    to_kink = jnp.where(p.left < p.right, jnp.abs(x - p.kink), jnp.inf)
    distance = jnp.minimum(to_kink, jnp.minimum(x - p.lower, p.upper - x))
    return (reach / jnp.maximum(distance, reach)) ** 2
