"""The exponential and the power cone.

A point v outside a cone and its polar is p + d, with p on the cone, d on the polar and ⟨p, d⟩ = 0
(Moreau). Each cone finds the pair from one equation. In three dimensions the projection's Jacobian
then keeps the direction of p, removes that of d, and shrinks the third by the surface's curvature.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_float, divide, eps, like
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign
from jaxpd.functions._array_function import rounding
from jaxpd.functions._barriers import negative_log
from jaxpd.functions._central import barrier_prox
from jaxpd.functions._cones import Cone
from jaxpd.functions._fields import check, fits
from jaxpd.functions._groups import Along
from jaxpd.functions._structure import Structured

Triple = tuple[Array, ...]
"""The three coordinates, each with one entry per cone. Apart, their arithmetic fuses."""

_NEWTON_STEPS = 7
"""From its first guess, the exponential cone's equation is solved to rounding in this many."""
_MOST_STEPS = 100
"""Enough for bisection alone to solve the power cone's equation. It takes about five."""


class _ThreeDimensional(Cone):
    jacobian = "blocks"
    _inward: ClassVar[tuple[float, float, float]]
    """The direction in which the barrier's prox moves the origin, roughly."""

    def _decompose(self, v: Triple) -> tuple[Triple, Triple]:
        """The projections on the cone and on its polar, for a v of about unit size."""
        raise NotImplementedError

    def for_layout(self, layout: Layout) -> Structured:
        if layout.packed_shape[-1:] != (3,):
            raise ValueError(f"{type(self).__name__} needs a last axis of length 3")
        return self

    def _part(self, v: Array, which: int) -> Array:
        return _parts(self, v)[which]

    def _project(self, v: Array) -> Array:
        return self._part(v, 0)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._part(v, 1)

    def _contains(self, x: Array) -> Array:
        miss, size = (_size(jnp.unstack(u, axis=-1)) for u in (self._part(x, 1), x))
        return jnp.all(miss <= rounding(x) * size)

    def _barrier_parts(self, x: Array) -> tuple[Array, Array]:
        """ψ and w of the barrier −log ψ − Σ wᵢ·log xᵢ."""
        raise NotImplementedError

    def _barrier(self, x: Array) -> Array:
        slack, weights = self._barrier_parts(x)
        logs = weights * negative_log(jnp.where(weights > 0, x, 1))
        return jnp.sum(negative_log(jnp.where(slack > 0, slack, 0))) + jnp.sum(logs)

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        return _central_prox(self, v, weight)

    def block_labels(self, x: Array) -> np.ndarray:
        return Along((-1,)).block_labels(x)

    def shared_steps(self, weights: Array) -> Array:
        return Along((-1,)).equalised(weights)


class ExponentialCone(_ThreeDimensional):
    """The closure of the set of (x, y, z) with y > 0 and y·exp(x/y) ≤ z.

    The coordinates lie along the last axis, and leading axes hold a stack of cones. The projection
    solves the equation of Friberg, "Projection onto the exponential cone" (2021).
    """

    def _decompose(self, v: Triple) -> tuple[Triple, Triple]:
        return _exponential(v)

    _inward = (-0.48, 0.46, 0.75)

    def _barrier_parts(self, x: Array) -> tuple[Array, Array]:
        x0, y, z = jnp.unstack(x, axis=-1)
        return y * jnp.log(z / y) - x0, like(np.array([0, 1, 1]), x)


class PowerCone(_ThreeDimensional):
    """The set of (x, y, z) with x ≥ 0, y ≥ 0 and x^alpha·y^(1 − alpha) ≥ |z|.

    The coordinates lie along the last axis, and leading axes hold a stack of cones. The projection
    solves the equation of Hien, "Differential properties of Euclidean projection onto power cone"
    (2015).

    Args:
        alpha: Strictly between 0 and 1: a scalar, or one per cone.
    """

    alpha: Numeric

    def __post_init__(self) -> None:
        assign(self, alpha=as_float(self.alpha, self._label("alpha")))
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        return {"alpha must be strictly between 0 and 1": (self.alpha <= 0) | (self.alpha >= 1)}

    def for_layout(self, layout: Layout) -> Structured:
        super().for_layout(layout)
        if not fits(shape := jnp.shape(self.alpha), cones := layout.packed_shape[:-1]):
            raise ValueError(f"the alpha of PowerCone has shape {shape}, not one per cone {cones}")
        return self

    def _decompose(self, v: Triple) -> tuple[Triple, Triple]:
        return _power(v, jnp.zeros_like(v[0]) + like(self.alpha, v[0]))

    _inward = (0.71, 0.71, 0.0)

    def _barrier_parts(self, x: Array) -> tuple[Array, Array]:
        """Chares's barrier (2009)."""
        x0, y, z = jnp.unstack(x, axis=-1)
        alpha = jnp.zeros_like(z) + like(self.alpha, z)
        mean = x0**alpha * y ** (1 - alpha)
        # One factor of the mean joins the logarithms, which leaves ψ concave.
        ones = jnp.broadcast_to(jnp.array([1, 1, 0], x.dtype), x.shape)
        return (mean - z) * (mean + z) / mean, ones


