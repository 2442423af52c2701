"""Finding the entries of x on which f does not depend, such as an intercept."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import Numeric, cast, is_concrete
from jaxpd._core.layout import Layout
from jaxpd._core.loops import for_any_member
from jaxpd._core.node import holds_code, walk
from jaxpd.functions import Function, structured

MAX_TRACED = 16
"""The most free entries that are looked for among traced weights."""


def known_free(f: Function, layout: Layout, dtype: Any) -> np.ndarray:
    """The indices of those that are free whatever f's traced values are."""
    return _free_in(with_traced_as(f, np.nan, np.nan, dtype), layout, dtype)


def traced_free(f: Function, layout: Layout, dtype: Any) -> Numeric:
    """The same, and those that a traced vector of weights leaves free in every member of a batch.

    Spare places hold an index past the end. A traced scalar counts as a weight above zero.
    """
    known = known_free(f, layout, dtype)
    others = np.setdiff1d(_free_in(with_traced_as(f, 1, 0, dtype), layout, dtype), known)
    if not len(others):
        return known
    is_free = is_free_entry(jax.lax.stop_gradient(f), layout, np.dtype(dtype))
    is_free = ~for_any_member(~is_free) & (_not_differentiated(jax.tree.leaves(f)) > 0)
    size = len(known) + min(len(others), MAX_TRACED)
    found = jnp.flatnonzero(is_free.at[known].set(True), size=size, fill_value=layout.size)
    return found.astype(jnp.int32)


@jax.custom_jvp
def _not_differentiated(parameters: list[Array]) -> Array:
    """1, or 0 under differentiation: a weight of zero may be about to grow."""
    return jnp.float32(1)


@partial(_not_differentiated.defjvp, symbolic_zeros=True)
def _(_primals: Any, _tangents: Any) -> Any:
    return jnp.float32(0), SymbolicZero(jax.typeof(jnp.float32(0)))


def with_traced_as(f: Function, scalar: float, vector: float, dtype: Any) -> Function:
    """f with these stand-ins for its traced numbers."""

    def known(leaf: Any) -> Any:
        stand_in = vector if np.ndim(leaf) else scalar
        return leaf if is_concrete(leaf) else np.full(leaf.shape, stand_in, dtype)

    return jax.tree.map(known, f)


def _free_in(f: Function, layout: Layout, dtype: Any) -> np.ndarray:
    if not _may_leave_free(f):
        return np.zeros(0, np.int32)
    with jax.core.eval_context():
        return np.flatnonzero(is_free_entry(f, layout, np.dtype(dtype))).astype(np.int32)


def _may_leave_free(f: Function) -> bool:
    """Only a part with no numbers, or with a zero or an infinity among them, can."""
    if f.jacobian != "diagonal" or holds_code(f):
        return False
    return any(not jax.tree.leaves(node) for node in walk(f)) or any(
        np.any((v == 0) | np.isinf(v)) for v in map(np.asarray, jax.tree.leaves(f))
    )


@partial(jax.jit, static_argnums=(1, 2))
def is_free_entry(f: Function, layout: Layout, dtype: Any) -> Array:
    """For each entry, whether f is known not to depend on it."""
    zeros = layout.zeros(dtype)
    if (pieces := structured(cast(f, dtype), layout).pieces(zeros)) is None:
        return zeros > 0
    p = pieces.filled()
    flat = (zeros == p.left) & (zeros == p.right) & (zeros == p.curvature)
    return flat & jnp.isinf(p.lower) & jnp.isinf(p.upper)
