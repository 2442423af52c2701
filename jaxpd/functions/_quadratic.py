"""A convex quadratic with a full matrix or an operator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    common_dtype,
    divide,
    dot,
    eps,
    is_concrete,
    like,
    matmul,
    sqrt,
)
from jaxpd._core.cholesky import inverse
from jaxpd._core.layout import Layout
from jaxpd._core.loops import when
from jaxpd._core.node import assign, build
from jaxpd._core.sharding import automatic_axes
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._definiteness import (
    LARGEST_DECOMPOSED,
    corrected,
    known_correction,
    margins,
    refusal,
    warn_if_triangular,
)
from jaxpd.functions._faces import everything, pinned
from jaxpd.functions._fields import is_on_host
from jaxpd.functions._flats import Flat
from jaxpd.functions._resolvent import (
    by_cholesky,
    by_conjugate_gradients,
    equilibrated_eigh,
    range_projector,
    solve_shifted,
)
from jaxpd.functions._structure import Structured, Traits
from jaxpd.operators import (
    Dense,
    Operator,
    Sparse,
    Symmetrised,
    as_operator,
    ritz_pairs,
    symmetric_part,
)

_LARGEST_FACTORISED = 500
"""With more variables than this, the prox uses conjugate gradients."""
_LANCZOS_STEPS = 60
"""Enough to find an eigenvalue that is clearly negative."""


class Quadratic(ArrayFunction):
    """½ xᵀPx + qᵀx, for a matrix or operator P whose symmetric part is positive semidefinite.

    A matrix that is indefinite only by the rounding of its entries, to about four digits, is
    replaced by the nearest semidefinite one. A triangular P gives a warning.

    Above 500 variables the prox uses conjugate gradients. Above 2,000, P is used only through
    products, and the check of its definiteness finds only clearly negative eigenvalues.
    """

    P: Any
    q: Numeric = 0.0
    _passed: Any = dataclasses.field(default=None, init=False)
    """The fingerprint of a sparse P that passed its check, which costs more than a solve."""

    _per_entry = ("q",)
    traits = Traits(finite=True, smooth=True)

    def __post_init__(self) -> None:
        given = self.P
        assign(self, P=as_operator(given, "P"))
        if self.P.is_complex:
            raise TypeError("The P of Quadratic must be real; write ½‖Mx‖² with SquaredL2 and M.")
        if self.P.source != self.P.target:
            raise ValueError(
                f"P must be square, but maps {self.P.input_shape} to {self.P.output_shape}."
            )
        super().__post_init__()
        try:
            self.for_layout(self.P.source)
        except ValueError as misfit:
            raise ValueError(f"P takes shape {self.P.input_shape} but {misfit}.") from None
        assign(self, P=self._semidefinite(given))
        if isinstance(self.P, Sparse):
            leaves = jax.tree.leaves(self.P)
            known = _fingerprint(list(map(np.asarray, leaves))) if is_concrete(leaves) else 0
            assign(self, _passed=np.asarray(known, np.uint32))

    def _check(self) -> None:
        """Left to `_semidefinite`, which may mend P."""

    def _semidefinite(self, given: Any) -> Operator:
        """P, less the negative curvature that is only rounding. Raises ValueError for more."""
        P, dtype = self.P, common_dtype(self.P)
        if not is_concrete(P):
            is_small = isinstance(P, Dense) and self._is_within(LARGEST_DECOMPOSED)
            return P._replace(M=corrected(P.M)) if is_small else P
        with jax.ensure_compile_time_eval():
            if (matrix := _on_host(given, P, dtype)) is not None:
                warn_if_triangular(matrix)
                if (correction := known_correction(matrix)) is not None:
                    return _with_entries(matrix, *correction) if correction[0].size else P
            if not _is_indefinite(self._replace(q=0.0)):
                return P
            x = P.source.zeros(dtype)
            if self._is_within(LARGEST_DECOMPOSED) and P.source == Layout.from_shape(x.size):
                return Quadratic(self._symmetric_matrix(x)).P
            values, _ = ritz_pairs(self.constant_hessian(x).apply, _probe(x, 0), _LANCZOS_STEPS)
            raise refusal(float(values[0]), float(values[-1]))

    def broken_rules(self) -> dict[str, Any]:
        rule, own = "P must be positive semidefinite", jax.lax.stop_gradient(self._replace(q=0.0))
        if self._passed is None:
            return {rule: _is_indefinite(own)}
        changed = _fingerprint(jax.tree.leaves(own.P)) != self._passed
        return {rule: when(changed, lambda _: _is_indefinite(own), changed)}

    def for_layout(self, layout: Layout) -> Structured:
        if layout != self.P.source:
            raise ValueError(f"the P of Quadratic takes shape {self.P.input_shape}")
        return super().for_layout(layout)

    def _is_within(self, size: int) -> bool:
        return self.P.can_be_dense and self.P.source.size <= size

    def _symmetric_matrix(self, x: Array) -> Array:
        return symmetric_part(self.P.to_dense(x.dtype))

    def constant_hessian(self, x: Array) -> Operator:
        if self.P.diagonal() is not None:
            return self.P
        if self.P.traits.dense and self.P.source == Layout.from_shape(x.size):
            return build(Dense, M=self._symmetric_matrix(x))
        return Symmetrised(self.P)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.value_terms(x))

    def gradient_on_domain(self, x: Array) -> Array:
        return Symmetrised(self.P).apply(x) + like(self.q, x)

    def value_terms(self, x: Array) -> Array:
        return (self.P.apply(x) / 2 + like(self.q, x)) * x

    def _solve(self, step: Array, rhs: Array) -> Array:
        """(I + step·P)⁻¹ rhs."""
        if (diagonal := self.P.diagonal()) is not None:
            return rhs / (1 + step * like(diagonal, rhs))
        hessian = self.constant_hessian(rhs).apply
        if self._is_within(_LARGEST_FACTORISED):
            return solve_shifted(hessian, step, rhs, by_cholesky(self._symmetric_matrix(rhs)))
        iterative = by_conjugate_gradients(hessian, jnp.abs(self.hessian_diagonal(rhs)))
        return solve_shifted(hessian, step, rhs, iterative)

    def shared_steps(self, weights: Array) -> Array:
        return weights

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._solve(step, v - step * like(self.q, v))

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        gradient = self.constant_hessian(x).apply(x) + like(self.q, x)
        return self._solve(step, shift + step * (subgradient - gradient))

    def hessian_diagonal(self, x: Array) -> Array:
        if (diagonal := self.P.diagonal()) is not None:
            return jnp.zeros_like(x) + like(diagonal, x)
        if (diagonal := self.P.main_diagonal(x.dtype)) is not None:
            return diagonal.reshape(x.shape)
        if self.P.traits.dense or self._is_within(LARGEST_DECOMPOSED):
            return jnp.diag(self.P.to_dense(x.dtype)).reshape(x.shape)
        return sqrt(Symmetrised(self.P).squared_apply(jnp.ones_like(x)))

    def typical_point(self, x: Array) -> Array:
        return divide(-like(self.q, x), self.hessian_diagonal(x))

    def recession(self, d: Array) -> tuple[Array, Array]:
        hessian = self.constant_hessian(d).apply

        def along_zero_rows() -> Array:
            if self._is_within(LARGEST_DECOMPOSED):
                return jnp.where(self.hessian_diagonal(d) == 0, d, 0)
            images = [hessian(_probe(d, seed)) for seed in range(2)]
            return jnp.where((images[0] == 0) & (images[1] == 0), d, 0)

        def along_null_space(_: Array) -> Array:
            scales, values, vectors = equilibrated_eigh(self._symmetric_matrix(d))
            coordinates = jnp.where(values == 0, matmul(scales * d.ravel(), vectors), 0)
            return (matmul(vectors, coordinates) / scales).reshape(d.shape)

        if self._is_within(LARGEST_DECOMPOSED) and self.P.diagonal() is None:
            # The decomposition is dear, so it waits for a direction that is nearly flat.
            is_flat = dot(d, hessian(d)) < 1e-4 * dot(d, self.hessian_diagonal(d) * d)
            e = when(is_flat, along_null_space, along_zero_rows())
        else:
            e = along_zero_rows()
        return dot(like(self.q, d), e), e

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured | None:
        if self.P.diagonal() is not None:
            return pinned(everything(), x, self.hessian_diagonal(x) != 0)
        if not self._is_within(LARGEST_DECOMPOSED):
            return None
        projector = range_projector(self._symmetric_matrix(x))
        return Flat(projector, projector, matmul(projector, x.ravel()).reshape(x.shape))


def _on_host(given: Any, P: Operator, dtype: Any) -> Any:
    """P as a NumPy or SciPy matrix, if it came as a finite matrix that is cheap to read."""
    if hasattr(given, "tocsr"):
        import scipy.sparse

        matrix = scipy.sparse.csr_array(given, dtype=dtype, copy=True)
        return matrix if np.isfinite(matrix.data).all() else None
    if isinstance(P, Dense) and is_on_host(P.M):
        matrix = np.asarray(P.M, dtype)
        return matrix if np.isfinite(matrix).all() else None
    return None


def _with_entries(matrix: Any, values: Any, rows: Any, columns: Any) -> Operator:
    import scipy.sparse

    change = scipy.sparse.csr_array((values, (rows, columns)), shape=matrix.shape)
    return as_operator(matrix + change, "P")


def _fingerprint(arrays: list[Any]) -> Any:
    """An odd hash of the bits, the same from NumPy as from JAX."""
    xp = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
    words = xp.concatenate([array.ravel().view(np.uint32) for array in arrays])
    places = xp.arange(words.size, dtype=np.uint32) * np.uint32(2654435761)
    return xp.sum((words ^ (words >> 15)) * (places | 1), dtype=np.uint32) | 1


def _probe(x: Array, seed: int) -> Array:
    return jax.random.normal(jax.random.key(seed), x.shape, x.dtype)


@jax.jit
@automatic_axes
def _is_indefinite(f: Quadratic) -> Array:
    f = jax.lax.stop_gradient(f)
    x = f.P.source.zeros(common_dtype(f))
    diagonal = f.hessian_diagonal(x)
    margin = margins(diagonal)
    if f.P.diagonal() is not None:
        return jnp.any(diagonal < -margin)
    if f._is_within(LARGEST_DECOMPOSED):
        matrix = f._symmetric_matrix(x)
        margin = jnp.where(margin == 0, jnp.finfo(x.dtype).tiny ** 0.5, margin)
        _, failed = inverse(matrix + jnp.diag(margin.ravel()))
        return failed & jnp.isfinite(matrix).all()
    balance, hessian = divide(1, jnp.sqrt(margin), 1), f.constant_hessian(x).apply
    values, _ = ritz_pairs(lambda u: balance * hessian(balance * u), _probe(x, 0), _LANCZOS_STEPS)
    return values[0] < -1 - 100 * eps(x) * values[-1]
