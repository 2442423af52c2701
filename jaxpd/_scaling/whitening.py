"""A change of variables that makes a matrix's columns orthogonal to its unpenalised ones.

With x = Tz, the model Mx is Wz for W = MT. T is the identity but in the rows of the free entries,
those on which the penalty does not depend, so the penalty of z is that of x. Beside an intercept
this centres every column, and it turns raw powers into orthogonal polynomials.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps, matmul, norm
from jaxpd._core.cholesky import cholesky, substituted
from jaxpd._core.compensated import Compensated
from jaxpd._core.reductions import total
from jaxpd.operators import Dense

LEAST_SHARE = 0.4
"""As a power of eps, the share of a column's square that must be new for it to be left alone."""
ROW_PASSES = 3
CANDIDATES, DITHER = 256, 1.0
"""So many roundings of x are tried, from points that differ by up to this multiple of tol."""


class Conditioned(Dense):
    """A matrix with a measured bound on κ² for each free column, and infinity for the others."""

    squared_condition: Array


class Change(NamedTuple):
    """T, as the indices of the free entries and those rows of T − I.

    An index past the end is a spare place, whose row is zero.
    """

    free: Array
    rows: Array

    def applied(self, z: Array) -> Array:
        """Tz in plain arithmetic, for directions and derivatives."""
        return z.at[self.free].add(matmul(self.rows, z))

    def inverted(self, x: Array) -> Array:
        """T⁻¹x."""
        given = x[self.free]
        return x.at[self.free].set(self._substituted(self._from_others(x), given, None)[1])

    def rounded(self, z: Array, squares: Array, tol: Array) -> tuple[Array, Array]:
        """An x near Tz that the precision can hold, and the z that it stands for exactly.

        A coefficient of 1e7 beside a timestamp has no digits for its fraction, but a tiny change of
        the other coefficient shifts that fraction. So several such changes are tried.
        `squares` are the squared norms of W's columns.
        """
        aim, others = z[self.free], self._from_others(z)
        signs = np.random.default_rng(0).uniform(-1, 1, (CANDIDATES, len(aim)))
        shares = signs * np.linspace(0, 1, CANDIDATES)[:, None] ** 2
        aims = aim[None, :] * (1 + DITHER * tol * shares.astype(z.dtype))
        points, exact = jax.vmap(lambda aim: self._substituted(others, None, aim))(aims)
        best = jnp.argmin(total((exact - aim[None, :]) ** 2 * squares[None, self.free], axis=1))
        return z.at[self.free].set(points[best]), z.at[self.free].set(exact[best])

    def _from_others(self, z: Array) -> Compensated:
        """What the entries that are not free add to the free ones."""
        zeros, others = jnp.zeros_like(self.rows[:, 0]), z.at[self.free].set(0)
        return jax.lax.fori_loop(
            0,
            len(z),
            lambda j, sums: sums.plus_product(self.rows[:, j], others[j]),
            Compensated.of(zeros),
        )

    def _substituted(
        self, sums: Compensated, x: Array | None, z: Array | None
    ) -> tuple[Array, Array]:
        """The free entries of x and of z, from those of one of them, last entry first.

        Each entry of z is then the one that the rounded x stands for, so earlier entries make up
        for the rounding of later ones, as in Babai's method (1986).
        """

        def step(sums: Compensated, entry: tuple) -> tuple[Compensated, tuple[Array, Array]]:
            j, column, x_j, z_j = entry
            known = Compensated(sums.rounded[j], sums.error[j])
            x_j = known.plus(z_j).value if x_j is None else x_j
            minus_z = known.plus(-x_j)  # both of its parts count, since the column may be huge
            sums = sums.plus_product(-column, minus_z.rounded).plus_product(-column, minus_z.error)
            return sums, (x_j, -minus_z.value)

        entries = jnp.arange(len(self.free)), _columns(self.rows, self.free).T, x, z
        return jax.lax.scan(step, sums, entries, reverse=True)[1]


@jax.jit
def least_share(matrix: Array, free: Array) -> Array:
    """The least share of a column's square that earlier free columns do not explain, roughly."""
    squares = total(matrix**2, axis=0)
    scales = divide(1, jnp.sqrt(squares))
    cosines = matmul(_columns(matrix, free).T, matrix) * scales[free][:, None] * scales[None, :]
    lower = cholesky(jnp.where(jnp.eye(len(free), dtype=bool), 1, _columns(cosines, free)))
    explained = total(substituted(lower, cosines) ** 2, axis=0)
    shares = (1 - explained).at[free].set(jnp.diag(lower) ** 2)
    return jnp.min(jnp.where(shares > 0, shares, 0))


