"""The power cone."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_float, divide, eps, like
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign
from jaxpd.functions._conic_form import Cones, ConicForm
from jaxpd.functions._fields import check, fits
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._structure import Structured
from jaxpd.functions._triples import (
    ThreeDimensional,
    Triple,
    along_surface,
    both_changes,
    cross,
    surface_frame,
    with_interiors,
)

_MOST_STEPS = 100
"""Enough for bisection alone to solve the power cone's equation. It takes about five."""


class PowerCone(ThreeDimensional):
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

    def conic_form(self, x: Array) -> ConicForm:
        alpha = (jnp.zeros_like(x[..., 0]) + like(self.alpha, x[..., 0])).ravel()
        return ConicForm(Pieces(), (Cones("power", np.arange(x.size).reshape(-1, 3).T, alpha),))

    _inward = (0.71, 0.71, 0.0)

    def _barrier_parts(self, x: Array) -> tuple[Array, Array]:
        """Chares's barrier (2009)."""
        x0, y, z = jnp.unstack(x, axis=-1)
        alpha = jnp.zeros_like(z) + like(self.alpha, z)
        mean = x0**alpha * y ** (1 - alpha)
        # One factor of the mean joins the logarithms, which leaves ψ concave.
        ones = jnp.broadcast_to(jnp.array([1, 1, 0], x.dtype), x.shape)
        return (mean - z) * (mean + z) / mean, ones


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
    return with_interiors(v, inside, polar, (px, py, sign * kept), (-dx, -dy, sign * lost))


@_power.defjvp
def _power_jvp(primals: tuple, tangents: tuple) -> tuple:
    (v, alpha), (change, alpha_change) = primals, tangents
    p, d = _power(v, alpha)
    curved, ray, normal, height, depth = surface_frame(p, d, (p[0] > 0) & (p[1] > 0))
    x, y = (jnp.where(curved, c, 1) for c in ray[:2])
    third = cross(ray, normal)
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
    moved = along_surface(pushed, ray, third, height / (height + depth * bend))
    return (p, d), both_changes(change, d, curved, (moved[0], moved[1], moved[2] + lift))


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
