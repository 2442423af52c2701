import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from jaxpd import operators as op

# Unsorted, with a duplicate, an empty row and an empty column.
ROWS, COLUMNS = np.array([3, 0, 2, 0, 3, 0]), np.array([4, 1, 0, 1, 0, 3])
VALUES = np.array([1.0, 2, -3, 4, 5, 6])
INDICES = np.column_stack([ROWS, COLUMNS])
COO = scipy.sparse.coo_array((VALUES, (ROWS, COLUMNS)), shape=(4, 5))
DENSE = COO.toarray()
x, u = np.arange(1.0, 6), np.arange(2.0, 6)


@jax.jit
def products(A):
    return A @ x, A.T @ u, A.squared_apply(x), A.squared_adjoint(u), A.to_dense(float)


def assert_represents(results, matrix):
    expected = matrix @ x, u @ matrix, matrix**2 @ x, u @ matrix**2, matrix
    for result, truth in zip(results, expected, strict=True):
        np.testing.assert_allclose(result, truth)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("format", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_every_scipy_format_gives_its_matrix(format, kind):
    M = getattr(scipy.sparse, f"{format}_{kind}")(COO.copy())
    assert_represents(products(op.Sparse(M)), DENSE)


JAX_FORMATS = {
    "duplicates": lambda: BCOO((VALUES, INDICES), shape=(4, 5)),
    "padded": lambda: BCOO((np.r_[VALUES, 9], np.r_[INDICES, [[4, 5]]]), shape=(4, 5)),
    "batched": lambda: BCOO.fromdense(DENSE, n_batch=1),
    "BCSR": lambda: BCSR.from_scipy_sparse(COO.tocsr()),
}


@pytest.mark.parametrize("format", JAX_FORMATS)
def test_jax_formats_give_their_matrix_whether_known_or_traced(format):
    M = JAX_FORMATS[format]()
    assert_represents(products(op.Sparse(M)), DENSE)
    assert_represents(jax.jit(lambda M: products(op.Sparse(M)))(M), DENSE)


def test_values_of_a_bcoo_can_be_swept_and_differentiated():
    indices = jnp.asarray(INDICES)

    def value(values):
        A = op.Sparse(BCOO((values, indices), shape=(4, 5)))
        return u @ (A @ x) + (A.T @ u) @ x

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.stack([VALUES, -VALUES]))
    np.testing.assert_allclose(values, np.array([2, -2]) * (u @ DENSE @ x))
    np.testing.assert_allclose(slopes, [2 * u[ROWS] * x[COLUMNS]] * 2)


def test_integer_duplicates_do_not_overflow_and_follow_the_precision_of_x():
    M = scipy.sparse.coo_array((np.array([200, 100], np.uint8), ([0, 0], [0, 0])))
    result = op.Sparse(M) @ np.ones(1, np.float32)
    assert (result[0], result.dtype) == (300, np.float32)


def test_the_callers_matrix_is_left_as_it_was():
    M = scipy.sparse.csr_array(([1.0, 2, 3], [1, 0, 1], [0, 3]), shape=(1, 2))
    op.Sparse(M)
    assert (M.data.tolist(), M.indices.tolist()) == ([1, 2, 3], [1, 0, 1])


def test_a_nan_in_x_reaches_only_the_rows_that_use_it():
    result = jax.jit(lambda A: A @ np.array([np.nan, 1, 1, 1, 1]))(op.Sparse(COO))
    assert np.isnan(result).tolist() == [False, False, True, True]


def test_a_matrix_with_no_entries_gives_zeros():
    assert_represents(products(op.Sparse(scipy.sparse.csr_array((4, 5)))), 0 * DENSE)


def test_a_dense_row_and_column_keep_the_memory_linear():
    n = 20_000
    M = scipy.sparse.eye_array(n, format="lil")
    M[0], M[:, 1] = 1, 2
    A, v = op.Sparse(M), np.random.default_rng(0).normal(size=n)
    assert sum(leaf.size for leaf in jax.tree.leaves(A)) < 10 * M.nnz
    assert not A.can_be_dense
    np.testing.assert_allclose(jax.jit(lambda A, v: A.T @ (A @ v))(A, v), M.T @ (M @ v))


@pytest.mark.parametrize("count", [3, 40, 200, 590])
def test_any_pattern_of_one_shape_and_count_shares_a_compilation(count):
    traces, v = [], np.arange(30.0)

    @jax.jit
    def gram(A):
        traces.append(A)
        return A.T @ (A @ v)

    random = np.random.default_rng(0)
    for places in [np.arange(count), *(random.permutation(600)[:count] for _ in range(25))]:
        M = np.zeros((20, 30))
        M.flat[places] = random.normal(size=count)
        np.testing.assert_allclose(gram(op.Sparse(scipy.sparse.csr_array(M))), M.T @ (M @ v))
    assert len(traces) == 1


def test_a_scipy_linear_operator_is_read_as_its_matrix():
    running_sum = LinearOperator((70, 70), lambda v: np.cumsum(v, axis=0), dtype=float)
    v = np.arange(70.0)
    np.testing.assert_allclose(op.vstack(running_sum) @ v, np.cumsum(v))
    assert isinstance(op.vstack(aslinearoperator(scipy.sparse.eye_array(10_000))), op.Sparse)
    with pytest.raises(TypeError, match="write its product with"):
        op.vstack(LinearOperator((10_000, 10_000), np.negative, dtype=float))


def test_the_main_diagonal_is_read_from_the_stored_entries():
    M = scipy.sparse.csr_array(DENSE[:, :4] + np.diag([1, 0, 2, 3]))
    np.testing.assert_allclose(op.Sparse(M).main_diagonal(float), M.diagonal())
