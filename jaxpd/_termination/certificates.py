"""Proofs of infeasibility and unboundedness, from the direction in which the iterates drift."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps
from jaxpd._core.reductions import peak, total, totals
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, is_always_feasible


def is_solvable(problem: Packed) -> bool:
    """Whether the structure alone rules out both infeasibility and unboundedness."""
    return is_always_feasible(problem) and all(f.traits.bounded_below for f in problem.functions)


def find_certificate(
    problem: Packed, scaling: Scaling, now: Point, before: Point, was_feasible: Array
) -> tuple[Array, Array, Point]:
    """Whether the problem is infeasible, whether it is unbounded, and the certificate."""

    def since(origin: Point) -> tuple[Array, Array, Point]:
        infeasible, ray = _infeasibility(problem, scaling, now, origin)
        unbounded, direction = _unboundedness(problem, scaling, now, origin)
        return infeasible, unbounded & was_feasible, Point(direction, ray)

    # The last move is the better ray while the iterates drift steadily, and the iterate itself
    # while they grow geometrically.
    origins = jax.tree.map(lambda leaf: jnp.stack([leaf, jnp.zeros_like(leaf)]), before)
    infeasible, unbounded, rays = jax.lax.map(since, origins)
    unbounded &= ~infeasible.any()

    def proven(holds: Array, pair: Array) -> Array:
        return jnp.where(holds[0], pair[0], jnp.where(holds[1], pair[1], 0))

    directions = tuple(proven(unbounded, pair) for pair in rays.positions)
    return infeasible.any(), unbounded.any(), Point(directions, proven(infeasible, rays.multiplier))


def _reach(iterate: Array, data: Array) -> Array:
    """How large the points are that a proof must exclude, given the size that the data suggest."""
    factor = min(0.004 / eps(iterate), 1e8)
    return jnp.maximum(factor * data, min(factor, 3e4) * jnp.abs(iterate))


def _infeasibility(
    problem: Packed, scaling: Scaling, now: Point, before: Point
) -> tuple[Array, Array]:
    """Whether the multiplier's drift w has ⟨w, Ax + By − b⟩ > 0 on the whole domain, and w."""
    w = now.multiplier - before.multiplier
    if is_always_feasible(problem):
        return jnp.asarray(False), w
    blocks = list(zip(problem.functions, problem.operators, strict=True))
    for f, A in blocks:
        if (diagonal := A.diagonal()) is not None:
            allowed = f.domain_support(-A.apply_adjoint(w))[1]
            w = divide(-allowed, jnp.zeros_like(w) + diagonal.astype(w.dtype), w)
    w = divide(w, peak(w))
    margin, doubt = totals([-w * problem.b, 8 * eps(w) * jnp.abs(w) * scaling.row_data])
    for (f, A), x, weight in zip(blocks, now.positions, scaling.metric.blocks, strict=True):
        direction = -A.apply_adjoint(w)
        support, allowed = f.domain_support(direction)
        margin -= support
        leak = jnp.abs(direction - allowed) * _reach(x, scaling.primal / jnp.sqrt(weight))
        doubt += total(leak + 8 * eps(w) * jnp.abs(direction * x))
    return margin > doubt, w


def _unboundedness(
    problem: Packed, scaling: Scaling, now: Point, before: Point
) -> tuple[Array, tuple[Array, ...]]:
    """Whether the objective falls for ever along the variables' drift, which keeps Ax + By."""
    drifts = zip(problem.functions, now.positions, before.positions, strict=True)
    rates, directions = zip(*(f.recession(x - earlier) for f, x, earlier in drifts), strict=True)
    size = _reach(now.multiplier, scaling.dual * jnp.sqrt(scaling.metric.rows))
    doubt = total(jnp.abs(sum(problem.products(directions))) * size)
    blocks = zip(problem.functions, directions, scaling.slopes, scaling.metric.blocks, strict=True)
    for f, direction, slopes, weight in blocks:
        doubt += 64 * eps(size) * total(slopes * jnp.abs(direction))
        if (hessian := f.constant_hessian(direction)) is not None and not f.entrywise:
            # A curvature that passed for zero would turn the objective up again further out.
            reach = _reach(jnp.zeros_like(direction), scaling.primal / jnp.sqrt(weight))
            bend = jnp.abs(total(direction * hessian.apply(direction)))
            doubt += divide(bend, peak(direction / reach))
    length = jnp.max(jnp.stack(list(map(peak, directions))))
    return -sum(rates) > doubt, tuple(divide(direction, length) for direction in directions)
