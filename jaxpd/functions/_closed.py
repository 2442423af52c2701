"""Reading a user's function when a problem is built, so that no later change can reach it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric
from jaxpd._core.closure import Closure
from jaxpd._core.layout import Layout
from jaxpd._core.node import Checked, holds_code, static, walk
from jaxpd.functions._from_prox import FromProx
from jaxpd.functions._function import Function
from jaxpd.functions._structure import Foreign, structured


def with_code_read(function: Function, layout: Layout, dtype: Any) -> Function:
    """The same function, with all that its code closes over among its leaves."""
    readers: dict[type, Any] = {Foreign: _read, FromProx: FromProx._with_code_read}
    if not (holds_code(function) or any(type(node) in readers for node in walk(function))):
        return function
    return jax.tree.map(
        lambda node: readers[type(node)](node, dtype) if type(node) in readers else node,
        structured(function, layout),
        is_leaf=lambda node: type(node) in readers,
    )


def _read(f: Foreign, dtype: Any) -> Foreign:
    if isinstance(f.function, Closed):
        return f
    x, (parameters, structure) = (
        jax.ShapeDtypeStruct(f.layout.packed_shape, dtype),
        jax.tree.flatten(f),
    )
    step = x if f.entrywise else jax.ShapeDtypeStruct((), dtype)
    typed = [jax.ShapeDtypeStruct(jnp.shape(p), dtype) if _is_float(p) else p for p in parameters]
    value, _ = Closure.of(lambda own, x: jax.tree.unflatten(structure, own)(x), typed, x)
    prox, _ = Closure.of(
        lambda own, v: jax.tree.unflatten(structure, own[0]).prox(v, own[1]), (typed, step), x
    )
    name = type(f.function).__name__
    parameters = [p.copy() if isinstance(p, np.ndarray) else p for p in parameters]
    closed = Closed(
        parameters,
        value.following_data(),
        prox.following_data(),
        f.strong_convexity,
        f.jacobian,
        name,
    )
    return Foreign(closed, Layout.from_shape(x.shape))


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


class Closed(Function, Checked):
    """A user's function of a packed array, as its fields' leaves and the code that reads them."""

    parameters: list[Array]
    value: Closure
    proximal: Closure
    strong_convexity: Numeric
    jacobian: str | None = static()
    name: str = static()

    may_be_infinite = ("parameters",)

    def __post_init__(self) -> None:
        pass

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.value(self.parameters, x), x.dtype)

    def prox(self, v: Array, step: Numeric) -> Array:
        step = jnp.broadcast_to(step, v.shape) if self.jacobian == "diagonal" else step
        return jnp.asarray(self.proximal((self.parameters, step), v), v.dtype)

    def __repr__(self) -> str:
        return f"{self.name}(…)"
