"""The primal and dual residuals, entry by entry, each with the size that it is relative to."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps
from jaxpd._core.reductions import reduced
from jaxpd._packed import Packed, Point
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.magnitudes import Scaling, subgradient_of
from jaxpd._subproblems.protocol import prox_and_increment
from jaxpd.functions import Piecewise, Structured

OWN_DATA = 100
"""An entry's floor is never more than this multiple of its own data."""
NEAR_ZERO = 1e-3
"""The share of the data's size below which a vector counts as zero."""
ROUNDINGS, MOST_NOISE = 100, 0.1
"""No floor is so low that `tol` asks for fewer roundings of a size, up to this share of it."""
DUST = 1e-14
"""A bound or cost below this share of the point's size is a zero that rounding spoilt."""
EXACT_STEP, INEXACT_STEP = 0.75, 0.25
"""The short prox step, as a power of eps. It loses digits unless the prox works in increments."""
UNCERTAIN, CANCELLATION = 0.8, 6
"""Rounding accounts for this power of eps of a variable if Ax is that many times smaller than x."""


class Sizes(NamedTuple):
    """A point's magnitudes, in equilibrated units.

    Attributes:
        primal: The root mean square of the constraint's terms.
        dual: That of the multiplier.
        steps: The length of each block's short prox step.
        uncertainty: The relative change of a variable that rounding may account for.
        noise: The `rounding_share`.
        extent: The size of the largest block, which may be far above that of its product.
    """

    primal: Array
    dual: Array
    steps: list[Array]
    uncertainty: Array
    noise: Array
    extent: Array


class Residual(NamedTuple):
    """A residual, and what each of its entries is compared with."""

    value: Array
    scale: Array

    @property
    def relative(self) -> Array:
        return jnp.abs(self.value) / self.scale


def rounding_share(tol: Array) -> Array:
    """The share of a size below which `tol` would ask for less than its rounding."""
    return jnp.minimum(ROUNDINGS * eps(tol) / tol, MOST_NOISE)


def measure(problem: Packed, scaling: Scaling, point: Point, tol: Array) -> Sizes:
    metric, rows = scaling.metric, max(problem.b.size, 1)
    blocks = list(zip(problem.operators, point.positions, strict=True))
    # Near a solution, b and the product with a diagonal operator tell the size of the other.
    cheap = [(A, x) for A, x in blocks if A.diagonal() is not None]
    terms = largest_of(problem.b, *(A.apply(x) for A, x in cheap or blocks))
    scaled = [jnp.sqrt(w) * x for w, x in zip(metric.blocks, point.positions, strict=True)]
    root = jnp.sqrt(metric.rows)
    (primal, dual, masses), peaks = reduced(
        ((root * terms) ** 2, (point.multiplier / root) ** 2, [z**2 for z in scaled]),
        [jnp.abs(z) for z in scaled],
    )
    noise = rounding_share(tol)
    near_zero = jnp.maximum(NEAR_ZERO, noise)
    primal = jnp.maximum(jnp.sqrt(primal / rows), near_zero * scaling.primal_floor)
    dual = jnp.maximum(jnp.sqrt(dual / rows), near_zero * scaling.dual_floor)
    steps = [
        eps(tol) ** (EXACT_STEP if isinstance(f, Piecewise) else INEXACT_STEP)
        * jnp.maximum(peak, near_zero * scaling.primal_floor)
        / dual
        for f, peak in zip(problem.functions, peaks, strict=True)
    ]
    # Ax may be small by cancellation, and then its rounding follows the size of x.
    most, least = (jnp.sqrt(functools.reduce(f, masses)) for f in (jnp.maximum, jnp.minimum))
    cancelled = jnp.clip(divide(most, CANCELLATION * least, 1), 1 / CANCELLATION, 1)
    extent = jnp.maximum(primal, most / rows**0.5)
    uncertainty = scaling.resolution**UNCERTAIN * cancelled
    return Sizes(primal, dual, steps, uncertainty, noise, extent)


