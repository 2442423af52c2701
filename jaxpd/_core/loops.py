"""Branches and loops that suit `vmap` and accelerators.

An accelerator waits for the host at each test of a loop or branch, so tests come between rounds
of a fixed length.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxpd._core.arrays import select
from jaxpd._core.platform import on_cpu

T = TypeVar("T")

ROUND = 10
"""The steps between two tests on an accelerator."""


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, else `value`.

    Under `vmap` it runs `change` only if some member needs it. A plain `lax.cond` would always run
    it, and would copy a shared matrix for each member.
    """
    return jax.lax.cond(
        for_any_member(condition),
        lambda value: select(_given_any_member(condition), change(value), value),
        lambda value: value,
        value,
    )


@custom_vmap
def for_any_member(condition: Array) -> Array:
    """Entry by entry, whether it holds for some member of any enclosing `vmap`."""
    return condition


for_any_member.def_vmap(lambda _size, _batched, holds: (for_any_member(holds.any(0)), False))


@custom_vmap
def _given_any_member(condition: Array) -> Array:
    """The condition, where it is known to hold for some member. Without a batch that is true."""
    return jnp.asarray(True)


_given_any_member.def_vmap(lambda _size, _batched, holds: (holds, True))


@custom_vmap
def share_of_members(condition: Array) -> Array:
    """For how many of the members of every enclosing `vmap` it holds, from 0 to 1."""
    return condition.astype(jnp.float32)


@share_of_members.def_vmap
def _(_size: int, _batched: list[bool], holds: Array) -> tuple[Array, bool]:
    return share_of_members(jnp.mean(holds, dtype=jnp.float32)), False


def while_in_rounds(goes_on: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for a cheap step."""
    return jax.lax.while_loop(goes_on, _round(goes_on, step), start)


def at_most(limit: int, goes_on: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """The same, for a loop that ends within `limit` steps. Its length is fixed."""
    one_round = _round(goes_on, step)
    rounds = limit if on_cpu() else -(-limit // ROUND)
    return jax.lax.fori_loop(0, rounds, lambda _, s: when(goes_on(s), one_round, s), start)


def _round(goes_on: Callable[[T], Array], step: Callable[[T], T]) -> Callable[[T], T]:
    """Steps past the end change nothing, so the result is the same on every platform."""
    if on_cpu():
        return step
    return lambda start: jax.lax.fori_loop(
        0, ROUND, lambda _, state: select(goes_on(state), step(state), state), start
    )
