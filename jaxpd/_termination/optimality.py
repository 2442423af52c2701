"""How near a point is to optimal: the two residuals and the duality gap."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, like
from jaxpd._core.reductions import total, totals
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, is_always_feasible, slope_of
from jaxpd._subproblems.protocol import prox_from
from jaxpd.functions import Piecewise, Structured

OWN_DATA = 100
"""An entry's floor is never more than this multiple of its own data."""
NEAR_ZERO = 1e-3
"""The share of the data's size below which a vector counts as zero."""


class Assessment(NamedTuple):
    """A point with its relative errors.

    Attributes:
        dual_residuals: For each block, an element of ∂f(x) + Aᵀλ.
        primal_gap: The share of the gap that comes from the constraint.
        primal_size: The size of the variables in equilibrated units.
        dual_size: The same for the multiplier and the subgradients.
        gap_scale: What the gap is relative to.
    """

    point: Point
    dual_residuals: tuple[Array, ...]
    objective: Array
    primal_residual: Array
    dual_residual: Array
    primal_gap: Array
    dual_gap: Array
    primal_size: Array
    dual_size: Array
    gap_scale: Array

    @property
    def gap(self) -> Array:
        return self.primal_gap + self.dual_gap

    @property
    def primal_error(self) -> Array:
        return jnp.maximum(self.primal_residual, self.primal_gap)

    @property
    def dual_error(self) -> Array:
        return jnp.maximum(self.dual_residual, self.dual_gap)

    @property
    def error(self) -> Array:
        return _largest(self.primal_residual, self.dual_residual, self.gap)


class _Floors(NamedTuple):
    """Equilibrated sizes below which the variables and the multiplier count as zero.

    `blur` is the relative change of a variable that rounding may account for.
    """

    primal: Array
    dual: Array
    blur: Array
    tol: Array


class _Value(NamedTuple):
    """What tells whether an objective is zero to working precision.

    Attributes:
        resolution: How much it changes when the variables are blurred.
        rest: Its value once the entries near a kink are put on it.
        rest_resolution: How much of that value may be rounding.
        from_data: The data's slopes times the size of the variables.
    """

    resolution: Array
    rest: Array
    rest_resolution: Array
    from_data: Array


class _Block(NamedTuple):
    position: Array
    defect: Array
    residual: Array
    gap: Array
    value: _Value


def assess(problem: Packed, scaling: Scaling, point: Point, tol: Array) -> Assessment:
    """Measure a point after a very short prox step, which yields a true subgradient at it."""
    multiplier, rows = point.multiplier, scaling.metric.rows
    noise = _noise(tol)
    near_zero = jnp.maximum(NEAR_ZERO, noise)
    dual_size = jnp.maximum(_rms(multiplier * jnp.sqrt(1 / rows)), near_zero * scaling.dual_floor)
    roots = map(jnp.sqrt, scaling.metric.blocks)
    scaled = [root * x for root, x in zip(roots, point.positions, strict=True)]
    masses, reaches = zip(*(totals([z**2], [jnp.abs(z)]) for z in scaled), strict=True)
    sizes = jnp.sqrt(jnp.stack(masses))
    # Ax loses digits as far as x is larger than it.
    blur = eps(tol) ** 0.8 * jnp.clip(divide(sizes.max(), 6 * sizes.min(), 1), 1 / 6, 1)
    floors = _Floors(near_zero * scaling.primal_floor, dual_size, blur, tol)
    blocks = [
        _examine_block(i, f, x, A.apply_adjoint(multiplier), reaches[i], scaling, floors)
        for i, (f, A, x) in enumerate(zip(*problem[:2], point.positions, strict=True))
    ]
    positions, dual_residuals, residuals, gaps, values = zip(*blocks, strict=True)
    value = _Value(*(functools.reduce(jnp.add, parts) for parts in zip(*values, strict=True)))

    images = problem.products(positions)
    residual, terms, root = sum(images, -problem.b), _largest(problem.b, *images), jnp.sqrt(rows)
    primal_size = jnp.maximum(_rms(root * terms), floors.primal)
    # Ax may be small by cancellation, and then its rounding follows the size of x.
    if is_always_feasible(problem):
        inputs = (size / max(terms.size, 1) ** 0.5 for size in sizes)
        rounding = noise * _largest(primal_size, *inputs) / root
    else:  # row by row, so that a large variable hides no violation elsewhere
        inputs = (A.squared_apply(x**2) for A, x in zip(problem.operators, positions, strict=True))
        common = jnp.maximum(eps(tol) ** 0.5 * primal_size, noise * scaling.primal)
        common = jnp.minimum(common, noise * primal_size)
        rounding = jnp.maximum(noise * jnp.sqrt(jnp.asarray(sum(inputs))), common / root)
    floor = _floor(primal_size / root, scaling.row_data, rounding)
    violations, worth = jnp.abs(residual) / jnp.maximum(terms, floor), multiplier * residual
    stakes = jnp.abs(multiplier) * jnp.maximum(terms, floor)
    squares, net_worth, worth_squares, at_stake, worst = totals(
        [violations**2, worth, worth**2, stakes], [violations]
    )

    objective = problem.objective(positions)
    may_vanish = (jnp.abs(value.rest) <= value.rest_resolution) | (objective == 0)
    resolution = jnp.where(may_vanish, value.resolution, 0)
    costs = _costs_of_feasibility(problem, positions, residual)
    primal_gap = _largest(
        net_worth, jnp.sqrt(worth_squares), *costs, *(cost - net_worth for cost in costs)
    )
    # Where y has reached a loss's target, the objective is zero but f(x) + g(Mx) need not be.
    size = _largest(objective, *(objective + cost for cost in costs))
    settled = (primal_gap <= resolution + eps(tol) ** 0.7 * at_stake) | (resolution == 0)
    is_zero = (size <= resolution) & settled
    data = jnp.where(
        value.from_data > 0, value.from_data, scaling.primal * scaling.dual * terms.size
    )
    scale = jnp.where(is_zero | jnp.isinf(objective), data, jnp.maximum(size, resolution))
    return Assessment(
        Point(positions, multiplier),
        dual_residuals,
        objective,
        jnp.sqrt(squares / max(terms.size, 1)) if is_always_feasible(problem) else worst,
        _largest(*residuals),
        primal_gap / scale,
        sum(gaps) / scale,
        primal_size,
        dual_size,
        scale,
    )


