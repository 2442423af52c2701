"""Complex arrays as real ones, with the real and imaginary parts along a new axis 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, is_number_list, weakly_typed
from jaxpd._core.layout import Layout


def is_complex(tree: PyTree) -> bool:
    """Whether any leaf is."""
    return any(
        isinstance(leaf, complex) or getattr(getattr(leaf, "dtype", None), "kind", None) == "c"
        for leaf in jax.tree.leaves(tree)
    )


def as_numeric(value: Numeric, name: str = "the value") -> Array:
    """`as_float`, but complex numbers stay complex."""
    if not is_complex(value):
        return as_float(value, name)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    host = np.asanyarray(value)
    with jax.ensure_compile_time_eval():
        parts = as_float(host.real, name), as_float(host.imag, name)
        follows_data = isinstance(value, list | tuple) or type(value) is complex
        return jax.lax.complex(*(map(weakly_typed, parts) if follows_data else parts))


def as_numeric_variable(value: PyTree, name: str = "x") -> PyTree:
    """`as_variable`, but complex numbers stay complex."""
    return jax.tree.map(lambda leaf: as_numeric(leaf, name), value, is_leaf=is_numeric_list)


def is_numeric_list(value: Any) -> bool:
    """`is_number_list`, with complex numbers too."""

    def real(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(real, item))
        return item.real if isinstance(item, complex) else item

    return is_number_list(value) or is_number_list(real(value))


def parts_of(z: Array) -> tuple[Array, Array]:
    """The real and imaginary parts. They are weakly typed if z is."""
    real, imag = jnp.real(z), jnp.imag(z)
    return (weakly_typed(real), weakly_typed(imag)) if jax.typeof(z).weak_type else (real, imag)


def paired(layout: Layout) -> Layout:
    """The layout of `to_pairs` of a variable."""
    return Layout(layout.structure, tuple((2, *shape) for shape in layout.shapes))


def to_pairs(variable: PyTree) -> PyTree:
    def pair(z: Array) -> Array:
        parts = jnp.stack([jnp.real(z), jnp.imag(z)])
        return weakly_typed(parts) if jax.typeof(z).weak_type else parts

    return jax.tree.map(pair, variable)


def from_pairs(pairs: PyTree, batch_axes: int = 0) -> PyTree:
    """The inverse of `to_pairs`, also for a batch of variables along the first axes."""
    return jax.tree.map(lambda leaf: jax.lax.complex(*jnp.unstack(leaf, axis=batch_axes)), pairs)


def to_rows(x: Array, layout: Layout) -> Array:
    """From a packed variable of `paired(layout)` to its two parts, each packed by `layout`."""
    return jax.vmap(layout.pack)(paired(layout).unpack(x))


def from_rows(rows: Array, layout: Layout) -> Array:
    """The inverse of `to_rows`."""
    return paired(layout).pack(jax.vmap(layout.unpack)(rows))


def spread_over_pairs(value: Numeric, layout: Layout) -> Array:
    """A point, or what broadcasts to a packed one, as a packed variable of `paired(layout)`."""
    point = jnp.broadcast_to(value, layout.packed_shape)
    pairs = from_rows(to_pairs(point), layout)
    return weakly_typed(pairs) if jax.typeof(value).weak_type or not jnp.ndim(value) else pairs
