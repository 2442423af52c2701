"""Making the traced values that a user's code closes over into leaves of the problem.

A derivative's rule sees only its arguments, and a cache would keep a closure's values for good.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, common_dtype, is_concrete
from jaxpd._core.node import holds_code, static
from jaxpd._core.program import Code
from jaxpd._core.sharding import evaluate
from jaxpd._problem import Problem
from jaxpd.functions import Foreign, Function, structured


def hoist_closures(problem: Problem) -> Problem:
    """The same problem, with no traced value but among its leaves."""
    for name, A in ("f", problem.A), ("g", problem.B):
        function = getattr(problem, name)
        if A is not None and holds_code(function):
            dtype = common_dtype(problem)
            hoisted = jax.tree.map(
                lambda node, dtype=dtype: _hoisted(node, dtype) if _is_foreign(node) else node,
                structured(function, A.source),
                is_leaf=_is_foreign,
            )
            problem = problem._replace(**{name: hoisted})
    return problem


def _is_foreign(node: Any) -> bool:
    return isinstance(node, Foreign)


def _hoisted(f: Foreign, dtype: Any) -> Foreign:
    x = jax.ShapeDtypeStruct(f.layout.packed_shape, dtype)
    step = x if f.entrywise else jax.ShapeDtypeStruct((), dtype)
    value = jax.make_jaxpr(lambda x: f(x))(x)
    prox = jax.make_jaxpr(lambda v, step: f.prox(v, step))(x, step)
    constants, own = (list(value.consts), list(prox.consts)), set(map(id, jax.tree.leaves(f)))
    if is_concrete([c for c in jax.tree.leaves(constants) if id(c) not in own]):
        return f
    closed = _Closed(constants, f.strong_convexity, f.jacobian, (Code.of(value), Code.of(prox)))
    return Foreign(closed, type(f.layout).from_shape(x.shape))


class _Closed(Function):
    """A function of a packed array, as the programs of its value and its prox."""

    constants: tuple[list[Array], list[Array]]
    strong_convexity: Numeric
    jacobian: str | None = static()
    code: tuple[Code, Code] = static()

    def __post_init__(self) -> None:
        pass

    def _run(self, which: int, *arguments: Array) -> Array:
        jaxpr = self.code[which].jaxpr
        pairs = zip(
            [*self.constants[which], *arguments], [*jaxpr.constvars, *jaxpr.invars], strict=True
        )
        typed = [
            jnp.broadcast_to(jnp.asarray(value, v.aval.dtype), v.aval.shape)
            if jnp.issubdtype(v.aval.dtype, jnp.floating)
            else value
            for value, v in pairs
        ]
        return evaluate(jaxpr, typed)[0]

    def __call__(self, x: PyTree) -> Array:
        return self._run(0, x)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        return self._run(1, v, step)
