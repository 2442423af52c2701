"""One formula for every entrywise function that is a parabola with a kink and bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, clip, divide


class Pieces(NamedTuple):
    """With e = x − kink: max(left·e, right·e) + curvature/2 e², for lower ≤ x ≤ upper.

    A part that is `None` is absent and costs nothing. Without `right`, both slopes are `left`.
    In an `Expansion` the kink may be rounded off, as Huber's is. Where `softness` is not zero, its
    slope is middle + e/softness, clipped to `left` and `right`, which may then be infinite.
    """

    kink: Numeric = 0.0
    left: Numeric = 0.0
    right: Numeric = None
    curvature: Numeric = None
    lower: Numeric = None
    upper: Numeric = None
    softness: Numeric = None
    middle: Numeric = None

    def slope(self, e: Array) -> Array:
        """That of the linear part, at e from the kink. On the kink it is the mean of the two."""
        if self.right is None:
            return self.left
        middle = (self.left + self.right) / 2
        return jnp.where(e > 0, self.right, jnp.where(e < 0, self.left, middle))

    def prox(self, v: Array, step: Array) -> Array:
        def stationary(slope: Array) -> Array:
            if self.curvature is None:
                return v - step * slope
            return (v - step * (slope - self.curvature * self.kink)) / (1 + step * self.curvature)

        x = stationary(self.left)
        if self.right is not None:
            low, high = stationary(self.right), x
            # Written so that NaN passes through, and a kink with no width has no flat part.
            has_width = (self.left < self.right) & (step > 0)
            kink = self.kink
            if self.softness is not None:
                yielding = self.softness * (1 + step * self.filled().curvature)
                kink = kink + divide(yielding, yielding + step) * (stationary(self.middle) - kink)
            at_kink = (low <= kink) & (kink <= high) & has_width
            x = jnp.where(at_kink, kink, jnp.where(low > kink, low, high))
        return x if self.lower is None else clip(x, self.lower, self.upper)

    def around(self, x: Array, subgradient: Array) -> "Pieces":
        """The pieces of d ↦ f(x + d) − ⟨subgradient, d⟩."""
        return Pieces(
            self.kink - x,
            self.left - subgradient,
            None if self.right is None else self.right - subgradient,
            self.curvature,
            None if self.lower is None else self.lower - x,
            None if self.lower is None else self.upper - x,
        )

    def stretched(self, factor: Array) -> "Pieces":
        """The pieces of a finite function of y/factor."""
        inverse = 1 / factor
        right = None if self.right is None else self.right * inverse
        curvature = None if self.curvature is None else self.curvature * inverse * inverse
        return Pieces(self.kink * factor, self.left * inverse, right, curvature)

    def give(self, slope: Array) -> Array | float:
        """How far from the kink its rounded part has this slope."""
        return 0.0 if self.softness is None else self.softness * (slope - self.middle)

    def reach(self, x: Array, fall: Array) -> Array:
        """How far x moves at most before its slope on a rounded kink has fallen by so much.

        It is infinite if the slope cannot.
        """
        e = x - self.kink
        rounded = jnp.clip(e, self.give(self.left), self.give(self.right))
        slope = jnp.clip(self.middle + divide(e, self.softness), self.left, self.right) - fall
        exists = (self.softness > 0) & (self.left < slope) & (slope < self.right)
        return jnp.where(exists, jnp.abs(e - rounded + self.softness * fall), jnp.inf)

    @property
    def steepness(self) -> Numeric:
        """How much the function makes of each entry, in proportion to a change of its unit."""
        slope = jnp.abs(self.left)
        if self.right is not None:
            slope = jnp.maximum(slope, jnp.abs(self.right))
        return slope if self.curvature is None else slope + jnp.sqrt(self.curvature)

    def filled(self) -> "Pieces":
        absent = (self.kink, self.left, self.left, 0.0, -jnp.inf, jnp.inf, 0.0, self.left)
        return Pieces(*(a if p is None else p for p, a in zip(self, absent, strict=True)))


class Expansion(NamedTuple):
    """Pieces that agree with a function to second order at a point.

    Attributes:
        floor: What an entry must stay above for that, since its slope grows without bound there.
            It is −∞ where the pieces are exact, and `None` if they all are.
    """

    pieces: Pieces
    floor: Numeric = None
