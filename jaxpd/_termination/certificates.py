"""Certificates of infeasibility and unboundedness, from the direction in which the iterates drift.

That drift tends to a Farkas ray (Banjac, Goulart, Stellato and Boyd, 2019).
"""

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._core.reductions import reduced
from jaxpd._problem import Metric, Packed, Point
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.residuals import largest_of
from jaxpd.functions import Structured
from jaxpd.operators import Operator

DATA_REACH, DATA_REACH_IN_ROUNDINGS, ITERATE_REACH = 1e8, 0.004, 3e4
"""A certificate must exclude points up to these multiples of the data's and the iterate's size."""
MARGIN_ROUNDINGS, RATE_ROUNDINGS = 8, 64
"""How many roundings of their terms a ray's margin and a direction's rate must exceed."""
NEARLY_A_RAY = 0.03
"""The most by which a drift that tends to a ray breaks the constraint, over its length."""


def is_solvable(problem: Packed) -> bool:
    """Whether the structure alone rules out both infeasibility and unboundedness."""
    return is_always_feasible(problem) and all(f.traits.bounded_below for f in problem.functions)


def find_certificate(
    problem: Packed, scaling: Scaling, now: Point, origin: Point, was_feasible: Array
) -> tuple[Array, Array, Point]:
    """Whether the move from `origin` shows infeasibility or unboundedness, and the certificate."""
    infeasible, ray = _infeasibility(problem, scaling, now, origin)
    unbounded, directions = _unboundedness(problem, scaling, now, origin)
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
    rounding, supports = MARGIN_ROUNDINGS * eps(w), []
    costs = [w * problem.b + rounding * jnp.abs(w) * scaling.row_data]
    for (f, A), x, weight in zip(blocks, now.positions, scaling.metric.blocks, strict=True):
        direction = -A.apply_adjoint(w)
        support, allowed = f.domain_support(direction)
        leak = jnp.abs(direction - allowed) * _reach(x, scaling.primal / jnp.sqrt(weight))
        supports.append(support)
        costs.append(leak + rounding * jnp.abs(direction * x))
    costs, length = reduced(costs, jnp.abs(w))
    return jnp.asarray(sum(costs) + sum(supports) < 0), divide(w, length)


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
        costs.append(RATE_ROUNDINGS * eps(size) * subgradients * jnp.abs(direction))
        if (hessian := _coupling_hessian(f, direction)) is not None:
            # A curvature that passed for zero would turn the objective up again further out.
            reach = _reach(jnp.zeros_like(direction), scaling.primal / jnp.sqrt(weight))
            bends.append(direction * hessian.apply(direction))
            distances.append(jnp.abs(direction / reach))
    (costs, bends), (lengths, distances) = reduced(
        (costs, bends), ([jnp.abs(direction) for direction in directions], distances)
    )
    doubt = sum(costs) + sum(map(divide, map(jnp.abs, bends), distances))
    length = largest_of(*lengths)
    return jnp.asarray(-sum(rates) > doubt), tuple(
        divide(direction, length) for direction in directions
    )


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
