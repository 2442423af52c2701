"""A bound on the hidden error from a second point, which lies inside the functions' domains.

A point on the boundary has residuals of about the gap, and those could hide much. An interior point
can have residuals near rounding, and then its gap is a true one by weak duality.
"""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, dot, eps
from jaxpd._core.loops import when
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, subgradient_of
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.conditioning import worst_condition

WORTH_TRYING = 100
"""The bound is computed once the residuals are within this many times `tol`."""
LONG_STEP = 0.75
"""As a power of 1/eps, the length of the prox step that finds an ε-subgradient."""


def with_interior_gap(
    problem: Packed, scaling: Scaling, now: Assessment, inside: Point, tol: Array
) -> Assessment:
    """The gap and the hidden error are at most the error that the interior point shows."""

    def bounded(errors: tuple[Array, ...]) -> tuple[Array, ...]:
        bound = _error(problem, scaling, now, inside)
        share = jnp.fmin(divide(bound, now.gap), 1)
        return share * now.primal_gap, share * now.dual_gap, jnp.fmin(now.hidden, bound)

    is_near = now.residual <= WORTH_TRYING * tol
    errors: tuple[Array, ...] = now.primal_gap, now.dual_gap, now.hidden
    primal, dual, hidden = when(is_near & ~now.is_within(tol), bounded, errors)
    return now._replace(primal_gap=primal, dual_gap=dual, hidden=hidden)


def _error(problem: Packed, scaling: Scaling, now: Assessment, inside: Point) -> Array:
    (positions, multiplier), metric = inside, scaling.metric
    r, rows = problem.residual(positions), max(problem.b.size, 1)
    squares = dot(r * metric.rows, r) / (rows * now.primal_size**2)
    gap = jnp.abs(problem.objective(positions) - now.objective) + jnp.abs(dot(multiplier, r))
    for f, A, x, weights in zip(*problem[:2], positions, metric.blocks, strict=False):
        adjoint = A.apply_adjoint(multiplier)
        if f.traits.smooth:
            d = subgradient_of(f, x) + adjoint
        else:
            # d − Aᵀλ is a subgradient at `far`, and so at x but for the ε that joins the gap.
            step = eps(x) ** -LONG_STEP * now.primal_size / (now.dual_size * weights)
            far = f.prox_in_metric(x - step * adjoint, step)
            d, rise = (x - far) / step, f.value_on_domain(x) - f.value_on_domain(far)
            gap += jnp.abs(rise - dot(d - adjoint, x - far))
        squares += dot(d / weights, d) / (max(min(x.size, rows), 1) * now.dual_size**2)
        gap += jnp.abs(dot(d, x))
    return gap / now.gap_scale + worst_condition(scaling) * squares
