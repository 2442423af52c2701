"""The softmax cross-entropy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float, divide, dot, eps, is_concrete, like
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._fields import check
from jaxpd.functions._groups import Along
from jaxpd.functions._omega import omega
from jaxpd.functions._structure import Structured, Traits

_MOST_STEPS = 50
"""Newton's method takes about five, and a few more with a thousand classes."""


class Multinomial(ArrayFunction):
    """Σ over the rows i of weightᵢ·(log Σⱼ exp(xᵢⱼ) − xᵢ at labelsᵢ), for a matrix of scores x.

    Args:
        labels: Each row's class, an integer from 0.
        weight: A scalar, or one per row.
        classes: The number of columns that `composite` gives its variable. The default is the
            largest label plus one, which is not known if the labels are traced.
    """

    labels: Any
    weight: Numeric = 1.0
    classes: int | None = static(default=None, kw_only=True)

    _nonnegative = ("weight",)
    jacobian = "blocks"
    traits = Traits(finite=True, bounded_below=True, smooth=True)

    def __post_init__(self) -> None:
        known, classes = is_concrete(self.labels), self.classes
        labels = np.array(self.labels) if known else jnp.asarray(self.labels)
        if labels.dtype.kind not in "iubf" or (known and np.any(labels != np.round(1 * labels))):
            raise TypeError(f"{self._label('labels')} must be integers; see np.unique's inverse.")
        if labels.ndim != 1:
            raise ValueError(
                f"{self._label('labels')} must be one integer a row, but have shape {labels.shape}."
            )
        weight = as_float(self.weight, self._label("weight"))
        if weight.shape not in ((), labels.shape):
            raise ValueError(
                f"{self._label('weight')} has shape {weight.shape}, for {labels.size} labels."
            )
        if classes is not None:
            classes = as_count(classes, self._label("classes"))
        elif known:
            classes = int(labels.max(initial=1)) + 1
        assign(self, labels=labels.astype(np.int32), weight=weight, classes=classes)
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        rules = {**super().broken_rules(), "labels must not be negative": self.labels < 0}
        if self.classes is not None:
            rules[f"labels must be below classes={self.classes}"] = self.labels >= self.classes
        return rules

    def matrix_shapes(self) -> list[tuple[int, ...]]:
        return [] if self.classes is None else [(len(self.labels), self.classes)]

    def for_layout(self, layout: Layout) -> Structured:
        shape, rows = layout.packed_shape, len(self.labels)
        if len(shape) != 2 or shape[0] != rows or shape[1] < (self.classes or 1):
            columns = self.classes or "a column for each class (give traced labels `classes=`)"
            raise ValueError(f"Multinomial takes a matrix of {rows} rows by {columns}")
        return self

    def _is_label(self, x: Array) -> Array:
        return self.labels[:, None] == jnp.arange(x.shape[1], dtype=self.labels.dtype)[None, :]

    def _weight(self, x: Array) -> Array:
        """As a column. A row whose label has no column gets NaN."""
        weight = jnp.where(self.labels < x.shape[1], like(self.weight, x[:, 0]), jnp.nan)
        return weight[:, None]

    def _value(self, x: Array) -> Array:
        is_top = _is_top(x)
        top = _sums(jnp.where(is_top, x, 0))
        others = _sums(jnp.where(is_top, 0, jnp.exp(x - top)))
        margin = top - _sums(jnp.where(self._is_label(x), x, 0))
        return dot(self._weight(x), margin + jnp.log1p(others))

    def _errors(self, shares: Array) -> Array:
        """The shares less the label's indicator, accurate when the label's share is near 1."""
        is_label = self._is_label(shares)
        return jnp.where(is_label, -_sums(jnp.where(is_label, 0, shares)), shares)

    def block_labels(self, x: Array) -> np.ndarray:
        return Along((1,)).block_labels(x)

    def shared_steps(self, weights: Array) -> Array:
        return Along((1,)).equalised(weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        step, weight = step[:, :1] if step.ndim else step, self._weight(x)
        reach, before = step * weight, jax.nn.softmax(x)
        imbalance = weight * self._errors(before) - subgradient

        def newton(d: Array) -> Array:
            shares = jax.nn.softmax(x + d)
            is_short = jnp.all(jnp.abs(d) < 1, axis=1, keepdims=True)
            growth = jnp.expm1(jnp.where(is_short, d, 0))
            mean = _sums(before * growth)
            near = imbalance + weight * before * (growth - mean) / (1 + mean)
            far = weight * self._errors(shares) - subgradient
            # The Jacobian is diagonal less rank one, which Sherman and Morrison invert.
            diagonal = 1 + reach * shares
            scaled = (d - shift + step * jnp.where(is_short, near, far)) / diagonal
            common = _sums(shares * scaled) / _sums(shares / diagonal)
            return d - scaled - reach * shares / diagonal * common

        centre, t = jax.lax.stop_gradient((x + shift + step * subgradient, reach))
        # From the root, each Newton step doubles the number of derivatives that are exact.
        return newton(newton(_rough_prox(centre, t, self._is_label(x)) - jax.lax.stop_gradient(x)))

    def typical_point(self, x: Array) -> Array:
        return self._is_label(x).astype(x.dtype)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self._weight(x) * (1 - 1 / x.shape[1]) / x.shape[1]

    def recession(self, d: Array) -> tuple[Array, Array]:
        margin = jnp.max(d, axis=1, keepdims=True) - _sums(jnp.where(self._is_label(d), d, 0))
        return dot(self._weight(d), margin), d

    def conjugate_value(self, y: Array) -> Array:
        shares = divide(y, self._weight(y)) + self._is_label(y).astype(y.dtype)
        return dot(self._weight(y), shares * jnp.log(jnp.where(shares <= 0, 1, shares)))


def _rough_prox(v: Array, reach: Array, is_label: Array) -> Array:
    """The x with x + reach·(softmax(x) − is_label) = v, to the root of the precision.

    The unknown of a row is how much all classes but the likeliest lose. It gives log Σ exp x, from
    which each one's loss follows by Wright's omega, and nothing of the size of `reach` cancels.
    """
    reach = jnp.maximum(reach, eps(v) ** 2)
    is_top = _is_top(v + jnp.where(is_label, reach, 0))
    v += reach * (is_label.astype(v.dtype) - is_top.astype(v.dtype))
    top = _sums(jnp.where(is_top, v, 0))
    gaps, most = v - top + jnp.log(reach), reach * (1 - 1 / v.shape[1])

    def advance(state: tuple) -> tuple:
        lost, _, _, count = state
        losses = jnp.where(is_top, 0, omega(gaps - lost + jnp.log1p(-lost / reach)))
        slope = 1 + _sums(losses / (1 + losses)) * (1 + 1 / (reach - lost))
        moved = jnp.clip(lost + (_sums(losses) - lost) / slope, 0, most)
        allowed = eps(v) ** 0.5 * jnp.minimum(moved, 1) + 8 * eps(v) * moved
        return moved, losses, jnp.any(jnp.abs(moved - lost) > allowed), count + 1

    start = jnp.zeros_like(top), jnp.zeros_like(v), jnp.asarray(True), 0
    lost, losses, _, _ = jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_STEPS), advance, start)
    # After a large loss, the loss's logarithm gives the score with less cancellation.
    level = top + lost - jnp.log1p(-lost / reach)
    others = jnp.where(losses > 1, level + jnp.log(losses / reach), v - losses)
    return jnp.where(is_top, top + lost, others)


def _sums(x: Array) -> Array:
    return Along((1,)).sums(x)[:, None]


def _is_top(x: Array) -> Array:
    return jnp.argmax(x, axis=1)[:, None] == jnp.arange(x.shape[1])[None, :]
