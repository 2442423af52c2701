"""What the exponential and the power cone share.

A point v outside a cone and its polar is p + d, with p on the cone, d on the polar and ⟨p, d⟩ = 0
(Moreau). Each cone finds the pair from one equation. In three dimensions the projection's Jacobian
then keeps the direction of p, removes that of d, and shrinks the third by the surface's curvature.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.layout import Layout
from jaxpd.functions._array_function import rounding
from jaxpd.functions._barriers import negative_log
from jaxpd.functions._central import barrier_prox
from jaxpd.functions._cones import Cone
from jaxpd.functions._groups import Along
from jaxpd.functions._structure import Structured

Triple = tuple[Array, ...]
"""The three coordinates, each with one entry per cone. Apart, their arithmetic fuses."""


class ThreeDimensional(Cone):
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


@jax.jit  # so that a solver traces it once
def _parts(cone: ThreeDimensional, v: Array) -> list[Array]:
    # A power of two scales without rounding, so a point of the cone is its own projection.
    unit = _power_of_two(_size(jnp.unstack(v, axis=-1)))
    parts = cone._decompose(tuple(jnp.unstack(v / unit[..., None], axis=-1)))
    return [unit[..., None] * jnp.stack(part, axis=-1) for part in parts]


@jax.jit
def _central_prox(cone: ThreeDimensional, v: Array, weight: Array) -> Array:
    nearest = cone._project(jax.lax.stop_gradient(v))
    return barrier_prox(cone._barrier_parts, jnp.array(cone._inward, v.dtype), v, nearest, weight)


def with_interiors(v: Triple, inside: Array, polar: Array, p: Triple, d: Triple) -> tuple:
    zeros = (jnp.zeros_like(v[0]),) * 3
    return either(inside, v, either(polar, zeros, p)), either(inside, zeros, either(polar, v, d))


def surface_frame(
    p: Triple, d: Triple, allowed: Array
) -> tuple[Array, Triple, Triple, Array, Array]:
    """Whether p is on the curved surface with d not zero; their unit vectors; their lengths."""
    curved = allowed & (_size(p) > 0) & (_size(d) > 0)

    def measured(u: Triple) -> tuple[Triple, Array]:
        u = tuple(jnp.where(curved, c, 1) for c in u)
        unit = _power_of_two(_size(u))
        u = times(1 / unit, u)
        square = inner(u, u)
        inverse = jax.lax.rsqrt(square)
        return times(inverse, u), unit * square * inverse

    (ray, height), (normal, depth) = measured(p), measured(d)
    return curved, ray, normal, height, depth


def along_surface(change: Triple, ray: Triple, third: Triple, share: Array) -> Triple:
    along, across = inner(change, ray), share * inner(change, third)
    return tuple(along * a + across * b for a, b in zip(ray, third, strict=True))


def both_changes(change: Triple, d: Triple, on_surface: Array, moved: Triple) -> tuple:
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


def inner(a: Triple, b: Triple) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Triple, b: Triple) -> Triple:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def times(factor: Array, u: Triple) -> Triple:
    return tuple(factor * c for c in u)


def either(condition: Array, a: Triple, b: Triple) -> Triple:
    return tuple(jnp.where(condition, *pair) for pair in zip(a, b, strict=True))
