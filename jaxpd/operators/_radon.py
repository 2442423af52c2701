"""The line integrals of parallel-beam tomography."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.operators._base import Operator
from jaxpd.operators._grids import grid_shape


class Radon(Operator):
    """An image's integrals along parallel rays, by Joseph's method (1982). Its adjoint is exact.

    With the origin at the image's centre, x to the right, y upwards and pixels of side 1, entry
    (a, d) integrates along x cos θₐ + y sin θₐ = d − (detectors − 1)/2. A product holds about
    `len(angles) * detectors * max(shape)` numbers at once.

    Args:
        angles: The θ, in radians.
        shape: The image's rows and columns.
        detectors: How many rays each angle has. The default covers the image's diagonal.
    """

    angles: Numeric
    shape: tuple[int, ...] = static()
    detectors: Any = static(default=None)

    def __post_init__(self) -> None:
        assign(self, angles=as_float(self.angles, "angles"), shape=grid_shape(self.shape))
        if self.angles.ndim != 1 or not self.angles.size:
            raise ValueError(f"angles must be a vector, but has shape {self.angles.shape}.")
        if len(self.shape) != 2:
            raise ValueError(f"Radon takes an image of two axes, not shape {self.shape}.")
        count = math.ceil(math.hypot(*self.shape)) if self.detectors is None else self.detectors
        assign(self, detectors=as_count(count, "detectors"))
        if not self.detectors:
            raise ValueError("detectors must be at least 1.")

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.shape)

    @property
    def target(self) -> Layout:
        return Layout.from_shape((len(self.angles), self.detectors))

    def apply(self, x: Array) -> Array:
        return jax.vmap(_projection, (None, 0, None))(
            x, self.angles.astype(x.dtype), self.detectors
        )

    def apply_adjoint(self, u: Array) -> Array:
        return jax.linear_transpose(self.apply, jax.ShapeDtypeStruct(self.shape, u.dtype))(u)[0]


def _projection(image: Array, angle: Array, detectors: int) -> Array:
    """A steep ray is interpolated where it crosses each row, and any other at each column."""
    (rows, columns), cos, sin = image.shape, jnp.cos(angle), jnp.sin(angle)
    steep = jnp.abs(cos) >= jnp.abs(sin)
    lines, length = jnp.where(steep, rows, columns), jnp.where(steep, columns, rows)
    along, across = jnp.where(steep, cos, -sin), jnp.where(steep, -sin, cos)

    # A ray meets along·(place − middle of a line) + across·(line − middle line) = offset.
    line = jnp.arange(max(rows, columns), dtype=jnp.int32)[:, None]
    offset = jnp.arange(detectors, dtype=image.dtype)[None] - (detectors - 1) / 2
    centred = (2 * line - (lines - 1)).astype(image.dtype) / 2
    place = (offset - across * centred) / along + (length - 1).astype(image.dtype) / 2
    below = jnp.floor(place)

    def pixel(place: Array) -> Array:
        inside = (place >= 0) & (place < length) & (line < lines)
        index = jnp.where(steep, line * columns + place, place * columns + line)
        return jnp.where(inside, image.ravel()[jnp.where(inside, index, 0)], 0)

    share, first = place - below, below.astype(jnp.int32)
    return jnp.sum((1 - share) * pixel(first) + share * pixel(first + 1), 0) / jnp.abs(along)
