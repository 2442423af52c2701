"""The inverse of a small symmetric matrix."""

import jax
import numpy as np
import pytest

from jaxpd._core.cholesky import inverse

SIDES = [1, 7, 21]


@jax.jit
@jax.vmap
def solved(matrix, rhs):
    solve, failed = inverse(matrix)
    return solve(rhs), failed


def with_eigenvalues(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=2 * values.shape))[0]
    matrix = basis * values @ basis.T
    return (matrix + matrix.T) / 2


@pytest.mark.parametrize("side", SIDES)
def test_a_definite_matrix_is_solved_in_any_units_and_every_other_is_reported(side):
    values, units = np.linspace(1, 50, side), np.logspace(-40, 40, side)
    good = with_eigenvalues(values)
    spoiled = np.where(np.eye(side)[::-1] > 0, np.nan, good)
    indefinite = with_eigenvalues(np.r_[-1e-3, values[1:]])
    matrices = np.stack([good, units * good * units[:, None], indefinite, 0 * good, spoiled])
    rhs = np.random.default_rng(1).normal(size=side)
    x, failed = solved(matrices, np.stack([rhs, units * rhs, rhs, rhs, rhs]))
    assert failed.tolist() == [False, False, True, True, True]
    np.testing.assert_allclose([x[0], units * x[1]], 2 * [np.linalg.solve(good, rhs)], rtol=1e-11)


def test_in_float32_the_error_is_small_where_the_matrix_is_large():
    """Newton's matrices are like this."""
    matrix = with_eigenvalues(np.repeat([1, 1e-6], 6)).astype(np.float32)
    rhs = matrix @ np.ones(12, np.float32)
    exact = np.linalg.solve(matrix.astype(float), rhs.astype(float))
    x = solved(matrix[None], rhs[None])[0][0]
    assert x.dtype == np.float32
    error = np.asarray(x) - exact
    assert error @ matrix @ error < 1e-3**2 * (exact @ rhs)
