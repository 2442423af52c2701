"""Solving with the Newton matrix: by a Cholesky factor, or by conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, like, matmul
from jaxpd._core.layout import split
from jaxpd._core.sharding import may_be_spread
from jaxpd._subproblems.gram import add_gram, columns, in_panels, stored, times
from jaxpd._subproblems.objective import Objective, Term
from jaxpd.operators import Operator

Inverse = Callable[[Array], Array]
MAX_CG_STEPS = 2000


class Assembly(NamedTuple):
    """The entrywise terms' part of the Newton matrix, kept so that it need only be updated.

    Attributes:
        peak: The largest diagonal so far, which bounds the rounding that updates have left.
    """

    matrix: Array
    weights: tuple[Array, ...]
    peak: Array

    def times(self, factor: Array) -> "Assembly":
        return jax.tree.map(lambda leaf: factor * leaf, self)


class Cholesky(NamedTuple):
    """The dense pieces of an objective: each term's row blocks, and the quadratic."""

    blocks: tuple[list[Operator], ...]
    quadratic: Array | None

    @classmethod
    def of(cls, objective: Objective) -> "Cholesky":
        dtype, quadratic = objective.linear.dtype, objective.quadratic
        blocks = tuple(
            [stored(block, dtype) for block in term.operator._row_blocks()]
            for term in objective.terms
        )
        return cls(blocks, None if quadratic is None else quadratic._matrix(dtype))

    def empty(self, objective: Objective) -> Assembly:
        size, dtype = objective.linear.size, objective.linear.dtype
        matrix = jnp.zeros((size, size), dtype) if self.quadratic is None else self.quadratic
        weights = tuple(jnp.zeros(term.operator._target.size, dtype) for term in objective.terms)
        return Assembly(matrix, weights, jnp.zeros(size, dtype))

    def inverse(
        self, objective: Objective, images: tuple[Array, ...], last: Assembly, damping: Array
    ) -> tuple[Inverse, Assembly]:
        """The inverse at `images`. `damping` raises the diagonal by that many roundings."""
        kept, weights = last.matrix, list(last.weights)
        diagonal, coupled = objective.diagonal.ravel(), []
        for i, (term, z) in enumerate(zip(objective.terms, images, strict=True)):
            if not term.entrywise:
                coupled.append(_coupled_hessian(term, z, self.blocks[i]))
                continue
            new, old = _curvature(term, z).ravel(), last.weights[i]
            weights[i] = jnp.where(jnp.abs(new - old) <= 1000 * eps(new) * new, old, new)
            shapes = [(block._target.size,) for block in self.blocks[i]]
            pieces = split(weights[i], shapes), split(weights[i] - old, shapes)
            for block, weight, change in zip(self.blocks[i], *pieces, strict=True):
                if (entries := block._diagonal()) is None:
                    kept = add_gram(kept, block, change)
                else:
                    diagonal += like(entries, objective.linear).ravel() ** 2 * weight
        matrix = sum(coupled, kept)
        peak = jnp.maximum(last.peak, jnp.diag(matrix))
        diagonal += damping * eps(matrix) * peak
        # The matrix is symmetric, and its transpose is already in LAPACK's order.
        factor = jax.lax.linalg.cholesky((matrix + jnp.diag(diagonal)).T, symmetrize_input=False)

        def solve(rhs: Array) -> Array:
            return jax.scipy.linalg.cho_solve((factor, True), rhs.ravel()).reshape(rhs.shape)

        return solve, Assembly(kept, tuple(weights), peak)


class ConjugateGradients(NamedTuple):
    """Solves by products alone, to a relative `tolerance`."""

    tolerance: float

    def inverse(
        self, objective: Objective, images: tuple[Array, ...], last: None, damping: Array
    ) -> tuple[Inverse, None]:
        curvatures = jax.linearize(objective.slopes, images)[1]

        def multiply(w: Array) -> Array:
            return objective.curve(w) + objective.pull_back(curvatures(objective.images(w)))

        # The diagonal carries the variable's units, so scaling by it equilibrates the system.
        unit = jax.lax.rsqrt(objective.diagonal)

        def solve(rhs: Array) -> Array:
            scaled, _ = jax.scipy.sparse.linalg.cg(
                lambda w: unit * multiply(unit * w),
                unit * rhs,
                tol=self.tolerance,
                maxiter=MAX_CG_STEPS,
            )
            return unit * scaled

        def transposable(rhs: Array) -> Array:
            """`jax.linear_transpose` fails on `cg` itself."""
            return jax.lax.custom_linear_solve(multiply, rhs, lambda _, b: solve(b), symmetric=True)

        return transposable, None


def _curvature(term: Term, z: Array) -> Array:
    curvature = jax.jvp(term.slope, (z,), (jnp.ones_like(z),))[1]
    return jnp.where(curvature <= term.noise, 0, curvature)


def _coupled_hessian(term: Term, z: Array, blocks: list[Operator]) -> Array:
    linear = jax.linearize(term.slope, z)[1]
    curve = jax.vmap(lambda column: linear(column.reshape(z.shape)).ravel())
    if not may_be_spread(blocks):
        matrix = jnp.concatenate([block._matrix(z.dtype) for block in blocks])
        return matmul(curve(matrix.T), matrix)

    def rows_at(numbers: Array) -> Array:
        panel = jnp.concatenate([columns(block, numbers, z.dtype) for block in blocks], axis=1)
        pieces = jax.lax.split(curve(panel), [block._target.size for block in blocks], axis=1)
        return jnp.asarray(sum(map(times, pieces, blocks)))

    return in_panels(rows_at, blocks[0]._source.size)
