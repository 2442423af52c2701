"""A user's scalar function of a packed array, as a pytree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.closure import Closure
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node


class Traced(Node):
    """It is read once for each precision that it accepts."""

    closures: dict[str, Closure]

    @classmethod
    def of(cls, function: Callable[[PyTree], Array], layout: Layout) -> "Traced":
        closures, refusal = {}, None
        for name in dict.fromkeys([jnp.result_type(float).name, "float32"]):
            x = jax.ShapeDtypeStruct(layout.packed_shape, name)
            try:
                closures[name], value = Closure.of(
                    lambda _, x: jnp.asarray(function(layout.unpack(x))), (), x
                )
            except TypeError as error:  # `jax.lax` refuses to mix precisions
                refusal = refusal or error
                continue
            if value.shape:
                raise ValueError(f"the callable of Smooth gives shape {value.shape}, not a scalar")
        if not closures:
            raise ValueError(f"the callable of Smooth fails on that: {refusal}") from refusal
        return cls({name: closure.following_data() for name, closure in closures.items()})

    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x, None if hasattr(x, "dtype") else float)
        closure = self.closures.get(x.dtype.name) or next(iter(self.closures.values()))
        return closure((), x).astype(x.dtype)

    def __repr__(self) -> str:
        return "…"