def known_least_share(matrix: np.ndarray, free: np.ndarray) -> Any:
    """`least_share` in NumPy, so that each new count of free entries compiles nothing."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        scales, chosen = 1 / np.where(norms == 0, np.inf, norms), matrix
        if len(free) < len(norms):
            chosen = matrix[:, free]
        cosines = chosen.T @ matrix * scales[free, None] * scales
        try:
            lower = np.linalg.cholesky(np.where(np.eye(len(free), dtype=bool), 1, cosines[:, free]))
            shares = 1 - np.sum(np.linalg.solve(lower, cosines) ** 2, axis=0)
        except np.linalg.LinAlgError:
            return np.zeros((), matrix.dtype)
        shares[free] = np.diag(lower) ** 2
        return np.min(np.where(shares > 0, shares, 0))


def is_ill_conditioned(share: Numeric) -> Array:
    return share < eps(share) ** LEAST_SHARE


@jax.jit
def whiten(matrix: Array, free: Array, weights: Numeric) -> tuple[Array, Change]:
    """W and T, by Gram–Schmidt done twice (Giraud, Langou and Rozložník, 2005).

    W is orthogonal once its rows have the `weights` that the loss gives them, or `None`.
    """
    weights = _even_rows(matrix) if weights is None else weights
    original, matrix = matrix, matrix * jnp.reshape(weights, (-1, 1))
    count, sizes = jnp.sum(free < matrix.shape[1], dtype=jnp.int32), norm(matrix, axis=0)

    def without(basis: Array, triangle: Array, columns: Array) -> tuple[Array, Array]:
        """Some columns less their parts in the basis, and what that adds of each free column."""
        inverses, added = divide(1, total(basis**2, axis=0))[:, None], jnp.zeros((), matrix.dtype)
        for _ in range(2):
            parts = inverses * matmul(basis.T, columns)
            columns, added = columns - matmul(basis, parts), added - matmul(triangle, parts)
        return columns, added

    def is_new(rest: Array, added: Array, own: Array) -> Array:
        """A column that differs from the others by rounding is dependent, and stays as it is."""
        return norm(rest, axis=0) > eps(matrix) * (own + matmul(sizes[free], jnp.abs(added)))

    def extend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, triangle = carry
        rest, added = without(basis, triangle, matrix[:, free[j], None])
        new = is_new(rest, added, sizes[free[j]])[0]
        own = triangle[:, j] + jnp.where(new, added[:, 0], 0)
        return basis.at[:, j].set(jnp.where(new, rest[:, 0], 0)), triangle.at[:, j].set(own)

    identity = jnp.eye(len(free), dtype=matrix.dtype)
    basis, triangle = jax.lax.fori_loop(
        0, count, extend, (jnp.zeros_like(matrix[:, free]), identity)
    )
    rest, added = without(basis, triangle, matrix)
    rows = (
        jnp.where(is_new(rest, added, sizes)[None, :], added, 0)
        .at[:, free]
        .set(triangle - identity)
    )

    # T is only near the right one, but W must be MT for that T, whose terms cancel.
    def add_column(j: Array, sums: Compensated) -> Compensated:
        return sums.plus_product(original[:, free[j], None], rows[j][None, :])

    return jax.lax.fori_loop(0, count, add_column, Compensated.of(original)).value, Change(
        free, rows
    )


def _columns(matrix: Array, indices: Array) -> Array:
    return jnp.take(matrix, indices, axis=1, fill_value=0)


def _even_rows(matrix: Array) -> Array:
    """Powers of two that even out the rows, as weights that are not known are likely to do."""

    def even_out(_: Array, scales: Array) -> Array:
        scaled = matrix * scales[:, None]
        return divide(scales, norm(divide(scaled, norm(scaled, axis=0)[None, :]), axis=1), scales)

    scales = jax.lax.fori_loop(0, ROW_PASSES, even_out, jnp.ones_like(matrix[:, 0]))
    return jnp.ldexp(jnp.ones_like(scales), jnp.frexp(scales / jnp.min(scales))[1])
