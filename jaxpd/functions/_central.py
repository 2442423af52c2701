"""The prox of a three-dimensional cone's barrier, by Newton's method.

Each barrier is −log ψ − Σ wᵢ·log xᵢ with ψ concave, and is self-concordant. So a step that is
damped by the Newton decrement stays inside the cone and converges (Nesterov and Nemirovskii, 1994).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd.functions._barriers import positive_root

_MOST_STEPS = 200
_FULL_STEP = 0.25
"""Below this decrement, Newton's method converges quadratically with no damping."""
_LEAST_SLACK = 100
"""In roundings of the point. A barrier too weak to keep that distance is made stronger."""

Barrier = Callable[[Array], tuple[Array, Array]]
"""From points to ψ, and to the weights w."""


def barrier_prox(barrier: Barrier, inward: Array, v: Array, nearest: Array, weight: Array) -> Array:
    """`nearest` is v's projection on the cone, and `inward` is a unit vector well inside."""
    weight = (jnp.zeros_like(v) + weight)[..., 0]
    nearest, centre = jax.lax.stop_gradient((nearest, v))
    depth, size = (jnp.max(jnp.abs(u), axis=-1) for u in (centre - nearest, nearest))
    least = _LEAST_SLACK * eps(v) * (size + eps(v) * depth)
    weight = jnp.maximum(weight, least * (least + depth))

    def newton(x: Array) -> tuple[Array, Array]:
        """The step and its decrement. ψ's rank-one term may dwarf the rest, so it is kept apart."""
        (slack, logs), m = barrier(x), weight[..., None]
        normal, curve = jax.linearize(jax.grad(lambda x: jnp.sum(barrier(x)[0])), x)
        basis = [jnp.broadcast_to(e, x.shape) for e in jnp.eye(3, dtype=x.dtype)]
        pull = m / slack[..., None]
        inverse = 1 / jnp.where(logs > 0, x, 1)
        diagonal, rest = 1 + m * logs * inverse**2, x - v - m * logs * inverse
        # Near the apex the other terms are as large, so the matrix takes a share of that one.
        shared = weight / (2 * slack**2 + _inner(x, x))
        apart = 1 / (weight / slack**2 - shared)
        rows = [
            e * diagonal - pull * curve(e) + (shared * normal[..., i])[..., None] * normal
            for i, e in enumerate(basis)
        ]
        free, along = _solve(rows, rest), _solve(rows, normal)
        multiplier = (apart * pull[..., 0] + _inner(normal, free)) / (apart + _inner(normal, along))
        step = multiplier[..., None] * along - free
        square = sum(step[..., i] * _inner(row, step) for i, row in enumerate(rows))
        square += _inner(normal, step) ** 2 / apart
        return step, jnp.sqrt(jax.lax.stop_gradient(square / weight))

    def advance(state: tuple) -> tuple:
        x, _, count = state
        step, decrement = jax.lax.stop_gradient(newton(x))
        length = jnp.where(decrement > _FULL_STEP, 1 / (1 + decrement), 1)
        return x + length[..., None] * step, decrement, count + 1

    slack, _ = positive_root(-depth, 3 * jax.lax.stop_gradient(weight))
    start = nearest + slack[..., None] * jnp.broadcast_to(inward, v.shape)
    x, _, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[1] > eps(v) ** 0.125 / 2) & (state[2] < _MOST_STEPS),
        advance,
        (start, jnp.full_like(slack, jnp.inf), 0),
    )
    # From the root, each Newton step doubles the number of derivatives that are exact.
    return jax.lax.scan(lambda x, _: (x + newton(x)[0], None), x, length=3)[0]


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1)


def _solve(rows: list[Array], rhs: Array) -> Array:
    """By LDLᵀ, written out so that a stack of these symmetric 3 × 3 systems fuses."""
    (a, b, c), (_, d, e), (_, _, f), (r, s, t) = (jnp.unstack(u, axis=-1) for u in (*rows, rhs))
    d, e, f, s, t = d - b / a * b, e - b / a * c, f - c / a * c, s - b / a * r, t - c / a * r
    z = (t - e / d * s) / (f - e / d * e)
    y = (s - e * z) / d
    return jnp.stack([(r - b * y - c * z) / a, y, z], axis=-1)
