"""What a convex function is: its interface, and safe defaults for all that solvers ask of it."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    PyTree,
    as_float,
    as_variable,
    cast,
    common_dtype,
    eps,
    is_concrete,
    like,
)
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node, static
from jaxpd.functions import _duality
from jaxpd.functions._fields import convert, overridable
from jaxpd.operators._base import Operator


class Function(Node):
    """A closed convex function, as a pytree whose numeric parameters are leaves.

    To add one, subclass this with `__call__` and `prox`. Annotated fields become leaves, as in a
    dataclass. A list of numbers becomes an array, and an integer in a field annotated `int`,
    `bool` or `tuple` stays a constant under `jit`, so it can be an axis or a count.

    Attributes:
        jacobian: The structure of the prox's Jacobian: `"diagonal"` if the prox acts entry by
            entry (it then gets one step per entry), `"blocks"`, `"low_rank"` for diagonal plus
            low rank, or `None`. A declared structure lets `solve` use Newton's method on larger
            problems.
        strong_convexity: A μ ≥ 0 for which f − μ/2‖x‖² is convex.
    """

    __array_ufunc__ = None  # so that `numpy_scalar * f` reaches `__rmul__`

    _modified: ClassVar[Callable[..., "Function"]]
    """`Modified`. It is a subclass, so `_modified.py` sets this and is not imported here."""

    jacobian = overridable(None)
    strong_convexity = overridable(0.0)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            self._set(**{field.name: convert(field, getattr(self, field.name))})

    def __call__(self, x: PyTree) -> Array:
        """The value at x, which is infinite outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x).")

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        """The argmin of step·f(x) + ½‖x − v‖²."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def shift(self, c: PyTree) -> "Function":
        """x ↦ f(x − c)."""
        return Function._modified(self, offset=as_variable(c, "the shift"))

    def __mul__(self, factor: Numeric) -> "Function":
        return Function._modified(self, scale=as_float(factor, "a function's factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numeric) -> "Function":
        return self * (1 / as_float(divisor, "a function's divisor"))

    def __add__(self, other: "Function") -> "Function":
        if not isinstance(other, Function):
            return NotImplemented
        for base, term in ((self, other), (other, self)):
            if (coefficients := term._as_added_term()) is not None:
                return Function._modified(base, linear=coefficients[0], curvature=coefficients[1])
        raise TypeError(
            f"{type(self).__name__} + {type(other).__name__} has no known prox. Only Linear and "
            "SquaredL2 can be added; stack other terms with Separable and operators.vstack."
        )

    def _as_added_term(self) -> tuple[Numeric, Numeric] | None:
        """(c, w) if this function is ⟨c, x⟩ + w/2‖x‖²."""
        return None

    def _packed(self, layout: Layout) -> "Function":
        """This function on packed arrays. Raises ValueError if its parameters do not fit."""
        return self if layout.is_array else Unpacking(self, layout)

    def _argument(self, x: PyTree) -> "tuple[Function, Layout, Array]":
        """This function and a user's argument, both packed, with the argument's layout."""
        layout = Layout.of(x := as_variable(x))
        try:
            packed = self._packed(layout)
        except ValueError as misfit:
            raise ValueError(f"The argument has shape {layout.shape} but {misfit}.") from None
        return packed, layout, layout.pack(cast(x, common_dtype(x)))

    def _checked_prox(self, v: PyTree, step: Numeric) -> PyTree:
        """`prox` by way of `_prox_tied`, for arguments as users give them."""
        packed, layout, v = self._argument(v)
        step = as_float(step, "step")
        if step.ndim and not (packed._entrywise and step.shape == v.shape):
            allowed = f"a scalar or have shape {v.shape}" if packed._entrywise else "a scalar"
            raise ValueError(f"step must be {allowed} here, but has shape {step.shape}.")
        if is_concrete(step) and np.any(np.asarray(step) < 0):
            raise ValueError("step must not be negative.")
        return layout.unpack(_compiled_prox(packed, v, like(step, v)))

    # What follows is for jaxpd's solvers. They call it on the result of `_packed`, with arrays of
    # one shape and dtype. Every default is safe for any convex function.

    @property
    def _entrywise(self) -> bool:
        return self.jacobian == "diagonal"

    @property
    def _finite(self) -> bool:
        """Whether the domain is known to be the whole space."""
        return False

    @property
    def _bounded_below(self) -> bool:
        """Whether the value is known never to be negative."""
        return False

    @property
    def _smooth(self) -> bool:
        """Whether `jax.grad` of this function is its gradient, everywhere."""
        return False

    def _prepared(self, x: Array) -> "Function":
        """This function with its factorisations done, to be called once ahead of a loop."""
        return self

    def _hessian(self, x: Array) -> Operator | None:
        """The constant Hessian, if this function is quadratic. `x` gives shape and dtype."""
        return None

    def _value_on_domain(self, x: Array) -> Array:
        """The value at a point that a prox gave, even if rounding put it just outside."""
        return self(x)

    def _tie(self, weights: Array) -> Array:
        """Positive weights, made equal over each group of entries that must share one step."""
        if self._entrywise:
            return weights
        return jnp.full_like(weights, jnp.exp(jnp.mean(jnp.log(weights))))

    def _prox_tied(self, v: Array, step: Array) -> Array:
        """The prox for a scalar step, or for one per entry as `_tie` allows."""
        return self.prox(v, self._plain_step(step))

    def _plain_step(self, step: Array) -> Array:
        """A tied step as `prox` takes it: a scalar, unless this function is entrywise."""
        return step if self._entrywise or not step.ndim else step.ravel()[0]

    def _prox_near(self, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
        """prox(x + step·slope + nudge) − x, which is small if slope is nearly in ∂f(x).

        An override computes it without cancellation, however large or small the step.
        """
        return self._prox_tied(x + step * slope + nudge, step) - x

    def _landmark(self, x: Array) -> Array:
        """A kink, minimiser or bound per entry, or zero: it shows the units of the variable."""
        return self._prox_tied(jnp.zeros_like(x), like(eps(x), x))

    def _curvature(self, x: Array) -> Array:
        """A typical diagonal of the Hessian."""
        return jnp.zeros_like(x) + like(self.strong_convexity, x)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        """(sup of ⟨w, x⟩ over the domain, w), for a w near v at which that is finite."""
        return jnp.zeros((), v.dtype), jnp.zeros_like(v)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        """(the limit of f(x + te)/t, e), for a direction e near d at which that is finite."""
        return jnp.zeros((), d.dtype), jnp.zeros_like(d)

    def _face(self, x: Array, slope: Array, slack: Array) -> "Function | None":
        """The indicator of the points that have `slope` as a subgradient, as x has, if known.

        Slopes that differ by less than `slack`, one per entry, count as equal.
        """
        return None

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        """`_prox_tied` of the conjugate."""
        return _duality.prox_by_moreau(self._prox_tied, v, step)

    def _conjugate_value(self, y: Array) -> Array:
        """`_value_on_domain` of the conjugate."""
        y = self._conjugate_prox(y, jnp.zeros((), y.dtype))
        return _duality.value_by_ascent(self._value_on_domain, self._prox_near, y)


@jax.jit
def _compiled_prox(function: Function, v: Array, step: Array) -> Array:
    # Called bare, a prox with a loop in it would be compiled anew each time.
    return function._prox_tied(v, step)


class Unpacking(Function):
    """A function of a pytree, taking that pytree packed."""

    function: Function
    layout: Layout = static()

    def __call__(self, x: Array) -> Array:
        return self.function(self.layout.unpack(x))

    def prox(self, v: Array, step: Numeric) -> Array:
        return self.layout.pack(self.function.prox(self.layout.unpack(v), step))

    @property
    def jacobian(self) -> str | None:
        # A user's prox of a pytree expects a scalar step.
        return "blocks" if self.function._entrywise else self.function.jacobian

    @property
    def strong_convexity(self) -> Numeric:
        return self.function.strong_convexity

    @property
    def _bounded_below(self) -> bool:
        """Whether the value is known never to be negative."""
        return False

    @property
    def _smooth(self) -> bool:
        return self.function._smooth
