"""The second-order and the positive semidefinite cone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import divide, like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._barriers import SmoothedSet, negative_log, positive_root
from jaxpd.functions._conic_form import Cones, ConicForm
from jaxpd.functions._determinants import negative_log_det
from jaxpd.functions._faces import Either, MatrixCone, Rays
from jaxpd.functions._groups import Along, Grouping, Labelled
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._spectral import map_eigenvalues, positive_part, smooth_positive_part
from jaxpd.functions._structure import Structured
from jaxpd.operators import symmetric_part


class Cone(ConvexSet):
    """A cone's conjugate is its polar cone, and its directions of recession are its points."""

    def smoothed(self, mu: Array) -> Structured:
        return SmoothedSet(self, mu)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        zero = jnp.zeros((), v.dtype)
        return zero, self.conjugate_prox(v, zero)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return jnp.zeros((), d.dtype), self._project(d)


class SecondOrderCone(Cone):
    """The set ‖x[1:]‖₂ ≤ x[0], or a product of such cones.

    Args:
        sizes: For many cones laid end to end in one vector, the length of each.
        axis: For an array with a cone in each line along this axis: `axis=1` for a matrix's rows.
    """

    sizes: tuple[int, ...] | None = static(default=None, kw_only=True)
    axis: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.axis is not None and not isinstance(self.axis, int | np.integer):
            raise TypeError(f"{self._label('axis')} must be an integer, not {self.axis!r}.")
        if self.sizes is None:
            return
        if self.axis is not None:
            raise ValueError("SecondOrderCone takes sizes or axis, not both.")
        sizes = np.asarray(self.sizes)
        if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or np.any(sizes < 1):
            raise ValueError(f"{self._label('sizes')} must be a list of positive integers.")
        assign(self, sizes=tuple(sizes.tolist()))

    @property
    def jacobian(self) -> str:
        return "low_rank" if self.sizes is None and self.axis is None else "blocks"

    def for_layout(self, layout: Layout) -> Structured:
        shape = layout.packed_shape
        if self.axis is not None:
            if not (layout.is_array and -len(shape) <= self.axis < len(shape)):
                raise ValueError(f"SecondOrderCone needs one array that has axis {self.axis}")
        elif len(shape) != 1:
            raise ValueError("SecondOrderCone takes a vector unless it is given an axis")
        elif self.sizes is not None and sum(self.sizes) != layout.size:
            raise ValueError(f"the sizes of SecondOrderCone sum to {sum(self.sizes)}")
        return self

    def _cones(self, x: Array) -> tuple[Grouping, Array]:
        """The grouping into cones, and which entries come first in theirs."""
        if self.sizes is None:
            axis = self.axis or 0
            return Along((axis,)), jnp.indices(x.shape)[axis] == 0
        labels = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        is_head = np.diff(labels, prepend=-1) > 0
        return Labelled(jnp.asarray(labels), len(self.sizes)), jnp.asarray(is_head)

    def _height_and_radius(self, x: Array) -> tuple[Array, Array]:
        """x[0] and ‖x[1:]‖ of each entry's cone."""
        cones, is_head = self._cones(x)
        return cones.own_sum(jnp.where(is_head, x, 0)), cones.own_norm(jnp.where(is_head, 0, x))

    def _project(self, v: Array) -> Array:
        height, radius = self._height_and_radius(v)
        on_surface = (height + radius) / 2 * jnp.where(self._cones(v)[1], 1, divide(v, radius))
        return jnp.where(radius <= height, v, jnp.where(radius <= -height, 0, on_surface))

    def _barrier(self, x: Array) -> Array:
        height, radius = self._height_and_radius(x)
        slack = jnp.maximum(height - radius, 0) * (height + radius)
        return jnp.sum(negative_log(jnp.where(self._cones(x)[1], slack, 1)))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        """As for a matrix whose two eigenvalues are height ± radius."""
        height, radius = self._height_and_radius(v)
        (a, root_a), (b, root_b) = (
            positive_root(height + r, 2 * weight) for r in (radius, -radius)
        )
        return (a + b) * jnp.where(self._cones(v)[1], 0.5, v / (root_a + root_b))

    def _contains(self, x: Array) -> Array:
        height, radius = self._height_and_radius(x)
        return jnp.all(radius <= height * (1 + rounding(x)))

    def block_labels(self, x: Array) -> np.ndarray:
        if self.sizes is None:
            return Along((self.axis or 0,)).block_labels(x)
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        (height, radius), (_, kept) = map(self._height_and_radius, (v, image))
        return jnp.zeros_like(v) + divide(kept, radius, (height >= 0).astype(v.dtype))

    def conic_form(self, x: Array) -> ConicForm:
        if self.sizes is None:
            lines = np.moveaxis(np.arange(x.size).reshape(x.shape), self.axis or 0, 0)
            return ConicForm(Pieces(), (Cones("second-order", lines.reshape(len(lines), -1)),))
        # Sizes within a factor of four share an array, so a program holds only a few.
        sizes, groups = np.array(self.sizes), []
        heads, classes = np.cumsum(sizes) - sizes, np.ceil(np.log2(np.maximum(sizes, 2)) / 2)
        for chosen in classes == np.unique(classes)[:, None]:
            place = np.arange(sizes[chosen].max())[:, None]
            entries = np.where(place < sizes[chosen], heads[chosen] + place, -1)
            groups.append(Cones("second-order", entries))
        return ConicForm(Pieces(), tuple(groups))

    def shared_steps(self, weights: Array) -> Array:
        return self._cones(weights)[0].equalised(weights)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return -self._project(-v)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        cones, is_head = self._cones(x)
        height, radius = self._height_and_radius(subgradient)
        slack = cones.own_norm(slack)
        opening = jnp.where(
            radius + height >= -2 * slack, jnp.where(is_head, radius, subgradient), 0
        )
        rays = Rays(jnp.where(cones.own_norm(x) > 0, x, opening), cones)
        return Either(cones.own_norm(subgradient) <= slack, self, rays)


