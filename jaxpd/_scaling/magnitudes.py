"""A problem's scaling: weights that equilibrate it, and the sizes that its data suggest."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps, like
from jaxpd._core.reductions import total, totals
from jaxpd._problem import Metric, Packed
from jaxpd.functions import Structured
from jaxpd.operators import Operator

HUGE = 1e19
"""Bounds of this size usually stand for infinity, so they say nothing about scaling."""


class Scaling(NamedTuple):
    """Sizes are in equilibrated units, except those given entry by entry.

    Attributes:
        metric: The weights that equilibrate the operators.
        primal: The typical size of the variables.
        dual: The typical size of the subgradients.
        primal_floor: A cautious size for the variables, for use where they are near zero.
        dual_floor: The same for the subgradients.
        row_data: The size of each constraint row's own data, or zero.
        typical_points: Each entry's kink, bound or minimum, or zero.
        slopes: The size of each entry's own slope, or zero.
        variation: For a column that is nearly constant, the share of it that varies. Else 1.
    """

    metric: Metric
    primal: Array
    dual: Array
    primal_floor: Array
    dual_floor: Array
    row_data: Array
    typical_points: tuple[Array, ...]
    slopes: tuple[Array, ...]
    variation: tuple[Numeric, ...]

    @property
    def primal_weight(self) -> Array:
        """The ratio of dual to primal scale that the data suggest."""
        return self.dual / self.primal

    def bounded(self, primal_weight: Array) -> Array:
        """An error that is down to rounding would push the primal_weight for ever."""
        return jnp.clip(
            primal_weight,
            self.primal_weight * eps(primal_weight),
            self.primal_weight / eps(primal_weight),
        )


def is_always_feasible(problem: Packed) -> bool:
    """Whether some block can absorb any violation of the constraint at a finite cost."""
    blocks = zip(problem.functions, problem.operators, strict=True)
    return any(
        f.traits.finite and (d := A.diagonal()) is not None and not d.ndim for f, A in blocks
    )


def is_uniform(problem: Packed) -> bool:
    """Whether the operators treat all entries alike, so that one weight each will do."""
    return all(A.traits.uniform for A in problem.operators)


def _shared(f: Structured, values: Array) -> Array:
    """The values, made equal where f needs one weight. A zero counts as a typical value."""
    return f.shared_steps(jnp.where(values > 0, values, _typical([_Spread.of(values)], 1)))


def equilibrate(problem: Packed) -> Metric:
    """Weights under which the operators' columns have unit norm and their rows equal norms."""
    one = jnp.ones((), problem.b.dtype)
    if is_uniform(problem):
        squares = [like(A.norm_bound, one) ** 2 for A in problem.operators]
        return Metric(tuple(jnp.where(square > 0, square, 1) for square in squares), one)

    blocks = list(zip(problem.functions, problem.operators, strict=True))
    # A diagonal block follows its rows, so it has no say in them, except for its ties.
    followers = [(f, A) for f, A in blocks if A.diagonal() is not None]
    leaders = [(f, A) for f, A in blocks if A.diagonal() is None]

    # A loss's target counts as one more column, so that a row of tiny features is not blown up.
    passes, target = 5, jnp.zeros_like(problem.b)
    if is_always_feasible(problem):
        marks = [A.apply(f.typical_point(problem.b)) for f, A in followers if f.traits.finite]
        passes, target = 2, sum(marks, -problem.b) ** 2

    def balance_rows(_pass: Array, rows: Array) -> Array:
        inverses = (1 / _shared(f, A.squared_adjoint(rows)) for f, A in leaders)
        mass = rows * sum(A.squared_apply(v) for (_, A), v in zip(leaders, inverses, strict=True))
        mass += divide(rows * target, total(rows * target))
        rows *= divide(total(mass) / max(mass.size, 1), mass, 1)
        for f, _ in followers:
            rows = f.shared_steps(rows)
        return rows

    rows = jnp.ones_like(problem.b)
    if leaders:
        rows = jax.lax.fori_loop(0, passes, balance_rows, rows)
    return Metric(tuple(_shared(f, A.squared_adjoint(rows)) for f, A in blocks), rows)


