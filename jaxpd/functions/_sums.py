"""`f + g`: one function where a rule gives its prox, and otherwise terms for `solve` to split."""

from itertools import zip_longest

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree
from jaxpd._core.layout import Layout
from jaxpd._core.node import build
from jaxpd.functions._boxes import Box, NonNegative
from jaxpd.functions._function import Function
from jaxpd.functions._merged import Restricted, Thresholded
from jaxpd.functions._modified import Modified
from jaxpd.functions._norms import SumOfNorms
from jaxpd.functions._penalties import L1, Zero
from jaxpd.functions._separable import Separable
from jaxpd.functions._structure import Structured, Traits, structured, traits_of


class Sum(Structured):
    """A sum that has no known prox."""

    terms: tuple[Function, ...]

    def __post_init__(self) -> None:
        """The terms have been checked."""

    def __call__(self, x: PyTree) -> Array:
        return sum((term(x) for term in self.terms[1:]), self.terms[0](x))

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        raise TypeError(self.missing_prox())

    def shift(self, c: PyTree) -> Function:
        return Sum(tuple(term.shift(c) for term in self.terms))

    def __mul__(self, factor: Numeric) -> Function:
        return Sum(tuple(factor * term for term in self.terms))

    __rmul__ = __mul__

    @property
    def traits(self) -> Traits:
        return Traits(*map(all, zip(*map(traits_of, self.terms), strict=True)))

    def missing_prox(self) -> str:
        names = " + ".join(type(_unmodified(term)).__name__ for term in self.terms)
        return (
            f"{names} has no known prox. solve, path and sweep split such a sum themselves; "
            "elsewhere, give each term a block with Separable and operators.vstack."
        )

    @property
    def strong_convexity(self) -> Numeric:
        return sum(term.strong_convexity for term in self.terms)

    def for_layout(self, layout: Layout) -> Structured:
        return Sum(tuple(structured(term, layout) for term in self.terms))

    def precomputed(self, x: Array) -> Structured:
        raise TypeError(self.missing_prox())


def add(left: Function, right: Function) -> Function:
    if isinstance(right, Sum):
        for term in right.terms:
            left = add(left, term)
        return left
    terms = list(left.terms) if isinstance(left, Sum) else [left]
    for i, term in enumerate(terms):
        if (merged := _merge(term, right) or _merge(right, term)) is not None:
            terms[i] = merged
            break
    else:
        terms.append(right)
    return Sum(tuple(terms)) if terms[1:] else terms[0]


def terms_of(f: Function) -> list[Function]:
    """Functions of the same variable that each have a prox, and whose sum is f.

    The variable that a solve returns comes from the prox of the first. So sets lead, and then
    functions with kinks: their bounds and zeros are then exact.
    """
    if isinstance(f, Sum):
        terms = [term for part in f.terms for term in terms_of(part)]
        return sorted(terms, key=lambda term: (_is_finite(term), traits_of(term).smooth))
    if isinstance(f, Modified) and (inner := terms_of(f.function))[1:]:
        plain = f._replace(linear=0.0, curvature=0.0)
        return [f._replace(function=inner[0]), *(plain._replace(function=g) for g in inner[1:])]
    if type(f) is Separable:
        parts, structure = jax.tree.flatten(f.functions, lambda node: isinstance(node, Function))
        layers = list(zip_longest(*map(terms_of, parts), fillvalue=Zero()))
        if layers[1:]:
            return [Separable(jax.tree.unflatten(structure, row)) for row in layers]
    return [f]


def _is_finite(f: Function) -> bool:
    f = _unmodified(f)
    if isinstance(f, Separable):
        return all(map(_is_finite, f._parts))
    return traits_of(f).finite


def _merge(base: Function, term: Function) -> Function | None:
    """base + term, if a rule for this order gives its prox."""
    entrywise = base.jacobian == "diagonal"
    if (added := term._as_added_term()) is not None:
        linear, curvature = added
        if entrywise or not jnp.ndim(curvature):
            return Function._modified(base, linear=linear, curvature=curvature)
    if base._as_added_term() is not None and term.jacobian == "diagonal":
        return None  # the other order keeps more of what is known
    if entrywise and isinstance(term, Box | NonNegative):
        return build(Restricted, first=base, second=term, _shape=None)
    if _is_homogeneous(base) and isinstance(_unscaled(term), SumOfNorms):
        return build(Thresholded, first=base, second=term)
    if isinstance(base, Thresholded):
        first = _merge(base.first, term) or _merge(term, base.first)
        if first is not None and _is_homogeneous(first):
            return base._replace(first=first)
    if isinstance(base, Modified) and _is_default(base, "scale", "offset"):
        inner = _merge(base.function, term) or _merge(term, base.function)
        if inner is not None and (inner.jacobian == "diagonal" or not jnp.ndim(base.curvature)):
            return base._replace(function=inner)
    return None


def _is_default(f: Modified, *names: str) -> bool:
    """Whether these were left out. What a user gives becomes an array, so no value is read."""
    values = {name: getattr(f, name) for name in names}
    return all(type(v) is float and v == getattr(Modified, name) for name, v in values.items())


def _unscaled(f: Function) -> Function:
    if isinstance(f, Modified) and _is_default(f, "offset", "linear", "curvature"):
        return _unscaled(f.function)
    return f


def _unmodified(f: Function) -> Function:
    return _unmodified(f.function) if isinstance(f, Modified) else f


def _is_homogeneous(f: Function) -> bool:
    """Whether f is entrywise with f(tx) = t·f(x) for t > 0."""
    f = _unscaled(f)
    if isinstance(f, Restricted):
        return _is_homogeneous(f.first) and _is_homogeneous(f.second)
    return isinstance(f, L1 | NonNegative)


Function._add = staticmethod(add)
