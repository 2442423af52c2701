"""Certificates of infeasibility and unboundedness, from the direction in which the iterates drift.

That drift tends to a Farkas ray (Banjac, Goulart, Stellato and Boyd, 2019). A ray is accepted if
what it breaks is small both as a whole and beside the terms of each row or column. The first test
alone would take a solution that is merely far off, as that of xₜ₊₁ = 2xₜ, for none.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import cast, divide, eps
from jaxpd._core.node import walk
from jaxpd._core.reductions import reduced
from jaxpd._packed import Metric, Packed, Point
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.residuals import largest_in_group, largest_of, row_norms
from jaxpd.functions import Quadratic, Structured
from jaxpd.operators import Operator

DATA_REACH, DATA_REACH_IN_ROUNDINGS, ITERATE_REACH = 1e8, 0.004, 3e4
"""A certificate must exclude points up to these multiples of the data's and the iterate's size."""
MARGIN_ROUNDINGS, RATE_ROUNDINGS = 8, 64
"""How many roundings of their terms a ray's margin and a direction's rate must exceed."""
OWN_TERMS = 0.01
"""The share of its own terms by which a ray may break a row or a column."""
NEARLY_A_RAY = 0.03
"""The most by which a drift that tends to a ray breaks the constraint, over its length."""


def is_solvable(problem: Packed) -> bool:
    """Whether the structure alone rules out both infeasibility and unboundedness."""
    return is_always_feasible(problem) and all(f.traits.bounded_below for f in problem.functions)


def find_certificate(
    problem: Packed, scaling: Scaling, now: Point, origin: Point, was_feasible: Array, dtype: Any
) -> tuple[Array, Array, Point]:
    """Whether the move from `origin` shows infeasibility or unboundedness, and the certificate."""
    infeasible, ray = _infeasibility(problem, scaling, now, origin)
    # A matrix P is singular only to the precision of the data, which have this dtype.
    has_matrix = any(isinstance(part, Quadratic) for part in walk(problem.functions))
    given = cast((problem, scaling, now, origin), dtype if has_matrix else ray.dtype)
    unbounded, directions = cast(_unboundedness(*given), ray.dtype)
    unbounded &= was_feasible & ~infeasible
    directions = tuple(jnp.where(unbounded, direction, 0) for direction in directions)
    return infeasible, unbounded, Point(directions, jnp.where(infeasible, ray, 0))


def _reach(iterate: Array, data: Array) -> Array:
    """How large the points are that a certificate must exclude, given the data's size."""
    factor = min(DATA_REACH_IN_ROUNDINGS / eps(iterate), DATA_REACH)
    return jnp.maximum(factor * data, min(factor, ITERATE_REACH) * jnp.abs(iterate))


def _infeasibility(
    problem: Packed, scaling: Scaling, now: Point, origin: Point
) -> tuple[Array, Array]:
    """Whether the multiplier's drift w has ⟨w, Ax + By − b⟩ > 0 on the whole domain, and w."""
    w = now.multiplier - origin.multiplier
    if is_always_feasible(problem):
        return jnp.asarray(False), w
    blocks = list(zip(problem.functions, problem.operators, strict=True))
    for f, A in blocks:
        if (diagonal := A.diagonal()) is not None:
            allowed = f.domain_support(-A.apply_adjoint(w))[1]
            w = divide(-allowed, jnp.zeros_like(w) + diagonal.astype(w.dtype), w)
    rounding, supports, breaks = MARGIN_ROUNDINGS * scaling.resolution, [], []
    (clean,) = _without_noise([w], [1 / scaling.metric.rows])
    costs = [w * problem.b + rounding * jnp.abs(w) * scaling.row_data]
    for (f, A), x, weight in zip(blocks, now.positions, scaling.metric.blocks, strict=True):
        direction = -A.apply_adjoint(w)
        support, allowed = f.domain_support(direction)
        leak = jnp.abs(direction - allowed) * _reach(x, scaling.primal / jnp.sqrt(weight))
        supports.append(support)
        costs.append(leak + rounding * jnp.abs(direction * x))
        direction, terms = -A.apply_adjoint(clean), jnp.sqrt(A.squared_adjoint(clean**2))
        terms = largest_in_group(f, terms, jnp.sqrt(weight))
        breaks.append(divide(jnp.abs(direction - f.domain_support(direction)[1]), terms))
    costs, (length, breaks) = reduced(costs, (jnp.abs(w), breaks))
    holds = (sum(costs) + sum(supports) < 0) & (largest_of(*breaks) <= OWN_TERMS)
    return holds, divide(w, length)


