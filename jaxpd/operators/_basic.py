"""The zero, identity, diagonal and dense operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, eps, largest, like, matmul
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, static
from jaxpd._core.pairs import as_numeric
from jaxpd._core.platform import on_cpu
from jaxpd._core.sharding import automatic_axes, may_be_spread
from jaxpd.operators._base import Operator
from jaxpd.operators._norms import MARGIN, exact_norm
from jaxpd.operators._pattern import Sparsity
from jaxpd.operators._spectrum import Spectrum
from jaxpd.operators._structure import Traits

CACHED_ENTRIES = 2**17
"""A CPU squares a large matrix in blocks of this size: writing it out takes ten times longer."""


class Zero(Operator):
    """x ↦ 0, for a block of a stack that couples nothing. `Zero(m, n)` is the m × n zero matrix.

    Args:
        output_shape: A length, a tuple, or a pytree of tuples.
        input_shape: Likewise.
    """

    _outputs: Layout = static()
    _inputs: Layout = static()

    def __init__(self, output_shape: PyTree, input_shape: PyTree) -> None:
        assign(
            self, _outputs=Layout.from_shape(output_shape), _inputs=Layout.from_shape(input_shape)
        )

    @property
    def source(self) -> Layout:
        return self._inputs

    @property
    def target(self) -> Layout:
        return self._outputs

    def apply(self, x: Array) -> Array:
        return self._outputs.zeros(x.dtype)

    def apply_adjoint(self, u: Array) -> Array:
        return self._inputs.zeros(u.dtype)

    squared_apply = apply
    squared_adjoint = apply_adjoint

    @property
    def norm_bound(self) -> Array:
        return jnp.asarray(0.0)

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, zero=True)

    def diagonal(self) -> Array | None:
        return jnp.asarray(0.0) if self._inputs == self._outputs else None

    def gram_diagonal(self) -> Array:
        return jnp.asarray(0.0)

    def _adjoint_gram_spectrum(self) -> Spectrum:
        return Spectrum(jnp.asarray(0.0))

    def to_dense(self, dtype: Any) -> Array:
        return jnp.zeros((self._outputs.size, self._inputs.size), dtype)

    def sparsity(self) -> Sparsity:
        return Sparsity(np.arange(0), np.arange(0))

    def stored_values(self, recipe: PyTree, dtype: Any) -> Array:
        return jnp.zeros(0, dtype)

    def __repr__(self) -> str:
        return f"Zero({self.output_shape}, {self.input_shape})"


class _Entrywise(Operator):
    """x ↦ d * x."""

    def diagonal(self) -> Array:
        raise NotImplementedError

    @property
    def target(self) -> Layout:
        return self.source

    def apply(self, x: Array) -> Array:
        return like(self.diagonal(), x) * x

    def apply_adjoint(self, u: Array) -> Array:
        return self.apply(u)

    @property
    def norm_bound(self) -> Array:
        return largest(self.diagonal())

    @property
    def T(self) -> Operator:
        return super().T if self.is_complex else self

    def to_dense(self, dtype: Any) -> Array:
        return jnp.diag(self.apply(self.source.zeros(dtype) + 1).ravel())

    def squared_apply(self, x: Array) -> Array:
        return like(self.diagonal(), x) ** 2 * x

    def squared_adjoint(self, u: Array) -> Array:
        return self.squared_apply(u)


class Identity(_Entrywise):
    """x ↦ x, for x of the given shape: a length, a tuple, or a pytree of tuples."""

    _layout: Layout = static()

    def __init__(self, shape: PyTree) -> None:
        assign(self, _layout=Layout.from_shape(shape))

    @property
    def source(self) -> Layout:
        return self._layout

    @property
    def traits(self) -> Traits:
        return Traits(self._entries, uniform=True)

    def diagonal(self) -> Array:
        return jnp.asarray(1.0)

    def __repr__(self) -> str:
        return f"Identity({self.input_shape})"


class Diagonal(_Entrywise):
    """x ↦ d * x, for x of the shape of `d`."""

    d: Numeric

    def __post_init__(self) -> None:
        assign(self, d=as_numeric(self.d, "d"))

    @property
    def source(self) -> Layout:
        return Layout.of(self.d)

    def diagonal(self) -> Array:
        return self.d


class Dense(Operator):
    """x ↦ M x, for a matrix `M`.

    Its `norm_bound` is the norm itself, rounded up, if the shorter side k is at most 64, or if it
    is at most 1,024 and k times the number of entries is at most 2·10⁹. Otherwise it is 2% above
    a Lanczos estimate.
    """

    M: Numeric

    def __post_init__(self) -> None:
        if hasattr(self.M, "todense"):
            raise TypeError("M is sparse; use Sparse(M).")
        assign(self, M=as_numeric(self.M, "M"))
        if self.M.ndim != 2:
            raise ValueError(f"M must be a matrix, but has shape {self.M.shape}.")

    @property
    def source(self) -> Layout:
        return Layout.from_shape(self.M.shape[1])

    @property
    def target(self) -> Layout:
        return Layout.from_shape(self.M.shape[0])

    def apply(self, x: Array) -> Array:
        return matmul(self.to_dense(x.dtype), x)

    def apply_adjoint(self, u: Array) -> Array:
        # On the CPU this is several times faster than M.T @ u.
        return matmul(u, self.to_dense(u.dtype))

    @property
    def norm_bound(self) -> Array:
        short = min(self.M.shape)
        if short <= 64 or (short <= 1024 and short * self.M.size <= 2e9):
            return _norm_rounded_up(self)
        return super().norm_bound

    @property
    def traits(self) -> Traits:
        return Traits(0, dense=True)

    def to_dense(self, dtype: Any) -> Array:
        return jnp.asarray(self.M, dtype)

    def squared_apply(self, x: Array) -> Array:
        M = self.to_dense(x.dtype)
        if not self._outgrows_cache or may_be_spread(M):
            return matmul(M**2, x)
        whole = len(M) // (height := self._block_height) * height

        def block(i: Array) -> Array:
            return matmul(jax.lax.dynamic_slice_in_dim(M, i * height, height) ** 2, x)

        blocks = jax.lax.map(block, jnp.arange(whole // height, dtype=jnp.int32))
        return jnp.concatenate([blocks.ravel(), matmul(M[whole:] ** 2, x)])

    def squared_adjoint(self, u: Array) -> Array:
        M = self.to_dense(u.dtype)
        if not self._outgrows_cache or may_be_spread(M):
            return matmul(u, M**2)
        whole = len(M) // (height := self._block_height) * height

        def add_block(i: Array, total: Array) -> Array:
            weights, rows = (jax.lax.dynamic_slice_in_dim(a, i * height, height) for a in (u, M))
            return total + matmul(weights, rows**2)

        return jax.lax.fori_loop(0, whole // height, add_block, matmul(u[whole:], M[whole:] ** 2))

    @property
    def _block_height(self) -> int:
        return min(max(CACHED_ENTRIES // self.M.shape[1], 8), len(self.M))

    @property
    def _outgrows_cache(self) -> bool:
        return on_cpu() and self.M.size > 8 * CACHED_ENTRIES


@jax.jit
@automatic_axes
def _norm_rounded_up(dense: Dense) -> Array:
    value = exact_norm(*dense._from_narrow_side())
    # A sum of n like terms, taken in order, is off by about n/8 roundings.
    return value * min(1 + (16 + sum(dense.M.shape) / 8) * eps(value), MARGIN)
