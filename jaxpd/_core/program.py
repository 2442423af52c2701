"""A traced computation with its numbers taken out, which runs in either precision.

Two programs are equal if they do the same operations, so a program can be the static part of a
pytree whose leaves are the numbers: new values then need no new compilation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jax.sharding import NamedSharding

from jaxpd._core.arrays import weakly_typed

_RULES = {"custom_jvp_call", "custom_vjp_call"}
_CALLS = {"jit", "closed_call", "remat2", *_RULES}
"""Primitives that only call their one inner program."""


@dataclass(frozen=True)
class _Fixed:
    """A number or array that stays in the program, compared by its contents."""

    contents: tuple[Any, ...]
    value: Any = field(compare=False)

    @classmethod
    def of(cls, value: Any, dtype: Any = None) -> "_Fixed":
        array = np.asarray(value, dtype)
        return cls((array.dtype, array.shape, array.tobytes()), value)


@dataclass(frozen=True)
class _Step:
    primitive: Primitive
    parameters: tuple[tuple[str, Any], ...]
    inputs: tuple[int | _Fixed, ...]
    outputs: tuple[int, ...]
    traced: dict[str, Any] | None = field(compare=False)
    """The parameters as JAX made them, custom derivatives and all, if they are kept."""

    @property
    def inner(self) -> "_Inner":
        (inner,) = (value for _, value in self.parameters if isinstance(value, _Inner))
        return inner

    def rebuilt(self, arguments: list[Any], dtype: Any) -> list[Array]:
        """The results with no custom derivative, and with every product at full precision."""
        arguments = _typed(arguments, dtype)
        if self.primitive.name in _CALLS:
            return self.inner.run(arguments, dtype)
        parameters = {name: _thaw(value, dtype) for name, value in self.parameters}
        if self.primitive.name in ("dot_general", "conv_general_dilated"):
            parameters["precision"] = (jax.lax.Precision.HIGHEST,) * 2
        return self._bind(arguments, parameters)

    def as_traced(self, arguments: list[Any], is_local: bool) -> list[Array]:
        """`is_local` means under a `shard_map`, where the layouts of the trace do not apply."""
        parameters, name = self.traced, self.primitive.name
        assert parameters is not None
        if is_local:
            if name == "jit":
                constants = [constant.value for constant in self.inner.constants]
                return self.inner.program.run_as_traced(constants, arguments, is_local)
            if name in ("reshard", "sharding_constraint"):
                return arguments
            pairs = parameters.items()
            parameters = {k: None if isinstance(v, NamedSharding) else v for k, v in pairs}
        return self._bind(arguments, self.primitive.get_bind_params(parameters))

    def _bind(self, arguments: list[Any], parameters: dict[str, Any]) -> list[Array]:
        result = self.primitive.bind(*arguments, **parameters)
        return result if self.primitive.multiple_results else [result]


@dataclass(frozen=True)
class Program:
    """Steps that read and write numbered slots."""

    constants: tuple[int, ...]
    inputs: tuple[int, ...]
    steps: tuple[_Step, ...]
    outputs: tuple[int | _Fixed, ...]

    @classmethod
    def of(cls, jaxpr: Any, keeps_rules: bool = False) -> tuple["Program", list[Any]]:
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
            # Zeros, infinities and integers are structure: padding, domains, offsets and the like.
            is_inexact = jnp.issubdtype(value.dtype, jnp.inexact)
            if not (value.ndim or (is_inexact and 0 < abs(value) < np.inf)):
                return _Fixed.of(atom.val, aval.dtype)
            constants[place := slot(object())] = value
            return place

        inputs = tuple(map(slot, jaxpr.invars))
        steps = tuple(
            _Step(
                equation.primitive,
                tuple(
                    (name, _freeze(value, keeps_rules))
                    for name, value in equation.params.items()
                    if equation.primitive.name not in _RULES or name == "call_jaxpr"
                ),
                tuple(map(read, equation.invars)),
                tuple(map(slot, equation.outvars)),
                dict(equation.params) if keeps_rules else None,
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
        """The outputs, with no custom derivative, and all arithmetic in any `dtype`."""
        outputs = self._run(constants, inputs, lambda step, given: step.rebuilt(given, dtype))
        return _typed(outputs, dtype)

    def run_as_traced(
        self, constants: Sequence[Any], inputs: Sequence[Any], is_local: bool
    ) -> list[Array]:
        """For a program that keeps its rules."""
        return self._run(constants, inputs, lambda step, given: step.as_traced(given, is_local))

    def _run(
        self, constants: Sequence[Any], inputs: Sequence[Any], take: Callable[..., list[Array]]
    ) -> list[Array]:
        slots = dict(zip(self.constants + self.inputs, [*constants, *inputs], strict=True))

        def read(sources: tuple[int | _Fixed, ...]) -> list[Any]:
            return [s.value if isinstance(s, _Fixed) else slots[s] for s in sources]

        for step in self.steps:
            slots.update(zip(step.outputs, take(step, read(step.inputs)), strict=True))
        return read(self.outputs)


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


def _freeze(parameter: Any, keeps_rules: bool) -> Any:
    if isinstance(parameter, Jaxpr | ClosedJaxpr):
        program, constants = Program.of(parameter, keeps_rules)
        variables: Any = opened(parameter).invars
        signature = tuple((variable.aval.shape, variable.aval.dtype) for variable in variables)
        closed = isinstance(parameter, ClosedJaxpr)
        return _Inner(program, tuple(map(_Fixed.of, constants)), signature, closed)
    if isinstance(parameter, tuple):
        return _map_tuple(lambda item: _freeze(item, keeps_rules), parameter)
    return parameter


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


def _typed(values: list[Any], dtype: Any) -> list[Array]:
    return [jnp.asarray(value, _retype(value.dtype, dtype)) for value in values]


def _retype(old: Any, dtype: Any) -> Any:
    if dtype is None:
        return old
    if jnp.issubdtype(old, jnp.complexfloating):
        return np.result_type(dtype, np.complex64)
    return np.dtype(dtype) if jnp.issubdtype(old, jnp.floating) else old
