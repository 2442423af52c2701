"""A traced computation with its numbers taken out, which runs in either precision.

Two programs are equal if they do the same operations, so a program can be the static part of a
pytree whose leaves are the numbers: new values then need no new compilation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jaxpd._core.arrays import weakly_typed

_RULES = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "closed_call", "remat2", *_RULES}
"""Primitives that only call their one inner program. A program leaves out custom derivatives."""


@dataclass(frozen=True)
class _Fixed:
    """A number or array that stays in the program, compared by its contents."""

    contents: tuple[Any, ...]
    value: np.ndarray = field(compare=False)

    @classmethod
    def of(cls, value: Any) -> "_Fixed":
        array = np.asarray(value)
        return cls((array.dtype, array.shape, array.tobytes()), array)


@dataclass(frozen=True)
class _Step:
    primitive: Primitive
    parameters: tuple[tuple[str, Any], ...]
    inputs: tuple[int | _Fixed, ...]
    outputs: tuple[int, ...]


@dataclass(frozen=True)
class Program:
    """Steps that read and write numbered slots."""

    constants: tuple[int, ...]
    inputs: tuple[int, ...]
    steps: tuple[_Step, ...]
    outputs: tuple[int | _Fixed, ...]

    @classmethod
    def of(cls, jaxpr: Any) -> tuple["Program", list[Any]]:
        """The program of a jaxpr, and the values of its constants."""
        slots: dict[Any, int] = {}
        values = getattr(jaxpr, "consts", ())
        jaxpr = opened(jaxpr)

        def slot(variable: Any) -> int:
            return slots.setdefault(variable, len(slots))

        constants = dict(zip(map(slot, jaxpr.constvars), values, strict=True))

        def read(atom: Any) -> int | _Fixed:
            aval: Any = atom.aval
            if not isinstance(atom, Literal):
                return slot(atom)
            value = np.asarray(atom.val, aval.dtype)
            # Scalar zeros and integers are structure: padding, offsets and the like.
            if not value.ndim and not (value and jnp.issubdtype(value.dtype, jnp.inexact)):
                return _Fixed.of(value)
            constants[place := slot(object())] = value
            return place

        inputs = tuple(map(slot, jaxpr.invars))
        steps = tuple(
            _Step(
                equation.primitive,
                tuple(
                    (name, _freeze(value))
                    for name, value in equation.params.items()
                    if equation.primitive.name not in _RULES or name == "call_jaxpr"
                ),
                tuple(map(read, equation.invars)),
                tuple(map(slot, equation.outvars)),
            )
            for equation in jaxpr.eqns
        )
        outputs = tuple(map(read, jaxpr.outvars))
        return cls(tuple(constants), inputs, steps, outputs), list(constants.values())

    @property
    def has_rules(self) -> bool:
        """Whether its jaxpr had a custom derivative."""
        values = jax.tree.leaves([step.parameters for step in self.steps])
        inner = (value.program.has_rules for value in values if isinstance(value, _Inner))
        return any(step.primitive.name in _RULES for step in self.steps) or any(inner)

    def run(
        self, constants: Sequence[Any], inputs: Sequence[Any], dtype: Any = None
    ) -> list[Array]:
        """The outputs, with every product at full precision, and all arithmetic in any `dtype`."""
        slots = dict(zip(self.constants + self.inputs, [*constants, *inputs], strict=True))

        def read(source: int | _Fixed) -> Array:
            value = source.value if isinstance(source, _Fixed) else slots[source]
            return jnp.asarray(value, _retype(value.dtype, dtype))

        for step in self.steps:
            arguments = [read(source) for source in step.inputs]
            if step.primitive.name in _CALLS:
                (inner,) = (value for _, value in step.parameters if isinstance(value, _Inner))
                results = inner.run(arguments, dtype)
            else:
                parameters = {name: _thaw(value, dtype) for name, value in step.parameters}
                if step.primitive.name in ("dot_general", "conv_general_dilated"):
                    parameters["precision"] = (jax.lax.Precision.HIGHEST,) * 2
                result = step.primitive.bind(*arguments, **parameters)
                results = result if step.primitive.multiple_results else [result]
            slots.update(zip(step.outputs, results, strict=True))
        return [read(source) for source in self.outputs]


@dataclass(frozen=True)
class _Inner:
    """A program that is a parameter of a step, such as the body of a loop."""

    program: Program
    constants: tuple[_Fixed, ...]
    signature: tuple[tuple[tuple[int, ...], Any], ...]
    closed: bool

    def run(self, inputs: Sequence[Any], dtype: Any) -> list[Array]:
        return self.program.run([constant.value for constant in self.constants], inputs, dtype)

    def jaxpr(self, dtype: Any) -> Any:
        inputs = [jax.ShapeDtypeStruct(shape, _retype(old, dtype)) for shape, old in self.signature]
        traced = jax.make_jaxpr(lambda *inputs: self.run(inputs, dtype))(*inputs)
        return traced if self.closed else opened(traced)


def opened(closed: Any) -> Any:
    """The `Jaxpr` of a `ClosedJaxpr`. Newer versions of JAX have one class for both."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr


def follow_data(constant: Any) -> Array:
    """A constant, weakly typed so that it has no say in the precision of a problem."""
    constant = jnp.asarray(constant)
    return weakly_typed(constant) if jnp.issubdtype(constant.dtype, jnp.floating) else constant


def _freeze(parameter: Any) -> Any:
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        program, constants = Program.of(parameter)
        variables: Any = opened(parameter).invars
        signature = tuple((variable.aval.shape, variable.aval.dtype) for variable in variables)
        closed = isinstance(parameter, ClosedJaxpr)
        return _Inner(program, tuple(map(_Fixed.of, constants)), signature, closed)
    return _map_tuple(_freeze, parameter) if isinstance(parameter, tuple) else parameter


def _thaw(parameter: Any, dtype: Any) -> Any:
    if isinstance(parameter, _Inner):
        return parameter.jaxpr(dtype)
    if isinstance(parameter, tuple):
        return _map_tuple(lambda item: _thaw(item, dtype), parameter)
    return _retype(parameter, dtype) if isinstance(parameter, np.dtype) else parameter


def _map_tuple(function: Any, items: Any) -> Any:
    mapped = [function(item) for item in items]
    if all(new is old for new, old in zip(mapped, items, strict=True)):
        return items
    return items._make(mapped) if hasattr(items, "_make") else tuple(mapped)


def _retype(old: Any, dtype: Any) -> Any:
    if dtype is None:
        return old
    if jnp.issubdtype(old, jnp.complexfloating):
        return np.result_type(dtype, np.complex64)
    return np.dtype(dtype) if jnp.issubdtype(old, jnp.floating) else old
