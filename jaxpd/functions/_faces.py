"""The sets that `optimal_face` returns and the catalogue does not offer."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, dot, matmul
from jaxpd._core.node import build
from jaxpd.functions._array_function import ConvexSet
from jaxpd.functions._groups import Grouping
from jaxpd.functions._piecewise import Interval
from jaxpd.functions._spectral import positive_part
from jaxpd.functions._structure import Structured


class Either(ConvexSet):
    """One set where `condition` holds and another elsewhere. It may vary only between blocks."""

    condition: Array
    chosen: Structured
    otherwise: Structured

    @property
    def jacobian(self) -> str | None:
        kinds = {self.chosen.jacobian, self.otherwise.jacobian}
        return next(kind for kind in (None, "blocks", "low_rank", "diagonal") if kind in kinds)

    def _project(self, v: Array) -> Array:
        return self.prox_in_metric(v, jnp.ones((), v.dtype))

    def shared_steps(self, weights: Array) -> Array:
        return self.chosen.shared_steps(self.otherwise.shared_steps(weights))

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return jnp.where(
            self.condition,
            self.chosen.prox_in_metric(v, step),
            self.otherwise.prox_in_metric(v, step),
        )

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        chosen, otherwise = (
            part.prox_increment(x, subgradient, shift, step)
            for part in (self.chosen, self.otherwise)
        )
        return jnp.where(self.condition, chosen, otherwise)


def everything() -> Structured:
    return build(Interval, lower=-jnp.inf, upper=jnp.inf)


def pinned(face: Structured, point: Array, fixed: Array) -> Structured:
    """A set, except that the entries marked `fixed` are held at `point`."""
    return Either(fixed, build(Interval, lower=point, upper=point), face)


class Rays(ConvexSet):
    """In each group, the nonnegative multiples of `direction`, which may be zero."""

    direction: Array
    grouping: Grouping

    jacobian = "blocks"

    def _project(self, v: Array) -> Array:
        along = self.grouping.own_sum(self.direction * v)
        length = divide(jnp.where(along <= 0, 0, along), self.grouping.own_sum(self.direction**2))
        return length * self.direction

    def shared_steps(self, weights: Array) -> Array:
        return self.grouping.equalised(weights)


class Peaks(ConvexSet):
    """The x with x = signs·‖x‖∞ wherever `signs` is not zero. If it is zero throughout, any x."""

    signs: Array

    jacobian = "low_rank"

    def _project(self, v: Array) -> Array:
        held = self.signs != 0
        total, count = dot(self.signs, v), dot(self.signs, self.signs)
        # The peak is the mean over the held entries and the free ones that exceed it.
        ranked = -jnp.sort(-jnp.where(held, 0, jnp.abs(v)).ravel())
        means = (total + jnp.cumsum(ranked)) / (count + jnp.arange(1, v.size + 1, dtype=v.dtype))
        level = jax.lax.stop_gradient(jnp.maximum(jnp.max(means), divide(total, count)))
        signs = jnp.where(held, self.signs, jnp.where(jnp.abs(v) > level, jnp.sign(v), 0))
        peak = jnp.where(level <= 0, 0, divide(dot(signs, v), dot(signs, signs)))
        return jnp.where((signs == 0) | (count == 0), v, signs * peak)


class MatrixCone(ConvexSet):
    """The matrices U S Vᵀ with S positive semidefinite, given `isometry` = U Vᵀ."""

    isometry: Array

    def _project(self, v: Array) -> Array:
        left = self.isometry
        if left.shape[-2] < left.shape[-1]:
            return MatrixCone(left.mT)._project(v.mT).mT
        return matmul(left, positive_part(matmul(matmul(left.mT, v), matmul(left.mT, left))))
