"""A function that is known by its prox alone, such as a denoiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree
from jaxpd._core.closure import Closure
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static, walk
from jaxpd.functions._structure import Structured


class FromProx(Structured):
    """A function known by `prox(v, step)` alone, such as a denoiser. It has no value.

    It is for `run`. `solve` refuses it, since it could not tell whether a point is optimal.

    Args:
        prox: From v, and a scalar step, to something of the shape of v. It may close over weights,
            or be a pytree of them: a Flax NNX or Equinox module, a bound Flax Linen module, or a
            `jax.tree_util.Partial`. Either way they get gradients. It is read when a problem is
            built.
    """

    _weights: list[Array | None]
    """The callable's leaves that are arrays, with `None` in the place of the others."""
    _rest: tuple[Any, ...] = static()
    _structure: Any = static()
    _layout: Layout | None = static()

    def __init__(self, prox: Callable[[PyTree, Array], PyTree]) -> None:
        if not callable(prox):
            raise TypeError(f"FromProx needs a callable of (v, step), not {prox!r:.60}.")
        if getattr(prox, "scope", None) is not None and hasattr(prox, "unbind"):
            # Linen refuses to run a bound module inside a loop.
            module, variables = prox.unbind()
            prox = jax.tree_util.Partial(type(module).apply, module, variables)
        leaves, structure = jax.tree.flatten(prox)
        weights = [leaf if _is_array(leaf) else None for leaf in leaves]
        rest = tuple(None if _is_array(leaf) else _Fixed.of(leaf) for leaf in leaves)
        assign(self, _weights=weights, _rest=rest, _structure=structure, _layout=None)

    def __call__(self, x: PyTree) -> Array:
        raise TypeError("FromProx has a prox but no value.")

    def value_on_domain(self, x: Array) -> Array:
        """Unknown. Its gradient is zero, so `Adaptive` takes its scale from the other terms."""
        return jnp.full((), jnp.nan, x.dtype)

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        pairs = zip(self._weights, self._rest, strict=True)
        prox = self._structure.unflatten([w if rest is None else rest.value for w, rest in pairs])
        image = prox(v, step)
        if Layout.of(image) != Layout.of(v):
            raise ValueError(
                f"The callable given to FromProx must keep the shape {Layout.of(v).shape} of its "
                f"argument, but gives {Layout.of(image).shape}."
            )
        return image

    def for_layout(self, layout: Layout) -> Structured:
        return self if self._layout is not None else self._replace(_layout=layout)

    def _with_code_read(self, dtype: Any) -> Structured:
        """After `for_layout`: the same, with all that the callable closes over among its leaves."""
        assert self._layout is not None
        shapes = self._layout.abstract(dtype), jax.ShapeDtypeStruct((), dtype)
        closure, _ = Closure.of(lambda _, given: self.prox(*given), (), shapes)
        read = FromProx(jax.tree_util.Partial(_call, closure.following_data()))
        return read.for_layout(self._layout)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        layout = self._layout or Layout.of(v)
        image = self.prox(layout.unpack(v), self._plain_step(step))
        return layout.pack(jax.tree.map(lambda leaf: jnp.asarray(leaf, v.dtype), image))

    def __repr__(self) -> str:
        return f"FromProx({sum(map(np.size, jax.tree.leaves(self))):,} weights)"


def _call(closure: Closure, v: PyTree, step: Numeric) -> PyTree:
    return closure((), (v, step))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


@dataclass(frozen=True, eq=False)
class _Fixed:
    """A leaf that is not an array, such as an activation function, with a key for `jax.jit`."""

    value: Any
    key: Any

    @classmethod
    def of(cls, value: Any) -> "_Fixed":
        try:
            hash(value)
        except TypeError:  # it may have changed since it was traced, so it equals no other
            return cls(value, object())
        return cls(value, (type(value), value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def check_has_values(functions: PyTree) -> None:
    """For a solve, whose stopping rule needs convex functions and their values."""
    if any(isinstance(node, FromProx) for node in walk(functions)):
        raise TypeError(
            "A FromProx has no value and need not be convex, so solve, path and sweep cannot tell "
            "when a point is optimal. Take a fixed number of steps with "
            "run(problem, PrimalDual(primal_step, dual_step), num_steps), or subclass Function."
        )
