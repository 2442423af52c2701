"""The softmax cross-entropy."""

import math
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
_SUM_TOLERANCE = 1e-3
"""A row of probabilities may miss a sum of 1 by this much, as rounded ones do."""


class Multinomial(ArrayFunction):
    """Σ over the rows i of weightᵢ·(log Σⱼ exp(xᵢⱼ) − xᵢ at labelsᵢ), for a matrix of scores x.

    Args:
        labels: Each row's class, an integer from 0. Or a matrix p with each row's probabilities
            of the classes, which gives the cross-entropy −Σⱼ pᵢⱼ·log softmax(xᵢ)ⱼ.
        weight: A scalar, or one per row.
        classes: The number of columns that `composite` gives its variable. The default is the
            largest label plus one, which is not known if integer labels are traced.
    """

    labels: Any
    weight: Numeric = 1.0
    classes: int | None = static(default=None, kw_only=True)

    _nonnegative = ("weight",)
    jacobian = "blocks"
    traits = Traits(finite=True, bounded_below=True, smooth=True)

    def __post_init__(self) -> None:
        name, known, classes = self._label("labels"), is_concrete(self.labels), self.classes
        if classes is not None:
            classes = as_count(classes, self._label("classes"))
        labels = np.array(self.labels) if known else jnp.asarray(self.labels)
        if labels.ndim == 2 and labels.shape[1] > 1:
            if classes not in (None, labels.shape[1]):
                raise ValueError(f"{name} have {labels.shape[1]} columns, but classes={classes}.")
            labels, classes = as_float(self.labels, name), labels.shape[1]
        elif labels.dtype.kind not in "iubf" or (known and np.any(labels != np.round(1 * labels))):
            raise TypeError(f"{name} must be integers; see np.unique's inverse.")
        elif labels.ndim != 1:
            raise ValueError(
                f"{name} must be one integer a row, or a column of probabilities for each class, "
                f"but have shape {labels.shape}."
            )
        else:
            labels = labels.astype(np.int32)
            if classes is None and known:
                classes = int(labels.max(initial=1)) + 1
        weight = as_float(self.weight, self._label("weight"))
        if weight.shape not in ((), labels.shape[:1]):
            raise ValueError(
                f"{self._label('weight')} has shape {weight.shape}, for {len(labels)} labels."
            )
        assign(self, labels=labels, weight=weight, classes=classes)
        check(self)

    @property
    def _is_soft(self) -> bool:
        return self.labels.ndim == 2

    def broken_rules(self) -> dict[str, Any]:
        rules = {**super().broken_rules(), "labels must not be negative": self.labels < 0}
        if self._is_soft:
            miss = abs(self.labels.sum(axis=1) - 1)
            rules["labels must sum to 1 in each row, as probabilities do"] = miss > _SUM_TOLERANCE
        elif self.classes is not None:
            rules[f"labels must be below classes={self.classes}"] = self.labels >= self.classes
        return rules

    def matrix_shapes(self) -> list[tuple[int, ...]]:
        return [] if self.classes is None else [(len(self.labels), self.classes)]

    def for_layout(self, layout: Layout) -> Structured:
        shape, rows = layout.packed_shape, len(self.labels)
        fits = len(shape) == 2 and shape[0] == rows and shape[1] >= (self.classes or 1)
        if not fits or (self._is_soft and shape != self.labels.shape):
            columns = self.classes or "a column for each class (give traced labels `classes=`)"
            raise ValueError(f"Multinomial takes a matrix of {rows} rows by {columns}")
        return self

    def _is_label(self, x: Array) -> Array:
        """Each row's class, or its likeliest."""
        if self._is_soft:
            return _is_top(self.labels)
        return self.labels[:, None] == jnp.arange(x.shape[1], dtype=self.labels.dtype)[None, :]

    def _probabilities(self, x: Array) -> Array:
        """Rows that sum to 1 in the precision of x, or else the loss would have no lower bound."""
        if not self._is_soft:
            return self._is_label(x).astype(x.dtype)
        labels = like(self.labels, x)
        return labels / _sums(labels)

    def _weight(self, x: Array) -> Array:
        """As a column. A row whose label has no column gets NaN."""
        if self._is_soft:  # with the sum that `_probabilities` divides by
            return (like(self.weight, x[:, 0]) * _sums(like(self.labels, x))[:, 0])[:, None]
        weight = jnp.where(self.labels < x.shape[1], like(self.weight, x[:, 0]), jnp.nan)
        return weight[:, None]

    def _margin(self, top: Array, x: Array) -> Array:
        """How far the label's score is below `top`, on average."""
        if self._is_soft:
            return _sums(self._probabilities(x) * (top - x))
        return top - _sums(jnp.where(self._is_label(x), x, 0))

    def _value(self, x: Array) -> Array:
        is_top = _is_top(x)
        top = _sums(jnp.where(is_top, x, 0))
        others = _sums(jnp.where(is_top, 0, jnp.exp(x - top)))
        return dot(self._weight(x), self._margin(top, x) + jnp.log1p(others))

    def _errors(self, shares: Array) -> Array:
        """The shares less the probabilities, accurate when the label's share is near 1."""
        errors, is_label = shares - self._probabilities(shares), self._is_label(shares)
        return jnp.where(is_label, -_sums(jnp.where(is_label, 0, errors)), errors)

    def gradient_on_domain(self, x: Array) -> Array:
        return self._weight(x) * self._errors(jax.nn.softmax(x))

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
            # The step's sum is known, since the errors sum to zero. Rounding must not move it.
            missing = _sums(d - shift - step * subgradient - scaled)
            return d - scaled - missing * shares / diagonal / _sums(shares / diagonal)

        centre = x + shift + step * subgradient
        root = _rough_prox(*jax.lax.stop_gradient((centre, reach, self._probabilities(x))))
        # From the root, each Newton step doubles the number of derivatives that are exact.
        return newton(newton(root - jax.lax.stop_gradient(x)))

    def typical_point(self, x: Array) -> Array:
        return self._probabilities(x)

    def hessian_diagonal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + self._weight(x) * (1 - 1 / x.shape[1]) / x.shape[1]

    def recession(self, d: Array) -> tuple[Array, Array]:
        return dot(self._weight(d), self._margin(jnp.max(d, axis=1, keepdims=True), d)), d

    def conjugate_value(self, y: Array) -> Array:
        shares = divide(y, self._weight(y)) + self._probabilities(y)
        return dot(self._weight(y), shares * jnp.log(jnp.where(shares <= 0, 1, shares)))


