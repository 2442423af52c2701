"""Norms that couple entries."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_float, divide, dot, is_concrete, largest, like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._barriers import Smoothed, kink_excess, radial_share
from jaxpd.functions._faces import Either, MatrixCone, Peaks, Rays, everything, pinned
from jaxpd.functions._fields import check, fits
from jaxpd.functions._groups import Along, Grouping, Labelled
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._spectral import isometry_above, map_singular_values, nuclear_norm
from jaxpd.functions._structure import SMALL_RANK, Peak, Structured, Traits
from jaxpd.functions._thresholds import excess_over_level, onto_l1_ball, signs_of


class _Norm(ArrayFunction):
    weight: Numeric = 1.0

    _nonnegative = ("weight",)
    traits = Traits(finite=True, bounded_below=True)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self._value(d), d

    def conjugate_value(self, y: Array) -> Array:
        return jnp.zeros((), y.dtype)


class SumOfNorms(_Norm):
    """Σ over groups of weight·‖group‖₂."""

    @property
    def _grouping(self) -> Grouping:
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        norms = self._grouping.norms(x)
        return dot(like(self.weight, norms), norms)

    def _norms_and_weights(self, x: Array) -> tuple[Array, Array]:
        """Those of each entry's group."""
        norms = self._grouping.norms(x)
        weight = like(self.weight, norms)
        spread = self._grouping.spread
        return spread(norms, x), spread(weight, x) if weight.ndim else weight

    def block_labels(self, x: Array) -> np.ndarray:
        grouping = self._grouping
        return grouping.block_labels(x) if isinstance(grouping, Along) else super().block_labels(x)

    def shared_steps(self, weights: Array) -> Array:
        return self._grouping.equalised(weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        def share_kept(size: Array, weight: Array) -> Array:
            threshold = step * weight
            vanishes = size <= threshold
            share = 1 - threshold / jnp.where(vanishes, 1, size)
            return jnp.where(vanishes & (threshold > 0), 0, share)

        if step.ndim:
            return v * share_kept(*self._norms_and_weights(v))
        norms = self._grouping.norms(v)
        return v * self._grouping.spread(share_kept(norms, like(self.weight, norms)), v)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        grouping = self._grouping
        if isinstance(grouping, Labelled) and grouping.count > SMALL_RANK:
            return None  # labels may be traced, so all groups are one block, with a rank for each
        return divide(grouping.own_norm(image), grouping.own_norm(v)) + 0 * v

    def smoothed(self, mu: Array) -> Structured:
        return _SmoothedNorms(self, mu)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        size, weight = self._norms_and_weights(v)
        inside = size <= weight
        return jnp.where(inside & (weight > 0), v, v * (weight / jnp.where(inside, 1, size)))

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        steepness, weight = self._norms_and_weights(subgradient)
        slack = self._grouping.own_norm(slack)
        opening = jnp.where(steepness >= weight - slack, subgradient, 0)
        direction = jnp.where(self._grouping.own_norm(x) > 0, x, opening)
        return Either(weight == 0, everything(), Rays(direction, self._grouping))


class _SmoothedNorms(Smoothed):
    """Each norm is a kink along its radius, with the barrier of a second-order cone."""

    def value_on_domain(self, x: Array) -> Array:
        norms = self.function._grouping.norms(x)
        heights = like(self.function.weight, norms) * norms
        return jnp.sum(heights + kink_excess(heights, self.mu))

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        size, weight = self.function._norms_and_weights(v)
        return v * radial_share(size, Pieces(0.0, -weight, weight), step, self.mu)


class L2(SumOfNorms):
    """weight·‖x‖₂, over all entries."""

    _scalars = ("weight",)
    jacobian = "low_rank"

    @property
    def _grouping(self) -> Grouping:
        return Along()


class L21(SumOfNorms):
    """The 2-norm along `axis`, times `weight`, then summed.

    Args:
        weight: A scalar, or one per norm: the variable's shape without `axis`.
        axis: An axis or a tuple of them. Axis 0 of a `Gradient` gives isotropic total variation.
    """

    axis: int | tuple[int, ...] = static(default=0)

    jacobian = "blocks"

    def __post_init__(self) -> None:
        axes = self.axis if isinstance(self.axis, tuple | list) else (self.axis,)
        if not axes or not all(isinstance(axis, int | np.integer) for axis in axes):
            raise TypeError(f"{self._label('axis')} must be an integer or a tuple of them.")
        axes = tuple(map(operator.index, axes))
        assign(self, weight=as_float(self.weight, self._label("weight")))
        assign(self, axis=axes if len(axes) > 1 else axes[0])
        check(self)

    @property
    def _axes(self) -> tuple[int, ...]:
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    @property
    def _grouping(self) -> Grouping:
        return Along(self._axes)

    def for_layout(self, layout: Layout) -> Structured:
        shape = layout.packed_shape
        axes = {axis % len(shape) for axis in self._axes if -len(shape) <= axis < len(shape)}
        if len(axes) < len(self._axes) or not layout.is_array:
            raise ValueError(f"L21 needs one array that has axis {self.axis}")
        remaining = tuple(n for axis, n in enumerate(shape) if axis not in axes)
        if not fits(np.shape(self.weight), remaining):
            raise ValueError(
                f"the weight of L21 has shape {np.shape(self.weight)}, not one per norm {remaining}"
            )
        return self


class GroupL2(SumOfNorms):
    """Σ over groups of weight·‖group‖₂, the group lasso's penalty.

    Args:
        weight: A scalar, or one per group in increasing order of label.
        groups: An integer label for each entry.
    """

    groups: Any = None
    _count: int = static(default=0)

    jacobian = "blocks"

    def __init__(self, weight: Numeric, groups: Numeric) -> None:
        weight = as_float(weight, self._label("weight"))
        if is_concrete(groups):
            groups = np.asarray(groups)
            if groups.dtype.kind not in "iubf" or np.any(groups != np.round(groups)):
                raise TypeError(f"{self._label('groups')} must be integer labels, one per entry.")
            labels, ranks = np.unique(groups, return_inverse=True)
            count = len(labels)
        else:
            groups = jnp.asarray(groups)
            _, ranks = jnp.unique(groups, return_inverse=True, size=groups.size)
            count = weight.size if weight.ndim else groups.size
        if weight.shape not in ((), (count,)):
            raise ValueError(
                f"{self._label('weight')} has shape {weight.shape} but there are {count} groups."
            )
        assign(
            self, weight=weight, groups=ranks.reshape(groups.shape).astype(np.int32), _count=count
        )
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        return {**super().broken_rules(), "each group needs a weight": self.groups >= self._count}

    @property
    def _grouping(self) -> Grouping:
        return Labelled(self.groups, self._count)

    def for_layout(self, layout: Layout) -> Structured:
        if self.groups.shape != layout.packed_shape:
            raise ValueError(f"the groups of GroupL2 have shape {self.groups.shape}")
        return self


class LInf(_Norm):
    """weight·max |x|."""

    _scalars = ("weight",)
    jacobian = "low_rank"

    def _value(self, x: Array) -> Array:
        return like(self.weight, x) * jnp.max(jnp.sign(x) * x)

    def _prox(self, v: Array, step: Array) -> Array:
        signs, budget = signs_of(v), step * like(self.weight, v)
        _, level, above = excess_over_level(signs * v, budget)
        return jnp.where((level <= 0) & (budget > 0), 0, jnp.where(above, signs * level, v))

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return (jnp.abs(image) < largest(image)).astype(v.dtype)

    def peak(self, x: Array) -> Peak:
        return Peak(like(self.weight, x), like(0, x), jnp.asarray(True))

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return onto_l1_ball(v, like(self.weight, v))

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        signs = jnp.where(jnp.abs(subgradient) > slack, jnp.sign(subgradient), 0)
        is_short = jnp.sum(jnp.abs(subgradient) + slack) < like(self.weight, x)
        return pinned(Peaks(signs), x, is_short & (largest(x) == 0))


class Nuclear(_Norm):
    """weight times the sum of a matrix's singular values."""

    _scalars = ("weight",)

    def for_layout(self, layout: Layout) -> Structured:
        if len(layout.packed_shape) != 2:
            raise ValueError("Nuclear takes a matrix")
        return self

    def _value(self, x: Array) -> Array:
        return like(self.weight, x) * nuclear_norm(x)

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = step * like(self.weight, v)
        return map_singular_values(v, jnp.where(threshold == 0, -1, threshold), 1, -threshold)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        # The second pass takes out rounding of the size of v, which may dwarf the ball.
        for _ in range(2):
            v = v - self._prox(v, jnp.ones((), v.dtype))
        return jnp.where(self.weight == 0, 0, v)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        weight = like(self.weight, x)
        cone = MatrixCone(
            isometry_above(subgradient, jnp.maximum(weight - norm(slack), weight / 2))
        )
        return Either(weight == 0, everything(), cone)
