"""Fitting a function that was written for a model's parameters to the tree that optax passes.

`optax.masked` puts an empty node in place of what it leaves out. Flax NNX has containers of its
own, and boxes each array in one call but not in another. So entries are matched by their names.
"""

from typing import Any

import jax
import optax

from jaxpd._core.arrays import PyTree
from jaxpd._core.node import children, is_built_in, walk
from jaxpd.functions import Function, Separable


def aligned(function: Function, params: PyTree) -> Function:
    """The function with each pytree in it arranged as `params`, which has at least one array."""
    if len(jax.tree.leaves(params)) == 1 and _has_masked(params) and not _has_tree(function):
        return Separable(jax.tree.map(lambda _: function, params))
    return _rearranged(function, params)


def _rearranged(function: Function, params: PyTree) -> Function:
    def field(name: str, value: Any) -> Any:
        if isinstance(function, Separable) or (name == "offset" and not _is_leaf(value)):
            return _arranged(value, params)
        return jax.tree.map(
            lambda part: _rearranged(part, params) if isinstance(part, Function) else part,
            value,
            is_leaf=_is_leaf,
        )

    if not is_built_in(function):
        return function
    return function._replace(**{name: field(name, v) for name, v in children(function).items()})


def _arranged(given: PyTree, params: PyTree) -> PyTree:
    """A tree of functions or arrays, in the containers of `params`. A misfit is left to `prox`."""
    if not jax.tree.leaves(params):
        return params
    (own, _), (wanted, container) = _entries(given), _entries(params)
    if _is_box(given) and not _is_box(params):
        return _arranged(own["value"], params)
    if _is_box(params) and not _is_box(given) and _is_leaf(given):
        return container.unflatten([_arranged(given, wanted["value"])])
    if isinstance(given, Function):
        return aligned(given, params)
    needed = {name for name, entry in wanted.items() if jax.tree.leaves(entry)}
    if _is_leaf(given) or _is_leaf(params) or not needed <= own.keys() <= wanted.keys():
        return given
    return container.unflatten([_arranged(own.get(name), v) for name, v in wanted.items()])


def _entries(tree: PyTree) -> tuple[dict[str, PyTree], Any]:
    """A container's entries by name, and what builds it from them."""
    pairs, container = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {jax.tree_util.keystr(path, simple=True): entry for path, entry in pairs}, container


def _is_leaf(node: Any) -> bool:
    return isinstance(node, Function) or jax.tree_util.all_leaves([node])


def _is_box(node: Any) -> bool:
    is_container = not (_is_leaf(node) or isinstance(node, dict | tuple))
    return is_container and list(_entries(node)[0]) == ["value"]


def _has_masked(tree: PyTree) -> bool:
    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    return any(map(is_masked, jax.tree.leaves(tree, is_leaf=is_masked)))


def _has_tree(function: Function) -> bool:
    """Whether it is written for a pytree, and not for one array."""
    return _has_masked(function) or any(
        isinstance(node, Separable) or not _is_leaf(children(node).get("offset", 0))
        for node in walk(function)
    )
