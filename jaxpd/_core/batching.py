"""Choosing how `vmap` runs a function: all members in lockstep, or a group at a time.

In lockstep every member holds its memory at once, waits for the slowest and runs every branch.
A function wrapped here takes pytrees, closes over no traced value, and is never differentiated.
Arguments that the batch shares are never copied.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxpd._core.arrays import PyTree, select
from jaxpd._core.loops import when
from jaxpd._core.sharding import mesh_of

Pure = Callable[..., PyTree]


def in_groups(function: Pure, width: int | None) -> Pure:
    """`function`, of which `vmap` runs `width` members at a time. `None` stands for all."""
    if width is None:
        return function
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        whole = over_groups(function, batched, size, width)
        return all_batched(in_groups(whole, width_left(width, size))(*arguments))

    return wrapped


def where_needed(function: Pure, width: int | None) -> Pure:
    """(needed, value, *arguments) ↦ function(value, *arguments) if `needed`, else `value`.

    Under `vmap` the members that need it are gathered into groups, and the others cost nothing.
    """

    def if_needed(needed: Array, value: PyTree, *arguments: PyTree) -> PyTree:
        return when(needed, lambda value: function(value, *arguments), value)

    if width is None:
        return if_needed
    wrapped = custom_vmap(if_needed)

    @wrapped.def_vmap
    def _(size: int, batched: list[PyTree], needed: Array, value: PyTree, *rest: PyTree) -> Any:
        def for_all(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        needed, value = jax.tree.map(for_all, (needed, value), tuple(batched[:2]))
        whole = _over_needed(function, batched[2:], size, width)
        return all_batched(in_groups(whole, width_left(width, size))(needed, value, *rest))

    return wrapped


def width_left(width: int, size: int) -> int:
    """The width for an outer `vmap`, once an inner one of this size has had its share."""
    return max(width // max(size, 1), 1)


def in_lockstep(function: Pure, batched: list[PyTree]) -> Pure:
    """`function` over the first axis of the leaves that `batched` marks."""

    def mapped(*arguments: PyTree) -> PyTree:
        varying, member = _split(function, batched, arguments)
        return jax.vmap(member)(varying)

    return mapped


def over_groups(function: Pure, batched: list[PyTree], size: int, width: int) -> Pure:
    """The same, `width` members at a time on each device."""
    devices = _devices_for(size)
    share = size // devices
    rounds = max(-(-share // width), 1)
    width = -(-share // rounds)

    def grouped(leaf: Array) -> Array:
        # Spare places repeat the last member, so that the function is compiled for one width.
        leaf = leaf.reshape(devices, share, *leaf.shape[1:])
        leaf = jnp.concatenate([leaf, jnp.repeat(leaf[:, -1:], rounds * width - share, axis=1)], 1)
        leaf = leaf.reshape(devices, rounds, width, *leaf.shape[2:]).swapaxes(0, 1)
        return leaf.reshape(rounds, devices * width, *leaf.shape[3:])

    def joined(leaf: Array) -> Array:
        leaf = leaf.reshape(rounds, devices, width, *leaf.shape[2:]).swapaxes(0, 1)
        leaf = leaf.reshape(devices, rounds * width, *leaf.shape[3:])[:, :share]
        return leaf.reshape(size, *leaf.shape[2:])

    def mapped(*arguments: PyTree) -> PyTree:
        varying, member = _split(function, batched, arguments)
        if devices * width == 1:  # unbatched, a member skips the branches that it does not need
            return jax.lax.map(member, varying)
        if rounds == 1 or mesh_of(arguments).explicit_axes:
            return jax.vmap(member)(varying)
        return jax.tree.map(joined, jax.lax.map(jax.vmap(member), list(map(grouped, varying))))

    return mapped


def _over_needed(function: Pure, batched: list[PyTree], size: int, width: int) -> Pure:
    """`where_needed` over the first axis of `needed`, `value` and the marked leaves."""
    devices = _devices_for(size)
    share = size // devices
    width = min(width, share)

    def mapped(needed: Array, values: PyTree, *arguments: PyTree) -> PyTree:
        varying, member = _split(lambda *rest: rest, batched, arguments)

        def updated(value: PyTree, own: list[Array]) -> PyTree:
            return function(value, *member(own))

        def on_one_device(needed: Array, values: PyTree, varying: list[Array]) -> PyTree:
            order, count = jnp.argsort(~needed), jnp.sum(needed, dtype=jnp.int32)

            def one_group(number: Array, values: PyTree) -> PyTree:
                # Spare places repeat the last member, and so write its result again.
                places = number * width + jnp.arange(width, dtype=jnp.int32)
                chosen = order[jnp.minimum(places, count - 1)]
                chosen = chosen[0] if width == 1 else chosen
                group = jax.tree.map(lambda leaf: leaf[chosen], (values, varying))
                results = (updated if width == 1 else jax.vmap(updated))(*group)
                return jax.tree.map(lambda old, new: old.at[chosen].set(new), values, results)

            return jax.lax.fori_loop(jnp.int32(0), -(-count // width), one_group, values)

        if not size or mesh_of((values, arguments)).explicit_axes:
            return jax.vmap(lambda c, v, own: select(c, updated(v, own), v))(
                needed, values, varying
            )
        if devices == 1:
            return on_one_device(needed, values, varying)
        shares = jax.tree.map(
            lambda leaf: leaf.reshape(devices, share, *leaf.shape[1:]), (needed, values, varying)
        )
        results = jax.vmap(on_one_device)(*shares)
        return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), results)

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


def _devices_for(size: int) -> int:
    """Under `jit` the compiler may spread a batch evenly, and each device should keep its share."""
    is_local = not size or jax.sharding.get_abstract_mesh().manual_axes
    return 1 if is_local else math.gcd(size, jax.device_count())


def _split(function: Pure, batched: list[PyTree], arguments: PyTree) -> tuple[list[Any], Pure]:
    """The marked leaves, and `function` as a function of them alone."""
    (leaves, structure), marks = jax.tree.flatten(arguments), jax.tree.leaves(batched)

    def member(varying: list[Any]) -> PyTree:
        rest = iter(varying)
        merged = (next(rest) if mark else leaf for leaf, mark in zip(leaves, marks, strict=True))
        return function(*jax.tree.unflatten(structure, merged))

    return [leaf for leaf, mark in zip(leaves, marks, strict=True) if mark], member
