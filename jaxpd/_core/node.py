"""The base of functions, operators, problems, schedules and methods: a dataclass and a pytree."""

import dataclasses
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpd._core.arrays import PyTree, is_concrete

N = TypeVar("N", bound="Node")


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
        jax.tree_util.register_pytree_with_keys(cls, _with_keys, partial(_unflatten, cls), _flatten)

    def _replace(self, **changes: Any) -> Self:
        """As for a named tuple."""
        return build(type(self), **{**fields_of(self), **changes})

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={describe(value)}" for name, value in fields_of(self).items())
        return f"{type(self).__name__}({fields})"


class Checked:
    """A node whose parameters have rules, such as that a weight is not negative."""

    may_be_infinite: ClassVar[tuple[str, ...]] = ()
    """The parameters for which infinity means that there is no limit."""

    def broken_rules(self) -> dict[str, Any]:
        """Each rule on this node's own parameters, with where it is broken. NaN breaks none."""
        return {}


def validate(node: Checked) -> None:
    """Raise for a broken rule. Under a trace `solve` reports it as a status instead."""
    with jax.ensure_compile_time_eval():
        for rule, broken in node.broken_rules().items():
            if is_concrete(broken) and np.any(np.asarray(broken)):
                raise ValueError(f"{type(node).__name__}: {rule}.")


def build(kind: type[N], /, **fields: Any) -> N:
    """An instance with exactly these fields, unconverted and unchecked."""
    node = object.__new__(kind)
    assign(node, **fields)
    return node


def assign(node: Node, /, **fields: Any) -> None:
    """Set fields of a frozen node. For constructors only."""
    node.__dict__.update(fields)


def fields_of(node: Node) -> dict[str, Any]:
    return {name: getattr(node, name) for name, _ in _declared(node)}


def _declared(node: Any) -> tuple[tuple[str, bool], ...]:
    """Each field's name, and whether it is static."""
    return _fields_of_class(node.__class__)


@cache
def _fields_of_class(kind: Any) -> tuple[tuple[str, bool], ...]:
    return tuple((f.name, bool(f.metadata.get("static"))) for f in dataclasses.fields(kind))


def _unflatten(kind: type[N], structure: Any, children: Any) -> N:
    (names, fixed), node = structure, object.__new__(kind)
    node.__dict__.update(fixed)
    node.__dict__.update(zip(names, children, strict=True))
    return node


def _flatten(node: Node) -> tuple[list[Any], Any]:
    names, children, fixed = [], [], []
    for name, is_static in _declared(node):
        value = getattr(node, name)
        if is_static or isinstance(value, str) or (callable(value) and _is_code(value)):
            fixed.append((name, value))
        else:
            names.append(name)
            children.append(value)
    return children, (tuple(names), tuple(fixed))


def _is_code(function: Any) -> bool:
    return not isinstance(function, Node) and jax.tree_util.all_leaves([function])


def _with_keys(node: Node) -> tuple[list[Any], Any]:
    children, structure = _flatten(node)
    return list(zip(map(jax.tree_util.GetAttrKey, structure[0]), children, strict=True)), structure


def is_built_in(node: Any) -> bool:
    """Whether its class is ours and not a user's."""
    return type(node).__module__.startswith("jaxpd.")


def holds_code(tree: PyTree) -> bool:
    """Whether any node in it runs code of a user's."""
    return any(map(_runs_code, walk(tree)))


def _runs_code(node: Node) -> bool:
    fixed = [value for name, value in fields_of(node).items() if name not in children(node)]
    return not is_built_in(node) or any(map(callable, fixed)) or hasattr(node, "runs_code")


def walk(tree: PyTree) -> Iterator[Node]:
    """Every node in a pytree, parents first."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda value: isinstance(value, Node)):
        if isinstance(leaf, Node):
            yield leaf
            yield from walk(_flatten(leaf)[0])


def children(node: Node) -> dict[str, Any]:
    """The fields that are not part of the structure, by name."""
    values, (names, _) = _flatten(node)
    return dict(zip(names, values, strict=True))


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
