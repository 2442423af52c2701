"""The derivatives of a solve that failed: NaN, or zero."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.program import opened
from jaxpd._core.sharding import evaluate

T = TypeVar("T")


def with_failed_derivative(fill: str, compute: Callable[[], T], succeeded: Array) -> T:
    """`compute()`, whose derivatives are "nan" or "zero" unless `succeeded`."""
    if fill == "nan":
        return jax.tree.map(lambda leaf: _poisoned(leaf, succeeded), compute())
    # The rule spans the whole computation. On single inputs, vmap would copy every shared one.
    program, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = _shielded(opened(program), list(program.consts), succeeded)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@jax.custom_jvp
def _poisoned(value: Array, succeeded: Array) -> Array:
    return value


@_poisoned.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    factor = jnp.where(primals[1], 1, jnp.nan).astype(tangents[0].dtype)
    return _poisoned(*primals), tangents[0] * factor


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shielded(jaxpr: Any, inputs: list[Array], succeeded: Array) -> list[Array]:
    return evaluate(jaxpr, inputs)


@partial(_shielded.defjvp, symbolic_zeros=True)
def _(jaxpr: Any, primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> Any:
    inputs, succeeded = primals
    moves = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

    def held(value: Array) -> Array:
        return jnp.where(succeeded, value, jax.lax.stop_gradient(value))

    # Both ends are held, since NaN data would spoil a zero on its way through in either mode.
    def of_moving(moving: dict[int, Array]) -> list[Array]:
        merged = [held(moving[i]) if i in moving else value for i, value in enumerate(inputs)]
        return [held(result) for result in evaluate(jaxpr, merged)]

    return jax.jvp(of_moving, ({i: inputs[i] for i in moves},), (moves,))