def _without_noise(ray: Sequence[Array], weights: Sequence[Array]) -> tuple[Array, ...]:
    """With zeros for the entries below √eps of the largest, in equilibrated units."""
    sizes = [jnp.abs(part) * jnp.sqrt(weight) for part, weight in zip(ray, weights, strict=True)]
    least = eps(ray[0]) ** 0.5 * largest_of(*reduced(maxima=sizes)[1])
    return tuple(jnp.where(size > least, part, 0) for part, size in zip(ray, sizes, strict=True))


def _unboundedness(
    problem: Packed, scaling: Scaling, now: Point, origin: Point
) -> tuple[Array, tuple[Array, ...]]:
    """Whether the objective falls for ever along the variables' drift, which keeps Ax + By."""
    drifts = list(map(jnp.subtract, now.positions, origin.positions))
    rates, directions = zip(*_recessions(problem, scaling.metric, drifts), strict=True)
    size = _reach(now.multiplier, scaling.dual * jnp.sqrt(scaling.metric.rows))
    costs, bends, distances = [jnp.abs(sum(problem.products(directions))) * size], [], []
    blocks = problem.functions, directions, scaling.subgradients, scaling.metric.blocks
    for f, direction, subgradients, weight in zip(*blocks, strict=True):
        costs.append(RATE_ROUNDINGS * scaling.resolution * subgradients * jnp.abs(direction))
        if (hessian := _coupling_hessian(f, direction)) is not None:
            # A curvature that passed for zero would turn the objective up again further out.
            reach = _reach(jnp.zeros_like(direction), scaling.primal / jnp.sqrt(weight))
            bends.append(direction * hessian.apply(direction))
            distances.append(jnp.abs(direction / reach))
    clean = _without_noise(directions, scaling.metric.blocks)
    terms = row_norms(problem, clean, jax.lax.rsqrt(scaling.metric.rows))
    breaks = divide(jnp.abs(sum(problem.products(clean))), terms)
    (costs, bends), (lengths, distances, worst) = reduced(
        (costs, bends), ([jnp.abs(direction) for direction in directions], distances, breaks)
    )
    margin, length = (
        sum(costs) + sum(map(divide, map(jnp.abs, bends), distances)),
        largest_of(*lengths),
    )
    holds = (-sum(rates) > margin) & (worst <= OWN_TERMS)
    return holds, tuple(divide(direction, length) for direction in directions)


def _recessions(problem: Packed, metric: Metric, drifts: list[Array]) -> list[tuple[Array, Array]]:
    """Each function's `recession`.

    That of a block which is one quadratic may decompose its matrix. So it goes last, and sees its
    entries that have curvature only if the drift then still nearly keeps the constraint.
    """
    functions, blocks = problem.functions, range(len(drifts))
    quadratics = [i for i in blocks if _coupling_hessian(functions[i], drifts[i]) is not None]
    found = {i: functions[i].recession(drifts[i]) for i in blocks if i not in quadratics}
    for i in quadratics:
        directions = tuple(found[j][1] if j in found else drifts[j] for j in blocks)
        kept = _may_be_ray(problem, metric, directions)
        kept |= functions[i].hessian_diagonal(drifts[i]) == 0
        found[i] = functions[i].recession(jnp.where(kept, drifts[i], 0))
    return [found[i] for i in blocks]


def _may_be_ray(problem: Packed, metric: Metric, directions: tuple[Array, ...]) -> Array:
    squares = [weight * d**2 for weight, d in zip(metric.blocks, directions, strict=True)]
    (broken, lengths), _ = reduced((metric.rows * sum(problem.products(directions)) ** 2, squares))
    return broken <= NEARLY_A_RAY**2 * sum(lengths)


def _coupling_hessian(f: Structured, x: Array) -> Operator | None:
    return None if f.entrywise else f.constant_hessian(x)
