"""The base of functions, operators, problems, schedules and methods: a dataclass and a pytree."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jaxpd._core.arrays import PyTree, is_concrete


def static(**options: Any) -> Any:
    """A field that is part of the pytree's structure, such as a shape or an axis."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Every subclass is a frozen dataclass and a pytree whose fields are its children.

    Fields marked `static`, strings and plain callables belong to the structure instead.
    JAX rebuilds a node without calling `__init__`, so conversions and checks run only once.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own_init = "__init__" in cls.__dict__
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, cls._unflatten)

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        names, fixed = structure
        return cls._build(**dict(fixed), **dict(zip(names, children, strict=True)))

    @classmethod
    def _build(cls, **fields: Any) -> Self:
        """An instance with exactly these fields, unconverted and unchecked."""
        node = object.__new__(cls)
        node._set(**fields)
        return node

    def _set(self, **fields: Any) -> None:
        """For constructors only."""
        self.__dict__.update(fields)

    def _replace(self, **changes: Any) -> Self:
        return self._build(**{**self._fields(), **changes})

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in _declared(self)}

    def _violations(self) -> dict[str, Any]:
        """Each rule on this node's own parameters, with where it is broken. NaN breaks none."""
        return {}

    def _validate(self) -> None:
        """Raise for a broken rule. Under a trace `solve` reports it as a status instead."""
        with jax.ensure_compile_time_eval():
            for rule, broken in self._violations().items():
                if is_concrete(broken) and np.any(broken):
                    raise ValueError(f"{type(self).__name__}: {rule}.")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={describe(value)}" for name, value in self._fields().items())
        return f"{type(self).__name__}({fields})"


def _declared(node: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(node)


def _flatten(node: Node) -> tuple[list[Any], Any]:
    children, fixed = [], []
    for field in _declared(node):
        value = getattr(node, field.name)
        is_code = callable(value) and jax.tree_util.all_leaves([value])
        if field.metadata.get("static") or is_code or isinstance(value, str):
            fixed.append((field.name, value))
        else:
            children.append((jax.tree_util.GetAttrKey(field.name), value))
    return children, (tuple(key.name for key, _ in children), tuple(fixed))


def is_built_in(node: Any) -> bool:
    """Whether its class is ours and not a user's."""
    return type(node).__module__.startswith("jaxpd.")


def walk(tree: PyTree) -> Iterator[Node]:
    """Every node in a pytree, parents first."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda value: isinstance(value, Node)):
        if isinstance(leaf, Node):
            yield leaf
            yield from walk(children(leaf))


def children(node: Node) -> dict[str, Any]:
    """The fields that are not part of the structure, by name."""
    return {key.name: child for key, child in _flatten(node)[0]}


def describe(value: Any) -> str:
    """A short text for a value: small arrays in full, large ones by dtype and shape."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {describe(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(describe, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if value.size > 6 or not is_concrete(value):
        return f"{value.dtype}{list(value.shape)}"
    text = np.array2string(np.asarray(value), separator=", ", formatter={"float": "{:.6g}".format})
    return " ".join(text.split())
