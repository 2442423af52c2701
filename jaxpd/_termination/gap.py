"""The duality gap, and the size of the objective that it is relative to.

With r = Ax + By − b and d ∈ ∂f(x) + Aᵀλ, convexity bounds the objective's error by
|⟨λ*, r⟩| + |⟨d, x − x*⟩|. The gap takes the point's own λ and x for λ* and x − x*, which is right
unless the solution is far larger than the point; `conditioning.py` covers that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, like
from jaxpd._packed import Packed
from jaxpd._scaling.equilibration import entrywise_loss
from jaxpd._scaling.magnitudes import Scaling, subgradient_of
from jaxpd._termination.residuals import Residual, Sizes, cancelling_part, largest_of, unless_dust
from jaxpd.functions import Piecewise, Structured

CLAIM = 5
"""An exact bound may be this many times `tol`, since the claim is for about ten times."""
NEGLIGIBLE = 16
"""A term within this many times its own rounding counts as zero."""
TYPICAL_ROUNDING = 20
"""What rounding may account for, over its root mean square."""
SETTLED = 0.7
"""As a power of eps, the share of its terms' size below which ⟨λ, r⟩ counts as zero."""
LENIENCE = 100
"""How much of a residual a true gap can stand in for. Beyond that x itself would suffer, since the
objective's error can be the square of x's."""


class BlockTerms(NamedTuple):
    """One block's part in the gap: arrays of terms, or their sums.

    Attributes:
        value: f(x).
        feasible_change: How f(x) changes if this block takes up the residual, as in g(Mx).
        dual: ⟨d, x⟩, with d²/2μ for an entry of curvature μ if that is less.
        dual_squares: The squares of those terms.
        rounding: How much of the value rounding may account for.
        significant: The terms of the value that are not negligible.
        significant_rounding: The rounding of those.
        from_data: The data's subgradients times the size of the variable.
    """

    value: Array
    feasible_change: Array
    dual: Array
    dual_squares: Array
    rounding: Array
    significant: Array
    significant_rounding: Array
    from_data: Array


class RowTerms(NamedTuple):
    """The same for the constraint: ⟨λ, r⟩, its terms' squares, and what could cancel in it."""

    primal: Array
    primal_squares: Array
    at_stake: Array


class Gap(NamedTuple):
    """Both shares are relative to `scale`."""

    objective: Array
    primal: Array
    dual: Array
    scale: Array


def block_terms(
    problem: Packed, scaling: Scaling, i: int, x: Array, d: Array, r: Array, sizes: Sizes
) -> BlockTerms:
    f, factor = problem.functions[i], problem.operators[i].diagonal()
    value, change = f.value_terms(x), jnp.zeros((), x.dtype)
    if factor is not None and not factor.ndim:
        change = f.value_terms(x - divide(r, like(factor, x))) - value
    to_minimum = divide(d, 2 * least_curvature(f, x), jnp.inf)
    dual = d * jnp.where(jnp.abs(to_minimum) < jnp.abs(x), to_minimum, x)
    unit, uncertainty = 1 / jnp.sqrt(scaling.metric.blocks[i]), sizes.uncertainty
    typical = sizes.primal * unit
    size = largest_of(x, unless_dust(scaling.primal_floor * unit, typical, jnp.minimum(typical, 1)))
    rounding = uncertainty * size * jnp.abs(subgradient_of(f, x + uncertainty * size))
    rounding += uncertainty * jnp.abs(x) * cancelling_part(f, x)
    # However steep a negligible term is, its rounding excuses no other term.
    counts = jnp.abs(value) > NEGLIGIBLE * rounding
    significant = jnp.where(counts, value, 0), jnp.where(counts, rounding, 0)
    return BlockTerms(
        value, change, dual, dual**2, rounding, *significant, scaling.subgradients[i] * size
    )


def least_curvature(f: Structured, x: Array) -> Array:
    """A strong convexity for each entry."""
    if isinstance(f, Piecewise):
        return f.hessian_diagonal(x)
    pieces = f.pieces(x)
    return like(f.strong_convexity if pieces is None else pieces.filled().curvature, x)


