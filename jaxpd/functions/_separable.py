"""A sum of functions, each of its own part of a pytree variable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_variable, like
from jaxpd._core.layout import Layout, concatenate, split
from jaxpd._core.node import static
from jaxpd.functions._function import Function
from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Diagonal


def _is_function(value: Any) -> bool:
    return isinstance(value, Function)


class Separable(Function):
    """Σ fᵢ(xᵢ), for a pytree of functions and a variable of the same structure."""

    functions: PyTree

    def __post_init__(self) -> None:
        if not self._parts or not all(map(_is_function, self._parts)):
            raise TypeError(f"Separable takes a pytree of functions, not {self.functions!r:.80}.")

    @property
    def _parts(self) -> list[Function]:
        return jax.tree.leaves(self.functions, is_leaf=_is_function)

    def __call__(self, x: PyTree) -> Array:
        return jnp.asarray(
            sum(f(part) for f, part in zip(self._parts, self._split(x), strict=True))
        )

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        parts = zip(self._parts, self._split(v), strict=True)
        return self._structure.unflatten([f.prox(part, step) for f, part in parts])

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.functions, is_leaf=_is_function)

    def _split(self, x: PyTree) -> list[PyTree]:
        try:
            return [as_variable(part) for part in self._structure.flatten_up_to(x)]
        except ValueError:
            raise ValueError(
                f"The argument has the structure {jax.tree.structure(x)} but Separable has "
                f"{self._structure}."
            ) from None

    @property
    def jacobian(self) -> str | None:
        kinds = {part.jacobian for part in self._parts}
        return None if None in kinds else "diagonal" if kinds == {"diagonal"} else "blocks"

    @property
    def strong_convexity(self) -> Numeric:
        return jnp.min(jnp.array([part.strong_convexity for part in self._parts]))

    def _packed(self, layout: Layout) -> Function:
        try:
            layouts = layout.split(self._structure)
        except (ValueError, TypeError):
            raise ValueError(f"Separable has the structure {self._structure}") from None
        parts = [part._packed(inner) for part, inner in zip(self._parts, layouts, strict=True)]
        if layout.is_array:
            return parts[0]
        return Concatenated(parts, tuple(inner.packed_shape for inner in layouts))


class Concatenated(Separable):
    """`Separable` on one vector, whose consecutive pieces have the given shapes."""

    shapes: tuple[tuple[int, ...], ...] = static()

    def _each(self, method: Callable[..., Any], *arrays: Array) -> list[Any]:
        pieces = [split(a, self.shapes) if a.ndim else [a] * len(self.shapes) for a in arrays]
        return [method(*arguments) for arguments in zip(self._parts, *pieces, strict=True)]

    def _joined(self, name: str, *arrays: Array) -> Array:
        return concatenate(self._each(lambda f, *pieces: getattr(f, name)(*pieces), *arrays))

    def _summed_and_joined(self, name: str, x: Array) -> tuple[Array, Array]:
        values, pieces = zip(*self._each(lambda f, part: getattr(f, name)(part), x), strict=True)
        return jnp.asarray(sum(values)), concatenate(list(pieces))

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda f, part: f(part), x)))

    def prox(self, v: Array, step: Numeric) -> Array:
        return self._prox_tied(v, like(step, v))

    def _packed(self, layout: Layout) -> Function:
        return self

    def _prepared(self, x: Array) -> Function:
        return Concatenated(self._each(lambda f, part: f._prepared(part), x), self.shapes)

    @property
    def _finite(self) -> bool:
        return all(part._finite for part in self._parts)

    @property
    def _bounded_below(self) -> bool:
        return all(part._bounded_below for part in self._parts)

    @property
    def _smooth(self) -> bool:
        return all(part._smooth for part in self._parts)

    def _hessian(self, x: Array) -> Operator | None:
        quadratic = None not in self._each(lambda f, part: f._hessian(part), x)
        return Diagonal(self._curvature(x)) if quadratic and self._entrywise else None

    def _value_on_domain(self, x: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda f, part: f._value_on_domain(part), x)))

    def _tie(self, weights: Array) -> Array:
        return self._joined("_tie", weights)

    def _prox_tied(self, v: Array, step: Array) -> Array:
        return self._joined("_prox_tied", v, step)

    def _prox_near(self, x: Array, slope: Array, nudge: Array, step: Array) -> Array:
        return self._joined("_prox_near", x, slope, nudge, step)

    def _landmark(self, x: Array) -> Array:
        return self._joined("_landmark", x)

    def _curvature(self, x: Array) -> Array:
        return self._joined("_curvature", x)

    def _domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._summed_and_joined("_domain_support", v)

    def _recession(self, d: Array) -> tuple[Array, Array]:
        return self._summed_and_joined("_recession", d)

    def _face(self, x: Array, slope: Array, slack: Array) -> Function | None:
        faces = self._each(lambda f, *pieces: f._face(*pieces), x, slope, slack)
        return None if None in faces else Concatenated(faces, self.shapes)

    def _conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._joined("_conjugate_prox", v, step)

    def _conjugate_value(self, y: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda f, part: f._conjugate_value(part), y)))