@jax.jit  # so that a solver traces it once
def _parts(cone: _ThreeDimensional, v: Array) -> list[Array]:
    # A power of two scales without rounding, so a point of the cone is its own projection.
    unit = _power_of_two(_size(jnp.unstack(v, axis=-1)))
    parts = cone._decompose(tuple(jnp.unstack(v / unit[..., None], axis=-1)))
    return [unit[..., None] * jnp.stack(part, axis=-1) for part in parts]


@jax.jit
def _central_prox(cone: _ThreeDimensional, v: Array, weight: Array) -> Array:
    nearest = cone._project(jax.lax.stop_gradient(v))
    return barrier_prox(cone._barrier_parts, jnp.array(cone._inward, v.dtype), v, nearest, weight)


@jax.custom_jvp
def _exponential(v: Triple) -> tuple[Triple, Triple]:
    x, y, z = v
    ray, normal = _exponential_frame(_exponential_ratio(x, y, z))
    height, depth = (jnp.maximum(_inner(v, u), 0) / _inner(u, u) for u in (ray, normal))
    p, d = _times(height, ray), _times(depth, normal)
    zero = jnp.zeros_like(x)
    flat = (x <= 0) & (y <= 0)
    p = _where(flat, (x, zero, jnp.maximum(z, 0)), p)
    d = _where(flat, (zero, y, jnp.minimum(z, 0)), d)
    inside = (y > 0) & (y * jnp.exp(x / y) <= z)
    polar = (x > 0) & (x * jnp.exp(y / x - 1) <= -z)
    return _with_interiors(v, inside, polar, p, d)


@_exponential.defjvp
def _exponential_jvp(primals: tuple, tangents: tuple) -> tuple:
    (v,), (change,) = primals, tangents
    p, d = _exponential(v)
    flat = (v[0] <= 0) & (v[1] <= 0)
    curved, ray, normal, height, depth = _frame(p, d, ~flat)
    # Of the two ways to read ρ, this takes the one whose divisor cannot underflow.
    is_low = ray[0] <= ray[1] / 2
    is_low &= ray[1] > 0
    ratio = divide(jnp.where(is_low, ray[0], -normal[1]), jnp.where(is_low, ray[1], normal[0]))
    ratio = jnp.where(is_low, ratio, 1 + ratio)
    ray_square, normal_square = (_inner(u, u) for u in _exponential_frame(ratio))
    # The normal turns exp(ρ)·(|ray|/|normal|)³ times as fast as the ray.
    lag = jnp.log(depth) - jnp.log(height) + ratio + 1.5 * jnp.log(ray_square / normal_square)
    moved = _along_surface(change, ray, _cross(ray, normal), jax.nn.sigmoid(-lag))
    on_flat = change[0], jnp.zeros_like(change[1]), jnp.where(v[2] > 0, change[2], 0)
    return (p, d), _both_changes(change, d, curved | flat, _where(flat, on_flat, moved))


def _exponential_frame(ratio: Array) -> tuple[Triple, Triple]:
    """The ray (ρ, 1, exp ρ) and its normal (1, 1 − ρ, −exp −ρ), scaled so as not to overflow."""
    decay = jnp.exp(jnp.where(ratio > 0, -ratio, ratio))
    a, b = jnp.where(ratio > 0, decay, 1), jnp.where(ratio > 0, 1, decay)
    return (ratio * a, a, b), (b, (1 - ratio) * b, -a)


