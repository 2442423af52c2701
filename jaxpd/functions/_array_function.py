"""What the catalogue's functions share: taking parameters and arguments as users give them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, eps, like, norm
from jaxpd._core.layout import Layout
from jaxpd.functions._fields import fits
from jaxpd.functions._function import Function


class ArrayFunction(Function):
    """A function written for one floating array. It sees a pytree as one long vector."""

    _per_entry: ClassVar[tuple[str, ...]] = ()
    """Parameters that are a scalar or have a value for each entry of the variable."""
    _scalars: ClassVar[tuple[str, ...]] = ()
    _nonnegative: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in self._per_entry + self._scalars:
            self._set(**{name: as_float(getattr(self, name), self._label(name))})
        for name in self._scalars:
            if shape := getattr(self, name).shape:
                raise ValueError(f"{self._label(name)} must be a scalar, but has shape {shape}.")
        shapes = {name: getattr(self, name).shape for name in self._per_entry}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{type(self).__name__}: the shapes {shapes} do not fit.") from None
        self._validate()

    def _violations(self) -> dict[str, Any]:
        return {
            f"{name} must not be negative": getattr(self, name) < 0 for name in self._nonnegative
        }

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Array) -> Array:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> Array:
        packed, _, x = self._argument(x)
        return _compiled_value(packed, x)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return self._checked_prox(v, step)

    def _prox_tied(self, v: Array, step: Array) -> Array:
        return self._prox(v, self._plain_step(step))

    def _value_on_domain(self, x: Array) -> Array:
        return self._value(x)

    def _landmark(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _label(self, name: str) -> str:
        return f"the {name} of {type(self).__name__}"

    def _packed(self, layout: Layout) -> Function:
        for name in self._per_entry:
            shape = np.shape(getattr(self, name))
            if not fits(shape, layout.packed_shape):
                raise ValueError(f"{self._label(name)} has shape {shape}")
        return self


@jax.jit
def _compiled_value(function: ArrayFunction, x: Array) -> Array:
    return function._value(x)


class ConvexSet(ArrayFunction):
    """The indicator of a set: zero on it and infinite off it."""

    _bounded_below = True

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _contains(self, x: Array) -> Array:
        """Whether x is in the set, up to the rounding of a projection."""
        return norm(x - self._project(x)) <= rounding(x) * norm(x)

    def _value(self, x: Array) -> Array:
        inside = self._contains(jax.lax.stop_gradient(x)) & jnp.isfinite(x).all()
        return jnp.where(inside, 0, jnp.where(jnp.isnan(x).any(), jnp.nan, like(jnp.inf, x)))

    def _value_on_domain(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._project(v)

    def _conjugate_value(self, y: Array) -> Array:
        return self._domain_support(y)[0]


def rounding(x: Array) -> float:
    """The relative error to allow in a sum over the entries of x."""
    return 8 * eps(x) * (4 + x.size**0.5)


def with_value(x: Array, value: Array) -> Array:
    """`value` with the derivatives of x, for mending a result's rounding."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))
