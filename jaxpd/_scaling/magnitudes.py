"""A problem's scaling: weights that equilibrate it, and the magnitudes that its data suggest."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import HUGE, eps, like
from jaxpd._core.reductions import total
from jaxpd._packed import Metric, Packed
from jaxpd._scaling.equilibration import entrywise_loss, equilibrate, is_always_feasible, shared
from jaxpd._scaling.spread import Spread, geometric_mean
from jaxpd.functions import Structured


class Scaling(NamedTuple):
    """Magnitudes are in equilibrated units, except those given entry by entry.

    Attributes:
        metric: The weights that equilibrate the operators.
        primal: The typical size of the variables.
        dual: The typical size of the subgradients.
        primal_floor: A cautious size for the variables, for use where they are near zero.
        dual_floor: The same for the subgradients.
        least_subgradient: The least of them that is not zero.
        row_data: The size of each constraint row's own data, or zero.
        subgradients: The size of each entry's own subgradient, or zero.
        null_loss: A size of the objective that no offset in the target changes.
        resolution: The eps of the data's dtype, which stays when this record is cast.
    """

    metric: Metric
    primal: Array
    dual: Array
    primal_floor: Array
    dual_floor: Array
    least_subgradient: Array
    row_data: Array
    subgradients: tuple[Array, ...]
    null_loss: Array
    resolution: Array

    @property
    def primal_weight(self) -> Array:
        """The ratio of dual to primal scale that the data suggest."""
        return self.dual / self.primal

    def bounded(self, weight: Array) -> Array:
        """An error that is down to rounding would push the primal weight for ever."""
        return jnp.clip(weight, self.primal_weight * eps(weight), self.primal_weight / eps(weight))


def find_scaling(problem: Packed, metric: Metric | None = None) -> Scaling:
    """Equilibrate, unless that has been done, then read magnitudes off the functions' kinks,
    bounds and subgradients."""
    metric, functions = equilibrate(problem) if metric is None else metric, problem.functions
    points = [_usable(f.typical_point(x)) for f, x in zip(functions, problem.zeros(), strict=True)]
    weighted = [*zip(points, metric.blocks, strict=True), (_shared_sizes(problem), metric.rows)]
    spreads = Spread.of(weighted)
    # A bound may be far from the solution; a loss's target is not.
    finite = [f.traits.finite for f in functions] + [False]
    floors = [s.mean if ok else s.least for s, ok in zip(spreads, finite, strict=True)]
    primal, primal_floor = geometric_mean(spreads), _least_size(floors)

    subgradients = tuple(
        _own_subgradients(f, point, primal / jnp.sqrt(weight))
        for f, point, weight in zip(functions, points, metric.blocks, strict=True)
    )
    steepness = Spread.of([(s, 1 / w) for s, w in zip(subgradients, metric.blocks, strict=True)])
    means, leasts = [s.mean for s in steepness], [s.least for s in steepness]
    duals = geometric_mean(steepness), _least_size(means), _least_size(leasts)

    row_data = jnp.abs(problem.b)
    for A, point in zip(problem.operators, points, strict=True):
        if A.diagonal() is not None and not is_always_feasible(problem):
            row_data = jnp.maximum(row_data, jnp.abs(A.apply(point)))
    sizes = primal, duals[0], primal_floor, *duals[1:]
    return Scaling(
        metric, *sizes, row_data, subgradients, null_loss(problem), like(eps(primal), primal)
    )


def null_loss(problem: Packed) -> Array:
    """What an entrywise loss makes of a fit that is its target's mean everywhere. Else zero."""
    if (i := entrywise_loss(problem)) is None:
        return jnp.zeros((), problem.b.dtype)
    loss, y = problem.functions[i], problem.functions[i].typical_point(problem.b)
    target = y - problem.b / like(problem.operators[i].diagonal(), y)
    varying = target - target.ravel()[0]  # so that a constant target gives exactly zero
    return total(jnp.abs(loss.value_terms(y - (varying - total(varying) / y.size))))


def subgradient_of(f: Structured, x: Array) -> Array:
    """A gradient of f that ignores its domain, and is zero where it has none."""
    gradient = f.gradient_on_domain(x)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def _shared_sizes(problem: Packed) -> Array:
    """|b|. Among rows that share a step, as those of a cone do, one small entry says nothing."""
    sizes = jnp.abs(problem.b)
    for f, A in zip(problem.functions, problem.operators, strict=True):
        if A.diagonal() is not None and not f.entrywise:
            sizes = jnp.where(sizes > 0, shared(f, sizes), 0)
    return sizes


def _own_subgradients(f: Structured, point: Array, distance: Array) -> Array:
    """The size at zero or at a distance from the typical point: the less that is not zero."""
    signs = 1 - 2 * (jnp.arange(point.size) & 1).reshape(point.shape).astype(point.dtype)
    probes = jnp.zeros_like(point), point + signs * distance
    at_zero, away = (jnp.abs(_usable(f.gradient_on_domain(x))) for x in probes)
    return jnp.where((at_zero > 0) & ((away == 0) | (at_zero < away)), at_zero, away)


def _usable(values: Array) -> Array:
    return jnp.where(jnp.abs(values) < HUGE, values, 0)


def _least_size(exponents: list[Array]) -> Array:
    """The least of these powers of two that is a finite float and not zero, or else 1."""
    limits = jnp.finfo(exponents[0].dtype)
    least = functools.reduce(
        jnp.minimum, (jnp.where(e > limits.minexp, e, jnp.inf) for e in exponents)
    )
    return jnp.exp2(jnp.where(least < limits.maxexp, least, 0))
