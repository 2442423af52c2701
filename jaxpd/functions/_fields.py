"""Taking a function's parameters as they come, in a user's subclass too."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import as_float, is_concrete, is_number_list
from jaxpd._core.node import fields_of, validate


class _Default:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            raise AttributeError("only instances have this default")
        return self.value


def overridable(value: Any) -> Any:
    """A default that a subclass may replace by a class attribute, a field or a property.

    The class itself does not show it, or a field of the same name would take it as its default.
    """
    return _Default(value)


@jax.tree_util.register_static
class _Constant(int):
    """An integer that stays one under `jit`, as an axis or a count must."""


def convert(field: dataclasses.Field, value: Any) -> Any:
    """Lists become arrays. An integer follows the field's annotation: a constant or a float."""
    kind = field.type if isinstance(field.type, str) else getattr(field.type, "__name__", "")
    if field.metadata.get("static"):
        return value
    if kind.partition("[")[0] in ("int", "bool", "tuple"):
        return jax.tree.map(lambda n: _Constant(n) if isinstance(n, int) else n, value)
    if isinstance(value, list) and is_number_list(value):
        if kind != "float" and all(isinstance(n, int) for n in jax.tree.leaves(value)):
            with jax.ensure_compile_time_eval():
                return jnp.asarray(value)  # they may be indices
        return as_float(value, field.name)
    return float(value) if kind in ("float", "Array") and type(value) is int else value


def fits(shape: tuple[int, ...], variable: tuple[int, ...]) -> bool:
    """Whether a parameter fits: it may repeat over a matrix, but never grow the variable."""
    if len(variable) < 2 or len(shape) > len(variable):
        return shape in ((), variable)
    return all(n in (1, m) for n, m in zip(shape[::-1], variable[::-1], strict=False))


def is_on_host(leaf: Any) -> bool:
    """Whether this is a known array that this process can read."""
    return isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.is_fully_addressable


def check(function: Any) -> None:
    """`validate`, with known parameters as NumPy arrays, for which nothing is compiled."""
    known = {}
    for name, value in fields_of(function).items():
        if isinstance(value, jax.core.Tracer):  # under `grad` alone, its value is known
            plain = jax.lax.stop_gradient(value)
            if isinstance(plain, float) or is_on_host(plain):
                known[name] = np.asarray(plain, value.dtype)
        elif is_on_host(value):
            known[name] = np.asarray(value)
    validate(function._replace(**known))
