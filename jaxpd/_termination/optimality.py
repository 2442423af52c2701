"""How near a point is to optimal. docs/stopping.md gives the formulas."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.loops import when
from jaxpd._core.reductions import reduced
from jaxpd._packed import Packed, Point
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.conditioning import hidden_error, hidden_terms, worst_condition
from jaxpd._termination.correction import coupled_blocks, estimate_error, measured_error
from jaxpd._termination.decrement import decrement
from jaxpd._termination.gap import (
    block_terms,
    bound_terms,
    bounded_block,
    duality_gap,
    excused,
    row_terms,
)
from jaxpd._termination.residuals import dual_residual, largest_of, measure, primal_residual


def reported_gap(assessment: Assessment, tol: Array) -> Array:
    """The gap. If nothing but the hidden error is above `tol`, their geometric mean instead."""
    is_hidden = (assessment.error <= tol) & (assessment.hidden > tol)
    return jnp.where(is_hidden, jnp.sqrt(assessment.hidden * tol), assessment.gap)


def assess(
    problem: Packed, scaling: Scaling, point: Point, tol: Array, conditioning: bool = False
) -> Assessment:
    """Measure a point after a very short prox step, which yields a true subgradient at it.

    With `conditioning`, the hidden error is the worst that its residuals allow.
    """
    sizes, rows = measure(problem, scaling, point, tol), max(problem.b.size, 1)
    indices = range(len(point.positions))
    positions, duals = zip(
        *(dual_residual(problem, scaling, point, i, sizes) for i in indices), strict=True
    )
    r = primal_residual(problem, scaling, positions, sizes)
    blocks = [(problem, scaling, i, positions[i], duals[i].value) for i in indices]
    hiding = [found for block in blocks if conditioning and (found := hidden_terms(*block, tol))]
    counts = [min(terms.free.size, rows) for terms, _ in hiding]
    # A solver whose last digits are cheap does not need the true gap.
    i = None if conditioning else bounded_block(problem)
    bounds = None if i is None else bound_terms(problem, i, positions[i], duals[i].value)

    # A row's own floor may be mere rounding, so what rows hide is measured by their common size.
    common = jnp.maximum(r.scale, sizes.primal * jax.lax.rsqrt(scaling.metric.rows))

    # All in one call, so that the arrays of one shape are read once.
    (of_common, squares, of_blocks, of_rows, of_hidden, bound), (worst, shares) = reduced(
        (
            (r.value / common) ** 2,
            [residual.relative**2 for residual in (r, *duals)],
            [block_terms(*block, r.value, sizes) for block in blocks],
            row_terms(point.multiplier, r),
            [terms for terms, _ in hiding],
            bounds,
        ),
        ([residual.relative for residual in (r, *duals)], [share for _, share in hiding]),
    )
    primal, *dual = (
        jnp.sqrt(total / max(residual.value.size, 1))
        for total, residual in zip(squares, (r, *duals), strict=True)
    )
    gap = duality_gap(problem, scaling, of_blocks, of_rows)
    if i is not None:
        primal = jnp.where(jnp.isfinite(bound), excused(primal, gap.primal), primal)
        dual[i] = excused(dual[i], bound / gap.scale)
    hidden = jnp.zeros_like(primal)
    for sums, share, count in zip(of_hidden, shares, counts, strict=True):
        hidden += hidden_error(scaling, sums, share, max(count, 1) * sizes.dual**2, gap.scale)
    if not is_always_feasible(problem):
        # Nearly dependent rows hide a large multiplier as columns hide a large x.
        hidden += worst_condition(scaling) * of_common / rows if conditioning else 0
        primal, *dual = worst
    errors = gap.objective, primal, largest_of(*dual), gap.primal, gap.dual, hidden
    numbers = *errors, gap.scale, sizes.primal, sizes.dual, sizes.extent
    point = Point(positions, point.multiplier)
    return Assessment(point, tuple(d.value for d in duals), *numbers)


# Measuring the hidden error takes many products, so both wait until all else is within `tol`.


def with_decrement(problem: Packed, scaling: Scaling, now: Assessment, tol: Array) -> Assessment:
    """With the error that hard constraints hide."""
    if is_always_feasible(problem):
        return now
    within = now.is_within(tol)

    def measured(hidden: Array) -> Array:
        return jnp.maximum(hidden, decrement(problem, scaling.metric, now, tol, within))

    return now._replace(hidden=when(within, measured, now.hidden))


def with_correction(problem: Packed, scaling: Scaling, now: Assessment, tol: Array) -> Assessment:
    """With the error that nearly dependent columns hide."""
    if not coupled_blocks(problem):
        return now
    within = now.is_within(tol)

    def measured(hidden: Array) -> Array:
        estimate = estimate_error(problem, scaling, now, tol).only_if(within)
        error = when(
            estimate.worst > tol, lambda _: measured_error(problem, scaling, estimate, tol), hidden
        )
        return jnp.maximum(hidden, error)

    return now._replace(hidden=when(within, measured, now.hidden))
