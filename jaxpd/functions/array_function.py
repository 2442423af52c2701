"""What the catalogue's functions share: taking parameters and arguments as users give them."""

from typing import ClassVar

import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, as_variable, cast, common_dtype, like
from jaxpd._core.layout import Layout
from jaxpd.functions.base import Function


class ArrayFunction(Function):
    """A function written for one floating array. It sees a pytree as one long vector."""

    _per_entry: ClassVar[tuple[str, ...]] = ()
    """Parameters that are a scalar or have a value for each entry of the variable."""
    _scalars: ClassVar[tuple[str, ...]] = ()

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

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Array) -> Array:
        raise NotImplementedError

    def __call__(self, x: PyTree) -> Array:
        return self._value(self._argument(x)[1])

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        layout, packed = self._argument(v)
        step = as_float(step, "step")
        if step.ndim and not self._entrywise:
            raise ValueError(f"{type(self).__name__} takes a scalar step, not {step.shape}.")
        return layout.unpack(self._prox(packed, like(step, packed)))

    def _argument(self, x: PyTree) -> tuple[Layout, Array]:
        layout = Layout.of(x := as_variable(x))
        try:
            self._packed(layout)
        except ValueError as misfit:
            raise ValueError(f"The argument has shape {layout.shape} but {misfit}.") from None
        return layout, layout.pack(cast(x, common_dtype(x)))

    def _label(self, name: str) -> str:
        return f"the {name} of {type(self).__name__}"

    def _packed(self, layout: Layout) -> Function:
        for name in self._per_entry:
            shape = np.shape(getattr(self, name))
            if not _fits(shape, layout.packed_shape):
                raise ValueError(f"{self._label(name)} has shape {shape}")
        return self


def _fits(shape: tuple[int, ...], variable: tuple[int, ...]) -> bool:
    """Broadcasting may repeat a parameter over a matrix or an image, but never grow the variable."""
    if len(variable) < 2 or len(shape) > len(variable):
        return shape in ((), variable)
    return all(n in (1, m) for n, m in zip(shape[::-1], variable[::-1], strict=False))
