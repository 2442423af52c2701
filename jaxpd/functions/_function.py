"""What a convex function is: a value, a prox, and the calculus that makes new ones."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    PyTree,
    as_float,
)
from jaxpd._core.node import Node, assign
from jaxpd._core.pairs import as_numeric_variable
from jaxpd.functions._fields import convert, overridable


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
    _add: ClassVar[Callable[["Function", "Function"], "Function"]]
    """Likewise from `_sums.py`."""

    jacobian = overridable(None)
    strong_convexity = overridable(0.0)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            assign(self, **{field.name: convert(field, getattr(self, field.name))})

    def __call__(self, x: PyTree) -> Array:
        """The value at x, which is infinite outside the domain."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x).")

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        """The argmin of step·f(x) + ½‖x − v‖²."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def shift(self, c: PyTree) -> "Function":
        """x ↦ f(x − c)."""
        return Function._modified(self, offset=as_numeric_variable(c, "the shift"))

    def __mul__(self, factor: Numeric) -> "Function":
        return Function._modified(self, scale=as_float(factor, "a function's factor"))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numeric) -> "Function":
        return self * (1 / as_float(divisor, "a function's divisor"))

    def __add__(self, other: "Function") -> "Function":
        return Function._add(self, other) if isinstance(other, Function) else NotImplemented

    def __radd__(self, other: int) -> "Function":
        # Python's `sum` starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _as_added_term(self) -> tuple[Numeric, Numeric] | None:
        """(c, w) if this function is ⟨c, x⟩ + w/2‖x‖²."""
        return None
