"""A sum of functions, each of its own part of a pytree variable."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, like
from jaxpd._core.layout import Layout, concatenate, split
from jaxpd._core.node import static
from jaxpd._core.pairs import as_numeric_variable
from jaxpd.functions._conic_form import ConicForm
from jaxpd.functions._function import Function
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.functions._structure import SMALL_BLOCK, Structured, Traits, structured
from jaxpd.operators import Diagonal, Operator, block_diagonal


def _is_function(value: Any) -> bool:
    return isinstance(value, Function)


class Separable(Structured):
    """Σ fᵢ(xᵢ), for a pytree of functions and a variable of the same structure."""

    functions: PyTree

    def __post_init__(self) -> None:
        if not self._parts or not all(map(_is_function, self._parts)):
            raise TypeError(f"Separable takes a pytree of functions, not {self.functions!r:.80}.")

    @property
    def _parts(self) -> list[Structured]:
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
            return [as_numeric_variable(part) for part in self._structure.flatten_up_to(x)]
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

    def for_layout(self, layout: Layout) -> Structured:
        try:
            layouts = layout.split(self._structure)
        except (ValueError, TypeError):
            cure = "an operators.hstack or vstack of that structure feeds its parts"
            raise ValueError(f"Separable has the structure {self._structure} ({cure})") from None
        parts = [structured(part, inner) for part, inner in zip(self._parts, layouts, strict=True)]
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
        return self.prox_in_metric(v, like(step, v))

    def for_layout(self, layout: Layout) -> Structured:
        return self

    def precomputed(self, x: Array) -> Structured:
        return Concatenated(self._each(lambda f, part: f.precomputed(part), x), self.shapes)

    @property
    def traits(self) -> Traits:
        return Traits(*map(all, zip(*(part.traits for part in self._parts), strict=True)))

    def pieces(self, x: Array) -> Pieces | None:
        parts = self._each(lambda f, part: f.pieces(part), x)
        return None if any(part is None for part in parts) else self._joined_pieces(parts, x)

    def expansion(self, x: Array) -> Expansion | None:
        parts = self._each(lambda f, part: f.expansion(part), x)
        if any(part is None for part in parts):
            return None
        pieces, floors = zip(*parts, strict=True)
        if all(floor is None for floor in floors):
            return Expansion(self._joined_pieces(pieces, x))
        floors = tuple(-jnp.inf if floor is None else floor for floor in floors)
        return Expansion(self._joined_pieces(pieces, x), self._laid_out(floors, x))

    def conic_form(self, x: Array) -> ConicForm | None:
        parts = self._each(lambda f, part: f.conic_form(part), x)
        if any(part is None for part in parts):
            return None
        pieces, groups, apexes = zip(*parts, strict=True)
        offsets = np.cumsum([0, *map(math.prod, self.shapes[:-1])])
        cones = tuple(own.moved(at) for row, at in zip(groups, offsets, strict=True) for own in row)
        return ConicForm(self._joined_pieces(pieces, x), cones, self._laid_out(apexes, x))

    def _joined_pieces(self, parts: Sequence[Pieces], x: Array) -> Pieces:
        fields = zip(
            zip(*parts, strict=True), zip(*map(Pieces.filled, parts), strict=True), strict=True
        )
        return Pieces(
            *(
                None if all(value is None for value in given) else self._laid_out(filled, x)
                for given, filled in fields
            )
        )

    def _laid_out(self, values: tuple[Numeric, ...], x: Array) -> Array:
        pairs = zip(values, self.shapes, strict=True)
        return concatenate([jnp.broadcast_to(jnp.asarray(v, x.dtype), shape) for v, shape in pairs])

    def constant_hessian(self, x: Array) -> Operator | None:
        parts = self._each(lambda f, part: f.constant_hessian(part), x)
        if any(part is None for part in parts):
            return None
        return Diagonal(self.hessian_diagonal(x)) if self.entrywise else block_diagonal(parts)

    def value_on_domain(self, x: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda f, part: f.value_on_domain(part), x)))

    def value_terms(self, x: Array) -> Array:
        return self._joined("value_terms", x)

    def summands(self, x: Array) -> list[tuple[Structured, tuple[int, ...]]]:
        return [term for own in self._each(lambda f, part: f.summands(part), x) for term in own]

    def block_labels(self, x: Array) -> np.ndarray:
        parts = self._each(lambda f, part: f.block_labels(part).ravel(), x)
        offsets = np.cumsum([0] + [labels.size for labels in parts[:-1]])
        return np.concatenate([labels + at for labels, at in zip(parts, offsets, strict=True)])

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        def of_part(f: Structured, v: Array, *rest: Array) -> Array | None:
            is_small = np.bincount(f.block_labels(v).ravel()).max(initial=0) <= SMALL_BLOCK
            return jnp.zeros_like(v) if is_small else f.prox_diagonal(v, *rest)

        parts = self._each(of_part, v, image, step)
        return None if any(part is None for part in parts) else concatenate(parts)

    def shared_steps(self, weights: Array) -> Array:
        return self._joined("shared_steps", weights)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._joined("prox_in_metric", v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        return self._joined("prox_increment", x, subgradient, shift, step)

    def smoothed(self, mu: Array) -> Structured:
        return Concatenated([part.smoothed(mu) for part in self._parts], self.shapes)

    def typical_point(self, x: Array) -> Array:
        return self._joined("typical_point", x)

    def hessian_diagonal(self, x: Array) -> Array:
        return self._joined("hessian_diagonal", x)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self._summed_and_joined("domain_support", v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self._summed_and_joined("recession", d)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured | None:
        faces = self._each(lambda f, *pieces: f.optimal_face(*pieces), x, subgradient, slack)
        return None if None in faces else Concatenated(faces, self.shapes)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._joined("conjugate_prox", v, step)

    def conjugate_value(self, y: Array) -> Array:
        return jnp.asarray(sum(self._each(lambda f, part: f.conjugate_value(part), y)))
