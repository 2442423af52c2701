"""Choosing how `vmap` runs a function: all members in lockstep, or a few at a time.

A function wrapped here takes pytrees, closes over no traced value, and is never differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxpd._core.arrays import PyTree
from jaxpd._core.sharding import may_be_spread

Pure = Callable[..., PyTree]


def in_groups(function: Pure, width: int | None = 1) -> Pure:
    """`function`, which under `vmap` on the CPU takes `width` members at a time.

    In lockstep every member waits for the slowest, runs every branch and crowds the others out of
    the cache. Arguments that the batch shares are never copied. `None` leaves `vmap` as it is.
    """
    if width is None or jax.default_backend() != "cpu":
        return function
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        if not size or may_be_spread(arguments) or _may_be_split_later():
            whole, left = in_lockstep(function, batched), None
        elif size <= width:
            whole, left = in_lockstep(function, batched), max(width // size, 1)
        else:
            whole, left = _in_turn(function, batched, size, width), 1
        return all_batched(in_groups(whole, left)(*arguments))

    return wrapped


def in_lockstep(function: Pure, batched: list[PyTree]) -> Pure:
    """`function` over the first axis of the leaves that `batched` marks."""
    marks = jax.tree.leaves(batched)

    def mapped(*arguments: PyTree) -> PyTree:
        varying, member = _split(function, marks, arguments)
        return jax.vmap(member)(varying)

    return mapped


def all_batched(result: PyTree) -> tuple[PyTree, PyTree]:
    """What a batching rule returns if every leaf of its result has the batch as its first axis."""
    return result, jax.tree.map(lambda _: True, result)


def varying_leaves(function: Callable[[PyTree], PyTree], values: PyTree) -> PyTree:
    """For each leaf of the result, whether it depends on the member of `values`. Nothing is run."""
    found: list[PyTree] = []
    probe = custom_vmap(lambda result, _: result)

    @probe.def_vmap
    def _(_size: int, batched: list[PyTree], result: PyTree, _: PyTree) -> tuple[PyTree, PyTree]:
        found.append(batched[0])
        return result, batched[0]

    jax.eval_shape(jax.vmap(lambda value: probe(function(value), value)), values)
    return found[0]


def _may_be_split_later() -> bool:
    """Under `jit`, the compiler may spread a batch over devices, and a loop would undo that."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def _in_turn(function: Pure, batched: list[PyTree], size: int, width: int) -> Pure:
    marks, rounds = jax.tree.leaves(batched), -(-size // width)
    width = -(-size // rounds)

    def grouped(leaf: jax.Array) -> jax.Array:
        # Spare places repeat the last member, so that the function is compiled for one width.
        spare = jnp.repeat(leaf[-1:], rounds * width - size, axis=0)
        return jnp.concatenate([leaf, spare]).reshape(rounds, width, *leaf.shape[1:])

    def mapped(*arguments: PyTree) -> PyTree:
        varying, member = _split(function, marks, arguments)
        if width == 1:
            return jax.lax.map(member, varying)
        results = jax.lax.map(jax.vmap(member), list(map(grouped, varying)))
        return jax.tree.map(lambda r: r.reshape(rounds * width, *r.shape[2:])[:size], results)

    return mapped


def _split(function: Pure, marks: list[bool], arguments: PyTree) -> tuple[list[Any], Pure]:
    """The marked leaves, and `function` as a function of them alone."""
    leaves, structure = jax.tree.flatten(arguments)

    def member(varying: list[Any]) -> PyTree:
        rest = iter(varying)
        merged = (next(rest) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True))
        return function(*jax.tree.unflatten(structure, merged))

    return [leaf for leaf, mark in zip(leaves, marks, strict=True) if mark], member
