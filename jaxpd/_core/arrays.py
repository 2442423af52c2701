"""Turning what users pass into arrays, and the few reductions that every layer needs."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

PyTree: TypeAlias = Any
Numeric: TypeAlias = Any
"""A number, or anything that NumPy or JAX can read as an array of numbers."""
LinearMap: TypeAlias = Callable[[Array], Array]
ALIGNMENT = 64
HUGE = 1e19
"""A bound of this size usually stands for infinity: it gives no magnitude and gets no barrier."""


def is_number_list(value: Any) -> bool:
    """Whether this is a nested list of scalars, which means one array and not a pytree."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(
        is_number_list(item)
        or isinstance(item, int | float | np.number | np.bool_)
        or (isinstance(value, list) and getattr(item, "shape", None) == ())
        for item in value
    )


def as_float(value: Numeric, name: str = "the value") -> Array:
    """A floating array. Integers, booleans and lists are weakly typed: they follow the data."""
    if isinstance(value, jax.Array):
        array = value
    elif any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = jnp.asarray(value)
    else:
        return _from_host(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, but must be real.")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else weakly_typed(array)


def _from_host(value: Any, name: str) -> Array:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them or drop their rows.")
    try:
        host = np.asarray(value)
        if value is None or host.dtype.kind in "cUSMm":
            raise TypeError
        # Always a copy: JAX reads it later, when the caller may have written to the original.
        is_native = host.dtype.kind == "f" and host.dtype.itemsize <= 8
        floats = _aligned_copy(host, host.dtype.newbyteorder("=") if is_native else np.dtype(float))
    except (TypeError, ValueError):
        is_table = hasattr(value, "columns")
        found = "text or dates; encode or drop those columns" if is_table else f"{value!r:.60}"
        raise TypeError(f"{name} must hold real numbers, not {found}.") from None
    # Constants stay concrete under jit, so that they can still be checked at once.
    with jax.ensure_compile_time_eval():
        if host.dtype.kind == "f" and not isinstance(value, list | tuple | float):
            return jax.device_put(floats, may_alias=True)
        return weakly_typed(jnp.asarray(floats)) if host.ndim else jnp.asarray(float(floats))


def _aligned_copy(host: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """In JAX's precision and at an address that it takes over on the CPU, so one copy does."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    room = np.empty(host.size * dtype.itemsize + ALIGNMENT, np.uint8)
    first = -room.ctypes.data % ALIGNMENT
    copy = room[first : first + host.size * dtype.itemsize].view(dtype).reshape(host.shape)
    with np.errstate(over="ignore"):  # an infinity is reported with the argument's name
        np.copyto(copy, host, casting="unsafe")
    return copy


@jax.jit
def weakly_typed(array: Array) -> Array:
    mesh, spec = (sharding := jax.typeof(array).sharding).mesh, sharding.spec
    if axes := set(mesh.explicit_axes):  # each device's share on its own
        specs: dict[str, Any] = {"in_specs": spec, "out_specs": spec, "check_vma": False}
        return jax.shard_map(weakly_typed, mesh=mesh, axis_names=axes, **specs)(array)
    # An array keeps its weak type when it is filled; JAX has no public cast to one.
    return jnp.full(array.shape, 0.0).at[...].set(array.astype(float))


def as_variable(value: PyTree, name: str = "x") -> PyTree:
    """An array or a pytree of arrays, all floating."""
    return jax.tree.map(lambda leaf: as_float(leaf, name), value, is_leaf=is_number_list)


def common_dtype(tree: PyTree) -> np.dtype:
    """The precision of the data: that of its float arrays, or failing those of its scalars."""
    floats = [t for t in map(jax.typeof, jax.tree.leaves(tree)) if _is_float(t.dtype)]
    typed = [t for t in floats if not t.weak_type]
    deciding = [t for t in typed if t.ndim] or typed
    if not deciding:
        return jnp.result_type(float)
    return np.dtype("float64" if any(t.dtype.itemsize == 8 for t in deciding) else "float32")


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """The tree with every floating leaf in `dtype`."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if _is_float(jax.typeof(leaf).dtype) else leaf, tree
    )


@functools.cache
def _is_float(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def like(parameter: Numeric, x: Array) -> Array:
    """A parameter in the dtype of `x`, ready to combine with it entry by entry."""
    array = jnp.asarray(parameter, x.dtype)
    return jnp.broadcast_to(array, x.shape) if array.ndim else array


def is_concrete(tree: PyTree) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def signature(tree: PyTree) -> tuple[Any, tuple[tuple[Any, ...], ...]]:
    """Its structure, and each leaf's shape, dtype and weakness."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))


def is_transformed() -> bool:
    """Whether this code runs under `jit`, `vmap`, `grad` or any other JAX transformation."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def matmul(a: Array, b: Array) -> Array:
    # GPUs and TPUs default to reduced precision, which stalls a solver.
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


def norm(x: Array, axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> Array:
    """The 2-norm, whose derivative at zero is zero."""
    return sqrt(jnp.sum(x * x, axis=axis, keepdims=keepdims))


def largest(x: Array) -> Array:
    """The largest magnitude; zero for an empty array."""
    return jnp.max(jnp.abs(x), initial=0)


def divide(numerator: Numeric, denominator: Array, otherwise: Numeric = 0) -> Array:
    """A quotient that is `otherwise` where the denominator is zero, with no NaN in derivatives."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def clip(x: Array, lower: Numeric, upper: Numeric) -> Array:
    """`jnp.clip`, but at a tie the whole derivative goes to the bound."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def with_value(x: Array, value: Array) -> Array:
    """`value` with the derivatives of x, for mending a result's rounding."""
    return jax.lax.stop_gradient(value) + (x - jax.lax.stop_gradient(x))


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def as_count(value: Any, name: str) -> int:
    """A whole number that is known at trace time and not negative."""
    try:
        is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if is_whole else operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be a Python integer (static under jax.jit), not {value!r:.60}."
        ) from None
    if count < 0:
        raise ValueError(f"{name} must not be negative, but is {count}.")
    return count