class PSDCone(Cone):
    """The symmetric positive semidefinite matrices. Leading axes hold a stack of matrices."""

    def for_layout(self, layout: Layout) -> Structured:
        shape = layout.packed_shape
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError("PSDCone takes a square matrix")
        return self

    def _project(self, v: Array) -> Array:
        return positive_part(v)

    def _barrier(self, x: Array) -> Array:
        return negative_log_det(x)

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        return smooth_positive_part(v, weight.ravel()[0])

    def _contains(self, x: Array) -> Array:
        slack = rounding(x) * norm(x, axis=(-2, -1))
        lowest = lapack.eigvalsh(symmetric_part(x))[..., 0]
        return jnp.all((lowest >= -slack) & (norm(x - x.mT, axis=(-2, -1)) <= slack))

    def conic_form(self, x: Array) -> ConicForm:
        entries = np.arange(x.size).reshape(-1, *x.shape[-2:])
        return ConicForm(Pieces(), (Cones("semidefinite", entries),))

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return (v - v.mT) / 2 - positive_part(-v)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        cut = -norm(slack, axis=(-2, -1))[..., None] - jnp.finfo(x.dtype).tiny
        return MatrixCone(map_eigenvalues(symmetric_part(subgradient), cut, 0, 1))


class TriangularPSDCone(Cone):
    """`PSDCone` for matrices given by their lower triangles, row by row along the last axis.

    Entries off the diagonal are multiplied by √2, which keeps inner products as they are.
    """

    def _project(self, v: Array) -> Array:
        return _triangle(positive_part(_square(v)))

    def _barrier(self, x: Array) -> Array:
        return negative_log_det(_square(x))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        return _triangle(smooth_positive_part(_square(v), (jnp.zeros_like(v) + weight)[..., :1]))

    def conic_form(self, x: Array) -> ConicForm:
        entries = np.arange(x.size).reshape(-1, x.shape[-1])[:, _places(x.shape[-1])]
        return ConicForm(Pieces(), (Cones("semidefinite", entries),))

    def block_labels(self, x: Array) -> np.ndarray:
        return Along((-1,)).block_labels(x)

    def shared_steps(self, weights: Array) -> Array:
        return Along((-1,)).equalised(weights)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return -self._project(-v)


def _places(length: int) -> np.ndarray:
    """Where each entry of a matrix is, in a triangle of this length."""
    side = math.isqrt(2 * length)
    rows, columns = np.tril_indices(side)
    places = np.zeros((side, side), np.int32)
    places[rows, columns] = places[columns, rows] = np.arange(rows.size)
    return places


def _square(triangle: Array) -> Array:
    square = triangle[..., _places(triangle.shape[-1])]
    return square / like(np.where(np.eye(square.shape[-1]), 1, 2**0.5), square)


def _triangle(square: Array) -> Array:
    rows, columns = np.tril_indices(square.shape[-1])
    entries = square[..., rows, columns]
    return entries * like(np.where(rows == columns, 1, 2**0.5), entries)