def _exponential_ratio(x: Array, y: Array, z: Array) -> Array:
    """ρ = x/y at the projection: the root of Friberg's increasing function

    ((ρ − 1)x + y)·exp(ρ) − (x − ρy)·exp(−ρ) − (ρ² − ρ + 1)z, where both brackets are positive.
    """
    # Exchanging the cone with its polar maps ρ to 1 − ρ, which puts the root above ½.
    at_half = (y - x / 2) * math.exp(0.5) - (x - y / 2) * math.exp(-0.5) - 0.75 * z
    exchange = (2 * x <= y) | ((2 * y > x) & (at_half > 0))
    x, y, z = _where(exchange, (y, x, -math.e * z), (x, y, z))
    gain = jnp.where(exchange, math.e**2, jnp.ones_like(x))
    # Beyond these bounds the ray and its normal no longer turn, to working precision.
    x = jnp.maximum(x, jnp.maximum(-y, eps(x)) * eps(x))
    y, z = y / x, z / x
    lowest = jnp.maximum(1 - y, 0.5)

    def newton(_: Array, ratio: Array) -> Array:
        decay, square = jnp.exp(-ratio), ratio * (ratio - 1) + 1
        polar = gain * decay**2
        value = ratio - 1 + y - (1 - ratio * y) * polar - z * decay * square
        slope = 1 + (2 + y - 2 * ratio * y) * polar + z * decay * (ratio - 1) * (ratio - 2)
        return jnp.maximum(ratio - value / jnp.maximum(slope, 0.25), lowest)

    # For a large z the equation is about (ρ − 1 + y)·exp(ρ) = zρ².
    size = jnp.log1p(jnp.maximum(z, 0))
    start = jnp.maximum(jnp.maximum(lowest, 1), size + jnp.log1p(size))
    ratio = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return jnp.where(exchange, 1 - ratio, ratio)


@jax.custom_jvp
def _power(v: Triple, alpha: Array) -> tuple[Triple, Triple]:
    x, y, z = v
    # With a floor on |z|, the plane z = 0 needs no case of its own, here or in the derivative.
    height = jnp.maximum(jnp.abs(z), float(jnp.finfo(z.dtype).tiny) ** 0.2)
    weights = alpha, 1 - alpha

    def mean(a: Array, b: Array) -> Array:
        return a ** weights[0] * b ** weights[1]

    inside = (x >= 0) & (y >= 0) & (mean(x, y) >= jnp.abs(z))
    polar = (x <= 0) & (y <= 0) & (mean(-x / weights[0], -y / weights[1]) >= jnp.abs(z))
    odds = _power_odds((x, y), height, weights, inside | polar)
    kept, lost = height * jax.nn.sigmoid(odds), height * jax.nn.sigmoid(-odds)
    (px, dx), (py, dy) = (_roots(c, w * kept * lost) for c, w in zip((x, y), weights, strict=True))
    sign = jnp.where(z < 0, -1, jnp.ones_like(z))
    return _with_interiors(v, inside, polar, (px, py, sign * kept), (-dx, -dy, sign * lost))


@_power.defjvp
def _power_jvp(primals: tuple, tangents: tuple) -> tuple:
    (v, alpha), (change, alpha_change) = primals, tangents
    p, d = _power(v, alpha)
    curved, ray, normal, height, depth = _frame(p, d, (p[0] > 0) & (p[1] > 0))
    x, y = (jnp.where(curved, c, 1) for c in ray[:2])
    third = _cross(ray, normal)
    # The constraint's Hessian is α(1 − α)·z·kkᵀ, with k = (1/x, −1/y, 0).
    reach = jnp.sqrt(jnp.where(curved, alpha * (1 - alpha) * jnp.abs(ray[2] * normal[2]), 1))
    bend = (third[0] * (reach / x) - third[1] * (reach / y)) ** 2
    # A new α lifts the surface and tilts its normal.
    log_ratio = jnp.log(x) - jnp.log(y)
    lift = p[2] * log_ratio * alpha_change
    pushed = (
        change[0] - d[0] * (log_ratio + 1 / alpha) * alpha_change,
        change[1] - d[1] * (log_ratio - 1 / (1 - alpha)) * alpha_change,
        change[2] - lift,
    )
    moved = _along_surface(pushed, ray, third, height / (height + depth * bend))
    return (p, d), _both_changes(change, d, curved, (moved[0], moved[1], moved[2] + lift))


