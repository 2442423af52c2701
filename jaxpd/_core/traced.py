"""A user's callable as a pytree: its code is structure, and what it closes over are leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node, static
from jaxpd._core.program import Code, follow_data


class Traced(Node):
    """A scalar function of a packed array, traced once for each precision that it accepts."""

    constants: dict[str, list[Array]]
    code: tuple[tuple[str, Code], ...] = static()

    @classmethod
    def of(cls, function: Callable[[PyTree], Array], layout: Layout) -> "Traced":
        constants, code, refusal = {}, [], None
        for name in dict.fromkeys([jnp.result_type(float).name, "float32"]):
            try:
                closed = _trace(function, layout, name)
            except TypeError as error:  # `jax.lax` refuses to mix precisions
                refusal = refusal or error
                continue
            if [output.shape for output in closed.out_avals] != [()]:
                raise ValueError(f"the callable of Smooth gives {closed.out_avals}, not a scalar")
            constants[name] = [follow_data(constant) for constant in closed.consts]
            code.append((name, Code.of(closed)))
        if not code:
            raise ValueError(f"the callable of Smooth fails on that: {refusal}") from refusal
        return cls(constants, tuple(code))

    def __call__(self, x: Array) -> Array:
        name, code = next((item for item in self.code if item[0] == x.dtype.name), self.code[0])
        constants = [
            constant.astype(variable.aval.dtype)
            if jnp.issubdtype(constant.dtype, jnp.floating)
            else constant
            for constant, variable in zip(self.constants[name], code.jaxpr.constvars, strict=True)
        ]
        return jax.core.eval_jaxpr(code.jaxpr, constants, x.astype(name))[0].astype(x.dtype)


def _trace(function: Callable[[PyTree], Array], layout: Layout, dtype: str) -> Any:
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        packed = jax.make_jaxpr(lambda x: jnp.asarray(function(layout.unpack(x))))
        return packed(jax.ShapeDtypeStruct(layout.packed_shape, dtype))
