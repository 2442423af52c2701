"""The smooth convex function that Newton's method minimises."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, eps
from jaxpd._linalg.protocol import Coupling, System, Weight
from jaxpd.operators import Operator

ROUNDINGS = 8
"""A curvature of so few roundings of its ceiling is none."""


class Term(NamedTuple):
    """e(K w), for an e that is known by its gradient, which costs one prox.

    Attributes:
        entrywise: Whether that gradient acts entry by entry.
        ceiling: What its curvature is computed as a difference from, if it is.
        diagonal: The diagonal part of its Hessian, where the rest has a low rank.
    """

    operator: Operator
    gradient: Callable[[Array], Array]
    entrywise: bool
    ceiling: Numeric = 0.0
    diagonal: Callable[[Array], Array] | None = None

    def hessian(self, z: Array) -> Weight:
        """An element of e's generalised Hessian at z."""
        if not self.entrywise:
            diagonal = None if self.diagonal is None else partial(self.diagonal, z)
            return Coupling(jax.linearize(self.gradient, z)[1], diagonal)
        curvature = jax.jvp(self.gradient, (z,), (jnp.ones_like(z),))[1]
        return jnp.where(curvature / (ROUNDINGS * eps(z)) <= self.ceiling, 0, curvature)


class Objective(NamedTuple):
    """½⟨w, (diagonal + quadratic) w⟩ + ⟨linear, w⟩ + Σ terms."""

    diagonal: Array
    quadratic: Operator | None
    linear: Array
    terms: tuple[Term, ...]

    @property
    def system(self) -> System:
        operators = tuple(term.operator for term in self.terms)
        return System(jnp.zeros_like(self.linear), self.quadratic, operators)

    def products(self, w: Array) -> tuple[Array, ...]:
        """Each term's K w."""
        return tuple(term.operator.apply(w) for term in self.terms)

    def term_gradients(self, products: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(term.gradient(z) for term, z in zip(self.terms, products, strict=True))

    def term_hessians(self, products: tuple[Array, ...]) -> tuple[Weight, ...]:
        return tuple(term.hessian(z) for term, z in zip(self.terms, products, strict=True))

    def quadratic_product(self, w: Array) -> Array:
        """The product with the constant part of the Hessian."""
        product = self.diagonal * w
        return product if self.quadratic is None else product + self.quadratic.apply(w)

    def adjoint_sum(self, vectors: tuple[Array, ...]) -> Array:
        """Σ Kᵀv, with one vector for each term."""
        pairs = zip(self.terms, vectors, strict=True)
        first, *rest = (term.operator.apply_adjoint(v) for term, v in pairs)
        return sum(rest, first)

    def gradient(self, w: Array) -> Array:
        from_terms = self.adjoint_sum(self.term_gradients(self.products(w)))
        return self.quadratic_product(w) + self.linear + from_terms