def _roots(difference: Array, product: Array) -> tuple[Array, Array]:
    """The positive a and b with this a − b and this ab."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * product)) / 2
    smaller = product / larger
    return jnp.where(difference > 0, larger, smaller), jnp.where(difference > 0, smaller, larger)


def _power_odds(base: tuple, height: Array, weights: tuple, needless: Array) -> Array:
    """u = log(r/(|z| − r)), where r is |z| at the projection: the root of log(x^α·y^(1 − α)/r).

    That function of u falls, and at each end is either straight or exponential. So each step fits
    a + b·exp(ku) to it, and bisects if that leaves the bracket.
    """
    tolerance = eps(height) ** 0.5 / 4
    limit = jnp.full_like(height, -2.3 * math.log(eps(height)))

    def advance(state: tuple) -> tuple:
        u, low, high, done, count = state
        kept, lost = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
        product, tilt = height**2 * kept * lost, lost - kept
        value, noise, slope, bend = (jnp.zeros_like(u),) * 4
        for coordinate, weight in zip(base, weights, strict=True):
            a, b = _roots(coordinate, weight * product)
            share, rest = b / (a + b), a / (a + b)
            term = weight * jnp.log(a / (height * kept))
            value, noise = value + term, noise + eps(u) * (1 + jnp.abs(term))
            slope -= weight * (rest * lost + share * kept)
            bend += weight * (rest - share) * (share * rest * tilt**2 + kept * lost)
        low, high = jnp.where(value > 0, u, low), jnp.where(value > 0, high, u)
        newton = -value / slope
        growth = bend / slope * newton
        step = newton * jnp.where(growth > -1, divide(jnp.log1p(growth), growth, 1), 1)
        moved = jnp.clip(u + step, -limit, limit)
        is_close = (jnp.abs(moved - u) <= tolerance) | (high - low <= tolerance**2)
        moved = jnp.where(is_close | ((low < moved) & (moved < high)), moved, (low + high) / 2)
        is_root = ~(jnp.abs(value) > noise)
        return jnp.where(done | is_root, u, moved), low, high, done | is_root | is_close, count + 1

    start = jnp.zeros_like(height), -limit - 1, limit + 1, needless, 0
    return jax.lax.while_loop(lambda s: ~s[3].all() & (s[4] < _MOST_STEPS), advance, start)[0]


def _with_interiors(v: Triple, inside: Array, polar: Array, p: Triple, d: Triple) -> tuple:
    zeros = (jnp.zeros_like(v[0]),) * 3
    return _where(inside, v, _where(polar, zeros, p)), _where(inside, zeros, _where(polar, v, d))


def _frame(p: Triple, d: Triple, allowed: Array) -> tuple[Array, Triple, Triple, Array, Array]:
    """Whether p is on the curved surface with d not zero; their unit vectors; their lengths."""
    curved = allowed & (_size(p) > 0) & (_size(d) > 0)

    def measured(u: Triple) -> tuple[Triple, Array]:
        u = tuple(jnp.where(curved, c, 1) for c in u)
        unit = _power_of_two(_size(u))
        u = _times(1 / unit, u)
        square = _inner(u, u)
        inverse = jax.lax.rsqrt(square)
        return _times(inverse, u), unit * square * inverse

    (ray, height), (normal, depth) = measured(p), measured(d)
    return curved, ray, normal, height, depth


def _along_surface(change: Triple, ray: Triple, third: Triple, share: Array) -> Triple:
    along, across = _inner(change, ray), share * _inner(change, third)
    return tuple(along * a + across * b for a, b in zip(ray, third, strict=True))


def _both_changes(change: Triple, d: Triple, on_surface: Array, moved: Triple) -> tuple:
    """The changes of p and d. Off the surface, one of them takes the whole change."""
    is_inside = _size(d) == 0
    moved = tuple(
        jnp.where(is_inside, whole, jnp.where(on_surface, part, 0))
        for whole, part in zip(change, moved, strict=True)
    )
    return moved, tuple(whole - part for whole, part in zip(change, moved, strict=True))


def _size(u: Triple) -> Array:
    a, b, c = (jnp.abs(jax.lax.stop_gradient(entry)) for entry in u)
    return jnp.maximum(a, jnp.maximum(b, c))


def _power_of_two(size: Array) -> Array:
    """The nearest one that is not zero. NaN stays NaN."""
    info = jnp.finfo(size.dtype)
    return jax.lax.reduce_precision(jnp.maximum(size, info.tiny), info.nexp, 0) + 0 * size


def _inner(a: Triple, b: Triple) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Triple, b: Triple) -> Triple:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def _times(factor: Array, u: Triple) -> Triple:
    return tuple(factor * c for c in u)


def _where(condition: Array, a: Triple, b: Triple) -> Triple:
    return tuple(jnp.where(condition, *pair) for pair in zip(a, b, strict=True))
