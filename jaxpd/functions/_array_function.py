"""What the catalogue's functions share: taking parameters and arguments as users give them."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, eps, like, norm
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, walk
from jaxpd._core.pairs import as_numeric, as_numeric_variable, from_pairs, is_complex, to_pairs
from jaxpd.functions._fields import check, fits
from jaxpd.functions._function import Function
from jaxpd.functions._structure import Structured, Traits


class ArrayFunction(Structured):
    """A function written for one floating array. It sees a pytree as one long vector."""

    _per_entry: ClassVar[tuple[str, ...]] = ()
    """Parameters that are a scalar or have a value for each entry of the variable."""
    _scalars: ClassVar[tuple[str, ...]] = ()
    _nonnegative: ClassVar[tuple[str, ...]] = ()
    _may_be_complex: ClassVar[tuple[str, ...]] = ()
    _on_pairs: ClassVar[Callable[[Function, Layout], Function]]
    """It builds subclasses, so `_complex.py` sets this and is not imported here."""

    def __post_init__(self) -> None:
        for name in self._per_entry + self._scalars:
            convert = as_numeric if name in self._may_be_complex else as_float
            assign(self, **{name: convert(getattr(self, name), self._label(name))})
        for name in self._scalars:
            if shape := getattr(self, name).shape:
                raise ValueError(f"{self._label(name)} must be a scalar, but has shape {shape}.")
        shapes = {name: getattr(self, name).shape for name in self._per_entry}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{type(self).__name__}: the shapes {shapes} do not fit.") from None
        self._check()

    def _check(self) -> None:
        check(self)

    def broken_rules(self) -> dict[str, Any]:
        return {
            f"{name} must not be negative": getattr(self, name) < 0 for name in self._nonnegative
        }

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Array) -> Array:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> Array:
        if is_complex(x) or has_complex_data(self):
            return complex_value(self, x)
        packed, _, x = self._argument(x)
        return _compiled_value(packed, x)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return checked_prox(self, v, step)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._prox(v, self._plain_step(step))

    def value_on_domain(self, x: Array) -> Array:
        return self._value(x)

    def typical_point(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _label(self, name: str) -> str:
        return f"the {name} of {type(self).__name__}"

    def for_layout(self, layout: Layout) -> Structured:
        for name in self._per_entry:
            shape = np.shape(getattr(self, name))
            if not fits(shape, layout.packed_shape):
                raise ValueError(f"{self._label(name)} has shape {shape}")
        return self


def has_complex_data(functions: PyTree) -> bool:
    """Whether a target, shift or linear term is complex. A user's own fields do not count."""
    fields = (
        (node, name) for node in walk(functions) for name in getattr(node, "_may_be_complex", ())
    )
    return any(is_complex(getattr(node, name)) for node, name in fields)


def complex_value(function: Structured, x: PyTree) -> Array:
    real, pairs = _with_pairs(function, x)
    return real(pairs)


def checked_prox(function: Structured, v: PyTree, step: Numeric) -> PyTree:
    """The prox for arguments as users give them, real or complex."""
    if not (is_complex(v) or has_complex_data(function)):
        return function._checked_prox(v, step)
    real, pairs = _with_pairs(function, v)
    if jnp.ndim(step := as_float(step, "step")):
        raise ValueError(f"step must be a scalar for complex v, but has shape {step.shape}.")
    return from_pairs(real.prox(pairs, step))


def _with_pairs(function: Structured, x: PyTree) -> tuple[Function, PyTree]:
    x = as_numeric_variable(x)
    function._argument(jax.tree.map(jnp.real, x))  # for its errors
    return ArrayFunction._on_pairs(function, Layout.of(x)), to_pairs(x)


@jax.jit
def _compiled_value(function: ArrayFunction, x: Array) -> Array:
    return function._value(x)


class ConvexSet(ArrayFunction):
    """The indicator of a set: zero on it and infinite off it."""

    traits = Traits(bounded_below=True)

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _contains(self, x: Array) -> Array:
        """Whether x is in the set, up to the rounding of a projection."""
        return norm(x - self._project(x)) <= rounding(x) * norm(x)

    def _value(self, x: Array) -> Array:
        inside = self._contains(jax.lax.stop_gradient(x)) & jnp.isfinite(x).all()
        return jnp.where(inside, 0, jnp.where(jnp.isnan(x).any(), jnp.nan, like(jnp.inf, x)))

    def value_on_domain(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._project(v)

    def conjugate_value(self, y: Array) -> Array:
        return self.domain_support(y)[0]


def rounding(x: Array) -> float:
    """The relative error to allow in a sum over the entries of x."""
    return 8 * eps(x) * (4 + x.size**0.5)