def _examine_block(
    i: int, f: Structured, x: Array, pull: Array, reach: Array, scaling: Scaling, floors: _Floors
) -> _Block:
    """Block `i`, with `pull` = Aᵀλ, and `reach` its largest equilibrated entry."""
    root, slopes = jnp.sqrt(scaling.metric.blocks[i]), scaling.slopes[i]
    if f.traits.smooth:
        defect = slope_of(f, x) + pull
    else:
        # The shorter the step, the more digits a prox loses, unless it works in increments.
        share = eps(x) ** (0.75 if isinstance(f, Piecewise) else 0.25)
        step = share * jnp.maximum(reach, floors.primal) / (floors.dual * root**2)
        arguments = x, -pull, jnp.zeros_like(x), step
        x, defect = prox_from(f, *arguments), -f.prox_increment(*arguments) / step
    imbalance = defect / dual_scale(i, pull, floors.dual, scaling, floors.tol)
    # An objective is zero to working precision if it changes by more when x is blurred.
    blur, size = floors.blur, _largest(x, scaling.primal_floor / root)
    change = blur * size * jnp.abs(slope_of(f, x + blur * size))
    # The defect hides at most ⟨d, x − x*⟩ of the objective, and d²/2μ where f is curved.
    mu = f.hessian_diagonal(x) if isinstance(f, Piecewise) else like(f.strong_convexity, x)
    curved = divide(defect, 2 * mu, jnp.inf)
    terms = defect * jnp.where(jnp.abs(curved) < jnp.abs(x), curved, x)
    # An entry at its kink adds nothing, so however steep it is, it does not blur the others.
    at_kink = jnp.abs(x - scaling.typical_points[i]) <= floors.tol * size
    snapped = jnp.where(at_kink, scaling.typical_points[i], x)
    snapped_change = jnp.where(at_kink, change * jnp.abs(snapped) / size, change)
    imbalances, hidden, hidden_squares, resolution, rounding, from_data = totals(
        [imbalance**2, terms, terms**2, change, snapped_change, slopes * size]
    )
    rest = like(f.value_on_domain(snapped), x)
    value = _Value(resolution, rest, jnp.minimum(rounding, jnp.abs(rest)), from_data)
    gap = _largest(hidden, jnp.sqrt(hidden_squares))  # no credit for cancelling by chance
    residual = jnp.sqrt(imbalances / max(x.size, 1))
    return _Block(x, defect, residual, gap, value)


def _costs_of_feasibility(
    problem: Packed, positions: tuple[Array, ...], residual: Array
) -> list[Array]:
    """How the objective changes if one block takes up the residual, as in f(x) + g(Mx)."""
    costs = []
    for f, A, x in zip(problem.functions, problem.operators, positions, strict=True):
        if (diagonal := A.diagonal()) is not None and not diagonal.ndim:
            moved = x - divide(residual, like(diagonal, x))
            cost = like(f.value_on_domain(moved), x) - like(f.value_on_domain(x), x)
            costs.append(jnp.where(jnp.isfinite(cost), cost, 0))
    return costs


def dual_scale(i: int, pull: Array, dual_size: Array, scaling: Scaling, tol: Array) -> Array:
    """What each entry of block `i`'s ∂f(x) + Aᵀλ is compared with."""
    common = dual_size * jnp.sqrt(scaling.metric.blocks[i])
    varying = common * jnp.minimum(like(OWN_DATA * scaling.variation[i], common), 1)
    return _largest(pull, _floor(varying, scaling.slopes[i], _noise(tol) * common))


def _noise(tol: Array) -> Array:
    """The share of a size below which `tol` would ask for less than that size's rounding."""
    return jnp.minimum(100 * eps(tol) / tol, 0.1)


def _floor(common: Array, own: Array, noise: Array) -> Array:
    """The least that an entry's error is compared with."""
    return jnp.maximum(jnp.where(own > 0, jnp.minimum(common, OWN_DATA * own), common), noise)


def _rms(values: Array) -> Array:
    return jnp.sqrt(total(values**2) / max(values.size, 1))


def _largest(*values: Array) -> Array:
    """The largest magnitude, entry by entry."""
    return functools.reduce(jnp.maximum, map(jnp.abs, values))