def _rough_prox(v: Array, reach: Array, probabilities: Array) -> Array:
    """The x with x + reach·(softmax(x) − probabilities) = v, to the root of the precision.

    The unknown of a row is its level log Σ exp x, from which each class's loss reach·softmax(x)
    follows by Wright's omega. Σ(x − v) is concave in the level, rises, and is zero at the root.
    So Newton's method converges from below, and nothing of the size of `reach` cancels.
    """
    reach = jnp.maximum(reach, eps(v) ** 2)
    gains, given = reach * probabilities, jax.nn.logsumexp(v, axis=1, keepdims=True)
    allowed = eps(v) ** 0.5 + 8 * eps(v) * jnp.max(jnp.abs(v), axis=1, keepdims=True)

    def advance(state: tuple) -> tuple:
        level, _, _, count = state
        losses = omega(v - level + gains + jnp.log(reach))
        # After a large loss, the loss's logarithm gives the score with less cancellation.
        moves = jnp.where(losses > 1, level - v + jnp.log(losses / reach), gains - losses)
        slopes = losses / (1 + losses)
        rise = divide(-_sums(moves), _sums(slopes))
        goes_on = jnp.any(jnp.abs(rise) > allowed)
        return jnp.maximum(level + rise, least), moves + rise * slopes, goes_on, count + 1

    # No score falls by more than `reach`, and their mean stays.
    least = jnp.maximum(given - reach, _sums(v) / v.shape[1] + math.log(v.shape[1]))
    start = least, jnp.zeros_like(v), jnp.asarray(True), 0
    return v + jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_STEPS), advance, start)[1]


def _sums(x: Array) -> Array:
    return Along((1,)).sums(x)[:, None]


def _is_top(x: Array) -> Array:
    return jnp.argmax(x, axis=1)[:, None] == jnp.arange(x.shape[1])[None, :]