def bounded_block(problem: Packed) -> int | None:
    """The block whose strong convexity, if it has any, makes the gap a true one that is of use.

    The other block must absorb the residual, so that x gives a feasible point. If it is smooth or
    entrywise, first-order steps end by converging linearly, and the residuals cost little more.
    """
    for i, (g, B) in enumerate(zip(problem.functions, problem.operators, strict=True)):
        factor, slow = B.diagonal(), g.traits.finite and not (g.traits.smooth or g.entrywise)
        if len(problem.functions) == 2 and slow and factor is not None and not factor.ndim:
            return 1 - i
    return None


def bound_terms(problem: Packed, i: int, x: Array, d: Array) -> Array:
    """d²/2μ, whose sum bounds how far block i is from minimising the Lagrangian. Else infinity."""
    absorbs = problem.operators[1 - i].diagonal() != 0
    curvature = jnp.where(absorbs, least_curvature(problem.functions[i], x), 0)
    return divide(d**2, 2 * curvature, jnp.inf)


def excused(residual: Array, share: Array) -> Array:
    """A residual, or its share of a true gap if that is less."""
    return jnp.clip(share, residual / LENIENCE, residual)


def row_terms(multiplier: Array, r: Residual) -> RowTerms:
    worth = multiplier * r.value
    return RowTerms(worth, worth**2, jnp.abs(multiplier) * r.scale)


def duality_gap(problem: Packed, scaling: Scaling, blocks: list[BlockTerms], rows: RowTerms) -> Gap:
    """From the sums of the terms."""
    whole = BlockTerms(*(sum(sums[1:], sums[0]) for sums in zip(*blocks, strict=True)))
    changes = [jnp.where(jnp.isfinite(b.feasible_change), b.feasible_change, 0) for b in blocks]
    # A sum counts as at least the norm of its terms, so that chance cancellation earns nothing.
    dual = sum(largest_of(b.dual, jnp.sqrt(b.dual_squares)) for b in blocks)
    primal = largest_of(rows.primal, jnp.sqrt(rows.primal_squares))
    primal = largest_of(primal, *changes, *(change - rows.primal for change in changes))

    objective = whole.value
    size = largest_of(objective, *(objective + change for change in changes))
    vanishes = (jnp.abs(whole.significant) <= whole.significant_rounding) | (objective == 0)
    # Beside a target far from zero, rounding would account for the whole of a poor fit.
    null_loss = jnp.where(scaling.null_loss > 0, scaling.null_loss, jnp.inf)
    rounding = jnp.where(
        vanishes, jnp.minimum(whole.rounding, scaling.resolution**0.5 * null_loss), 0
    )
    settled = (primal <= rounding + scaling.resolution**SETTLED * rows.at_stake) | (rounding == 0)
    # An objective that is zero to working precision has no scale of its own.
    no_scale = ((size <= rounding) & settled) | jnp.isinf(objective)
    without_data = scaling.primal * scaling.dual * max(problem.b.size, 1)
    from_data = jnp.where(whole.from_data > 0, whole.from_data, without_data)
    scale = jnp.where(no_scale, jnp.minimum(from_data, null_loss), jnp.maximum(size, rounding))
    primal /= scale
    if (i := entrywise_loss(problem)) is not None:
        of_arithmetic = blocks[i].rounding * (eps(size) / scaling.resolution)
        primal = jnp.maximum(primal, unresolved(size, of_arithmetic, scaling.null_loss))
    return Gap(objective, primal, dual / scale, scale)


def unresolved(objective: Array, rounding: Array, null_loss: Array) -> Array:
    """The share of the gap for the rounding of the fit, which no residual shows.

    Beside a large offset it may be as coarse as the noise. It adds to the loss as more noise would,
    which matters unless the loss is nothing beside that of a constant fit.
    """
    as_noise = (rounding / (TYPICAL_ROUNDING * objective)) ** 2
    return (
        jnp.where(null_loss * objective > 0, jnp.minimum(as_noise, objective / null_loss), 0)
        / CLAIM
    )
