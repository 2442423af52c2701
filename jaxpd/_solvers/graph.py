"""The graph y = Mx of a dense matrix, in scaled variables (Dx, Ey), with an orthonormal basis.

If f is a quadratic ½xᵀPx + qᵀx that couples its entries, its prox would need a factor for each step
size. So ½xᵀPx goes with the graph, whose basis is turned to make it diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import divide, matmul
from jaxpd._packed import Packed
from jaxpd._scaling.equilibration import equilibrate, is_always_feasible, shared
from jaxpd.operators import Operator

Pair = list[Array]

COLUMN_SHARE = 0.5
"""D over the norms of the columns, for a square matrix. It grows as √(columns / rows)."""
LEAST_SPREAD = 0.1
"""Under a loss those norms leave out the means, which an intercept takes up, down to this share."""
STRONG, LONGEST_STRETCH = 2.0, 100.0
"""D grows, by at most the second factor, until the penalty's scaled subgradients are within the
first of the loss's. That halves the steps at the strong end of a grid."""


def coupled_hessian(problem: Packed) -> Operator | None:
    f = problem.functions[0]
    return None if f.entrywise else f.constant_hessian(problem.zeros()[0])


class Graph(NamedTuple):
    """It depends on neither the step size nor the functions' numbers, so a batch shares it.

    Attributes:
        scales: The diagonals of D and E.
        basis: Its rows span the graph, or its orthogonal complement if that is smaller.
        curvatures: Those of ½xᵀPx along the basis, or `None`.
        shares: For a tall matrix under a loss, the squared length of the part in x of each row of
            the basis. Those parts are then orthogonal, so the basis serves any multiple of D.
        stretch: For such a multiple, the factor of each entry, and of each row of the basis.
    """

    scales: Pair
    basis: Array
    curvatures: Array | None = None
    shares: Array | None = None
    stretch: Pair | None = None

    @classmethod
    def of(cls, problem: Packed) -> "Graph":
        matrix, hessian = problem.operators[0].to_dense(problem.b.dtype), coupled_hessian(problem)
        if is_always_feasible(problem):  # a loss already says how much each row matters
            rows = jnp.ones((), matrix.dtype)
            squares = jnp.maximum(jnp.var(matrix, 0), LEAST_SPREAD**2 * jnp.mean(matrix**2, 0))
            squares *= len(matrix)
        else:
            rows = jnp.sqrt(equilibrate(problem).rows)
            squares = jnp.sum((matrix := rows[:, None] * matrix) ** 2, 0)
        m, n = matrix.shape
        columns = COLUMN_SHARE * jnp.sqrt(shared(problem.functions[0], squares) * (n / m))
        matrix /= columns
        if n <= m or hessian is not None:
            spanning = jnp.eye(n, dtype=matrix.dtype), matrix
        else:
            spanning = -matrix.T, jnp.eye(m, dtype=matrix.dtype)
        basis, scales = lapack.qr(jnp.concatenate(spanning))[0], [columns, rows]
        if hessian is not None:
            directions = basis[:n] / columns[:, None]
            form = matmul(directions.T, matmul(hessian.to_dense(matrix.dtype), directions))
            curvatures, turn = lapack.eigh(form)
            return cls(scales, matmul(basis, turn).T, jnp.maximum(curvatures, 0))
        if n <= m and is_always_feasible(problem):
            shares, turn = lapack.eigh(matmul(basis[:n].T, basis[:n]))
            return cls(scales, matmul(basis, turn).T, shares=jnp.maximum(shares, 0))
        return cls(scales, basis.T)

    def for_penalty(self, subgradients: tuple[Array, ...]) -> "Graph":
        """With D raised for a strong penalty, whose subgradients would drown those of the loss."""
        if self.shares is None:
            return self
        of_x, of_y = map(jnp.linalg.norm, map(jnp.divide, subgradients, self.scales))
        stretch = jnp.clip(divide(of_x, STRONG * of_y), 1, LONGEST_STRETCH)
        of_entries = jnp.where(jnp.arange(self.basis.shape[1]) < len(self.shares), stretch, 1)
        factors = [of_entries, 1 / (1 + (stretch**2 - 1) * self.shares)]
        # Stored, or XLA would work them out again in every step.
        factors, columns = jax.lax.optimization_barrier((factors, stretch * self.scales[0]))
        return self._replace(scales=[columns, self.scales[1]], stretch=factors)

    def scaled(self, pair: Pair) -> Array:
        return jnp.concatenate(list(map(jnp.multiply, self.scales, pair)))

    def parted(self, vector: Array) -> Pair:
        return jnp.split(vector, [len(self.scales[0])])

    def prox(self, vector: Array, t: Array | float = 0) -> Array:
        """The projection of (x, y) on the graph, or with t > 0 the prox of ½xᵀPx on it.

        A vector that is only as long as x has zeros for y.
        """
        return self.prox_of_stretched(self.stretched(vector), t)

    def stretched(self, vector: Array, power: int = 1) -> Array:
        return vector if self.stretch is None else self.stretch[0][: len(vector)] ** power * vector

    def prox_of_stretched(self, vector: Array, t: Array | float) -> Array:
        coordinates = matmul(self.basis[:, : len(vector)], vector)
        if self.stretch is not None:
            return self.stretched(matmul(self.stretch[1] * coordinates, self.basis))
        if self.curvatures is not None:
            coordinates /= 1 + t * self.curvatures
        image = matmul(coordinates, self.basis)
        if len(coordinates) == len(self.scales[0]):
            return image
        return jnp.pad(vector, (0, len(image) - len(vector))) - image