def find_scaling(problem: Packed) -> Scaling:
    """Equilibrate, then read sizes off the functions' kinks, bounds and slopes."""
    metric = equilibrate(problem)
    roots = [jnp.sqrt(weight) for weight in metric.blocks]
    marks = [
        _usable(f.typical_point(x)) for f, x in zip(problem.functions, problem.zeros(), strict=True)
    ]
    sizes = [_Spread.of(root * jnp.abs(mark)) for root, mark in zip(roots, marks, strict=True)]
    sizes.append(_Spread.of(_tied_sizes(problem, jnp.sqrt(metric.rows) * jnp.abs(problem.b))))
    primal = _typical(sizes, 1)
    # A bound may be far from the solution; a loss's target is not.
    soft = [f.traits.finite for f in problem.functions] + [False]
    floors = [_typical([s], 0) if ok else s.least for s, ok in zip(sizes, soft, strict=True)]

    slopes = tuple(
        _own_slopes(f, mark, primal / root)
        for f, mark, root in zip(problem.functions, marks, roots, strict=True)
    )
    steepness = [_Spread.of(slope / root) for slope, root in zip(slopes, roots, strict=True)]
    row_data = jnp.abs(problem.b)
    for A, mark in zip(problem.operators, marks, strict=True):
        if A.diagonal() is not None and not is_always_feasible(problem):
            row_data = jnp.maximum(row_data, jnp.abs(A.apply(mark)))
    return Scaling(
        metric,
        primal,
        _typical(steepness, 1),
        _least_positive(floors),
        _least_positive([_typical([s], 0) for s in steepness]),
        row_data,
        tuple(marks),
        slopes,
        tuple(
            _variation(A, weight, metric.rows)
            if is_always_feasible(problem) and not is_uniform(problem) and A.diagonal() is None
            else 1.0
            for A, weight in zip(problem.operators, metric.blocks, strict=True)
        ),
    )


def _tied_sizes(problem: Packed, sizes: Array) -> Array:
    """Among rows that are tied, as those of a cone are, one small entry says nothing."""
    for f, A in zip(problem.functions, problem.operators, strict=True):
        if A.diagonal() is not None and not f.entrywise:
            sizes = jnp.where(sizes > 0, _shared(f, sizes), 0)
    return sizes


def _variation(A: Operator, squares: Array, rows: Array) -> Array:
    """Beside an intercept, only the varying share of a column such as a timestamp is new.

    A column's cosine with a constant tells whether it is nearly one, but rounding hides how nearly.
    A product with irregular weights that sum to zero shows that.
    """
    place = (jnp.arange(rows.size) * 2 - (rows.size - 1)).astype(rows.dtype).reshape(rows.shape)
    irregular = jnp.sign(place) * (jnp.abs(place) % 61 * 17 % 61 - 30) / 16
    along, across = jax.vmap(A.apply_adjoint)(jnp.stack([rows, irregular]))
    mass = total(rows)
    nearly_constant = along**2 > 0.999 * mass * squares
    share = jnp.abs(divide(across * mass, along)) / max(rows.size, 1) ** 0.5
    return jnp.where(nearly_constant & (share > 2 * eps(rows)), share, 1)


def _own_slopes(f: Structured, landmark: Array, size: Array) -> Array:
    """The slope at zero or a typical distance from the landmark: the less that is not zero."""
    signs = 1 - 2 * (jnp.arange(landmark.size) % 2).reshape(landmark.shape).astype(landmark.dtype)
    probes = jnp.zeros_like(landmark), landmark + signs * size
    at_zero, away = (jnp.abs(_usable(slope_of(f, x))) for x in probes)
    return jnp.where((at_zero > 0) & ((away == 0) | (at_zero < away)), at_zero, away)


def slope_of(f: Structured, x: Array) -> Array:
    """A gradient of f that ignores its domain, and is zero where it has none."""
    gradient = jax.grad(lambda x: like(f.value_on_domain(x), x))(x)
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def _usable(values: Array) -> Array:
    return jnp.where(jnp.abs(values) < HUGE, values, 0)


class _Spread(NamedTuple):
    """A summary of the positive entries of an array."""

    entries: Array
    logarithms: Array
    inverse_of_least: Array

    @classmethod
    def of(cls, values: Array) -> "_Spread":
        positive = values > 0
        safe = jnp.where(positive, values, 1)
        return cls(
            *totals(
                [positive.astype(safe.dtype), jnp.log(safe)], [jnp.where(positive, 1 / safe, 0)]
            )
        )

    @property
    def least(self) -> Array:
        return divide(1, self.inverse_of_least)


def _typical(spreads: list[_Spread], otherwise: float) -> Array:
    """The geometric mean."""
    count = jnp.asarray(sum(spread.entries for spread in spreads))
    mean = divide(sum(spread.logarithms for spread in spreads), count)
    return jnp.where(count > 0, jnp.exp(mean), otherwise)


def _least_positive(values: list[Array]) -> Array:
    """The least that is not zero, or 1."""
    least = functools.reduce(jnp.minimum, (jnp.where(v > 0, v, jnp.inf) for v in values))
    return jnp.where(jnp.isinf(least), 1, least)
