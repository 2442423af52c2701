"""The smooth convex function that Newton's method minimises."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxpd._core.arrays import Numeric
from jaxpd.operators import Operator


class Term(NamedTuple):
    """e(K w), known by its gradient `slope`, which costs one prox.

    Attributes:
        entrywise: Whether the slope acts entry by entry.
        noise: A curvature that is zero but for rounding.
    """

    operator: Operator
    slope: Callable[[Array], Array]
    entrywise: bool
    noise: Numeric = 0.0


class Objective(NamedTuple):
    """½⟨w, (diagonal + quadratic) w⟩ + ⟨linear, w⟩ + Σ terms."""

    diagonal: Array
    quadratic: Operator | None
    linear: Array
    terms: tuple[Term, ...]

    def images(self, w: Array) -> tuple[Array, ...]:
        return tuple(term.operator._apply(w) for term in self.terms)

    def slopes(self, images: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(term.slope(z) for term, z in zip(self.terms, images, strict=True))

    def curve(self, w: Array) -> Array:
        """The product with the constant part of the Hessian."""
        curved = self.diagonal * w
        return curved if self.quadratic is None else curved + self.quadratic._apply(w)

    def pull_back(self, slopes: tuple[Array, ...]) -> Array:
        first, *rest = (t.operator._adjoint(s) for t, s in zip(self.terms, slopes, strict=True))
        return sum(rest, first)

    def gradient(self, w: Array) -> Array:
        return self.curve(w) + self.linear + self.pull_back(self.slopes(self.images(w)))
