"""The exponential cone."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import divide, eps, like
from jaxpd.functions._conic_form import Cones, ConicForm
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._triples import (
    ThreeDimensional,
    Triple,
    along_surface,
    both_changes,
    cross,
    either,
    inner,
    surface_frame,
    times,
    with_interiors,
)

_NEWTON_STEPS = 7
"""From its first guess, the exponential cone's equation is solved to rounding in this many."""


class ExponentialCone(ThreeDimensional):
    """The closure of the set of (x, y, z) with y > 0 and y·exp(x/y) ≤ z.

    The coordinates lie along the last axis, and leading axes hold a stack of cones. The projection
    solves the equation of Friberg, "Projection onto the exponential cone" (2021).
    """

    def _decompose(self, v: Triple) -> tuple[Triple, Triple]:
        return _exponential(v)

    def conic_form(self, x: Array) -> ConicForm:
        return ConicForm(Pieces(), (Cones("exponential", np.arange(x.size).reshape(-1, 3).T),))

    _inward = (-0.48, 0.46, 0.75)

    def _barrier_parts(self, x: Array) -> tuple[Array, Array]:
        x0, y, z = jnp.unstack(x, axis=-1)
        return y * jnp.log(z / y) - x0, like(np.array([0, 1, 1]), x)


@jax.custom_jvp
def _exponential(v: Triple) -> tuple[Triple, Triple]:
    x, y, z = v
    ray, normal = _exponential_frame(_exponential_ratio(x, y, z))
    height, depth = (jnp.maximum(inner(v, u), 0) / inner(u, u) for u in (ray, normal))
    p, d = times(height, ray), times(depth, normal)
    zero = jnp.zeros_like(x)
    flat = (x <= 0) & (y <= 0)
    p = either(flat, (x, zero, jnp.maximum(z, 0)), p)
    d = either(flat, (zero, y, jnp.minimum(z, 0)), d)
    inside = (y > 0) & (y * jnp.exp(x / y) <= z)
    polar = (x > 0) & (x * jnp.exp(y / x - 1) <= -z)
    return with_interiors(v, inside, polar, p, d)


@_exponential.defjvp
def _exponential_jvp(primals: tuple, tangents: tuple) -> tuple:
    (v,), (change,) = primals, tangents
    p, d = _exponential(v)
    flat = (v[0] <= 0) & (v[1] <= 0)
    curved, ray, normal, height, depth = surface_frame(p, d, ~flat)
    # Of the two ways to read ρ, this takes the one whose divisor cannot underflow.
    is_low = ray[0] <= ray[1] / 2
    is_low &= ray[1] > 0
    ratio = divide(jnp.where(is_low, ray[0], -normal[1]), jnp.where(is_low, ray[1], normal[0]))
    ratio = jnp.where(is_low, ratio, 1 + ratio)
    ray_square, normal_square = (inner(u, u) for u in _exponential_frame(ratio))
    # The normal turns exp(ρ)·(|ray|/|normal|)³ times as fast as the ray.
    lag = jnp.log(depth) - jnp.log(height) + ratio + 1.5 * jnp.log(ray_square / normal_square)
    moved = along_surface(change, ray, cross(ray, normal), jax.nn.sigmoid(-lag))
    on_flat = change[0], jnp.zeros_like(change[1]), jnp.where(v[2] > 0, change[2], 0)
    return (p, d), both_changes(change, d, curved | flat, either(flat, on_flat, moved))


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
    x, y, z = either(exchange, (y, x, -math.e * z), (x, y, z))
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