def dual_residual(
    problem: Packed, scaling: Scaling, point: Point, i: int, sizes: Sizes
) -> tuple[Array, Residual]:
    """Block i after a very short prox step, and the element of ∂f(x) + Aᵀλ that this yields."""
    f, x = problem.functions[i], point.positions[i]
    adjoint = problem.operators[i].apply_adjoint(point.multiplier)
    if f.traits.smooth:
        value = subgradient_of(f, x) + adjoint
    else:
        step = sizes.steps[i] / scaling.metric.blocks[i]
        x, increment = prox_and_increment(f, x, -adjoint, jnp.zeros_like(x), step)
        value = -increment / step
    return x, Residual(value, dual_scale(problem, scaling, point, i, adjoint, sizes))


def dual_scale(
    problem: Packed, scaling: Scaling, point: Point, i: int, adjoint: Array, sizes: Sizes
) -> Array:
    """What each entry of block i's ∂f(x) + Aᵀλ is compared with, given Aᵀλ."""
    unit, own = jnp.sqrt(scaling.metric.blocks[i]), scaling.subgradients[i]
    if is_always_feasible(problem):
        terms = least = sizes.dual * unit
    else:
        f, A, x = problem.functions[i], problem.operators[i], point.positions[i]
        terms = largest_of(jnp.sqrt(A.squared_adjoint(point.multiplier**2)), cancelling_part(f, x))
        terms = largest_in_group(f, terms, unit)
        least = unless_dust(scaling.least_subgradient, sizes.dual, sizes.noise * sizes.dual)
        least, own = jnp.minimum(sizes.dual, least) * unit, unless_dust(own, sizes.dual * unit, 0)
    return largest_of(adjoint, _floor(terms, least, own, sizes.noise))


def primal_residual(
    problem: Packed, scaling: Scaling, positions: tuple[Array, ...], sizes: Sizes
) -> Residual:
    """Ax + By − b."""
    products, unit = problem.products(positions), jax.lax.rsqrt(scaling.metric.rows)
    common = sizes.primal * unit
    if is_always_feasible(problem):
        floor = jnp.maximum(
            _floor(common, common, scaling.row_data, 0), sizes.noise * sizes.extent * unit
        )
    else:
        # A far bound may be all the data there is, so the user's own unit limits the scale too.
        least = unless_dust(scaling.primal_floor, sizes.primal, sizes.noise * sizes.primal)
        least = jnp.minimum(least * unit, jnp.maximum(sizes.noise * common, 1))
        terms, own = row_norms(problem, positions, unit), unless_dust(scaling.row_data, common, 0)
        floor = _floor(terms, jnp.minimum(least, common), own, sizes.noise)
    return Residual(sum(products, -problem.b), largest_of(problem.b, *products, floor))


def row_norms(problem: Packed, positions: tuple[Array, ...], unit: Array) -> Array:
    """The norm of the terms of each row of Ax + By."""
    squares = (A.squared_apply(x**2) for A, x in zip(problem.operators, positions, strict=True))
    terms = jnp.sqrt(jnp.asarray(sum(squares)))
    for f, A in zip(problem.functions, problem.operators, strict=True):
        terms = terms if A.diagonal() is None else largest_in_group(f, terms, unit)
    return terms


def largest_in_group(f: Structured, sizes: Array, unit: Array) -> Array:
    """Entries that f's prox couples, as those of a cone, have one scale."""
    if f.entrywise or f.traits.smooth or not sizes.size:
        return sizes
    labels = f.block_labels(sizes)
    return (
        unit * jax.ops.segment_max((sizes / unit).ravel(), labels.ravel(), labels.max() + 1)[labels]
    )


def cancelling_part(f: Structured, x: Array) -> Array:
    """The size of the terms of Px, for a quadratic whose P couples entries. Else zero."""
    if f.entrywise or (hessian := f.constant_hessian(x)) is None:
        return jnp.zeros((), x.dtype)
    return jnp.sqrt(hessian.squared_apply(x**2))


def largest_of(*values: Array) -> Array:
    """The largest magnitude, entry by entry."""
    return functools.reduce(jnp.maximum, map(jnp.abs, values))


def unless_dust(datum: Array, size: Array, otherwise: Numeric) -> Array:
    return jnp.where(datum > DUST * size, datum, otherwise)


def _floor(terms: Array, least: Array, own: Array, noise: Numeric) -> Array:
    """The least that an entry's error is compared with: its terms, or `least` where those vanish.

    Terms far above the entry's own data count only with their rounding.
    """
    size = jnp.maximum(terms, least)
    return jnp.maximum(jnp.where(own > 0, jnp.minimum(size, OWN_DATA * own), size), noise * terms)
