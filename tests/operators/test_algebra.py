"""How operators meet matrices, when they may be made dense, and what bad input is told."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import scipy.sparse

from jaxpd import operators as op
from jaxpd.operators._convert import as_operator

M, d, x = np.arange(9.0).reshape(3, 3), np.array([1.0, -2, 3]), np.array([0.5, 2, -1])
KINDS = {
    "NumPy": np.asarray,
    "JAX": jax.numpy.asarray,
    "list": np.ndarray.tolist,
    "SciPy array": scipy.sparse.csr_array,
    "SciPy matrix": scipy.sparse.csc_matrix,
    "pandas": pd.DataFrame,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_of_any_kind_combines_with_an_operator(kind):
    matrix, D = KINDS[kind](M), op.Diagonal(d)
    np.testing.assert_allclose(as_operator(matrix, "M") @ x, M @ x)
    np.testing.assert_allclose(op.vstack([matrix, matrix]) @ x, [M @ x] * 2)
    np.testing.assert_allclose(op.hstack((matrix, D)) @ (x, x), M @ x + d * x)
    np.testing.assert_allclose((D - matrix) @ x, d * x - M @ x)
    np.testing.assert_allclose((matrix - D) @ x, M @ x - d * x)
    if kind != "pandas":  # a frame's own @ does not give way
        np.testing.assert_allclose((matrix @ D) @ x, M @ (d * x))


def test_a_vector_on_the_left_applies_the_adjoint():
    np.testing.assert_allclose(x @ op.Dense(M), x @ M)


def test_operators_can_be_summed_and_scaled_by_numpy_numbers():
    A = sum([np.float64(2) * op.Dense(M), op.Diagonal(d) @ scipy.sparse.csr_array(M)])
    np.testing.assert_allclose(A @ x, (2 + d) * (M @ x))


def test_a_stack_of_one_bare_operator_is_that_operator():
    A = op.Gradient((2, 2))
    assert op.vstack(A) is A


@pytest.mark.parametrize(
    ("taps", "shape"), [((4,), (9,)), ((11,), (4,)), ((28,), (31,)), ((3, 2, 3, 2), (3, 4, 2, 3))]
)
def test_convolution_is_centred_as_in_scipy(taps, shape):
    random = np.random.default_rng(0)
    kernel, image = random.normal(size=taps), random.normal(size=shape)
    results = jax.jit(lambda A: (A @ image, A.T @ image))(op.Convolution(kernel, shape))
    np.testing.assert_allclose(results[0], scipy.ndimage.convolve(image, kernel, mode="wrap"))
    np.testing.assert_allclose(results[1], scipy.ndimage.correlate(image, kernel, mode="wrap"))


def test_the_size_limit_counts_all_that_is_not_stored_dense():
    tall, block = op.Dense(np.zeros((6000, 1))), op.Identity(4000)
    assert block.can_be_dense
    assert not op.vstack([block, block]).can_be_dense
    assert not (-op.hstack([block, block])).can_be_dense
    assert not op.hstack([tall, op.Identity(6000)]).can_be_dense
    assert not (tall @ tall.T).can_be_dense
    assert not op.Gradient((64, 64)).can_be_dense


def test_a_stored_matrix_can_be_dense_at_any_size():
    def check(matrix):
        A = op.Dense(matrix)
        for B in A, -A.T, op.vstack([A, op.Identity(50)]), A @ op.Diagonal(np.ones(50)), A + A:
            assert B.traits.dense
            assert B.can_be_dense

    jax.eval_shape(check, jax.ShapeDtypeStruct((10**6, 50), float))


I3 = op.Identity(3)
MISTAKES = [
    (lambda: I3 @ np.ones(4), ValueError, r"takes shape \(3,\), not \(4,\)"),
    (lambda: I3 @ M, ValueError, "wrap it in Dense"),
    (lambda: I3 @ op.Identity(4), ValueError, r"takes shape \(3,\) but the right one gives"),
    (lambda: I3 + op.Identity(4), ValueError, "Cannot add"),
    (lambda: I3 + 1.0, ValueError, "must be a matrix or an operator"),
    (lambda: I3 * I3, TypeError, "composed with @"),
    (lambda: d * I3, ValueError, "must be a scalar"),
    (lambda: op.Identity(2.5), TypeError, "shape must be"),
    (lambda: op.Dense(d), ValueError, "M must be a matrix"),
    (lambda: op.Dense([["a"]]), TypeError, "M must hold real"),
    (lambda: op.Dense(scipy.sparse.csr_array(M)), TypeError, r"use Sparse\(M\)"),
    (lambda: op.Sparse(M), TypeError, "use Dense"),
    (lambda: op.Sparse(scipy.sparse.coo_array(d)), ValueError, "M must be a matrix"),
    (lambda: op.Sparse(scipy.sparse.csr_array(1j * M)), TypeError, "M is complex"),
    (lambda: as_operator(abs, "B"), TypeError, "B is a callable; wrap it in FromFunction"),
    (lambda: op.Gradient(()), ValueError, "positive lengths"),
    (lambda: op.Gradient((3, 0)), ValueError, "positive lengths"),
    (lambda: op.Convolution(d, (4, 4)), ValueError, r"kernel has shape \(3,\)"),
    (lambda: op.FromFunction(M, 3), TypeError, "needs a callable"),
    (lambda: op.FromFunction(jax.numpy.fft.rfft, 3), ValueError, "must take a complex x"),
    (lambda: op.FromFunction(jax.numpy.argsort, 3), TypeError, "floating arrays"),
    (lambda: op.vstack([]), ValueError, "at least one"),
    (lambda: op.hstack([I3, None]), TypeError, "write Zero"),
    (lambda: op.vstack([I3, op.Identity(4)]), ValueError, "share their input shape"),
]


@pytest.mark.parametrize(("mistake", "error", "message"), MISTAKES)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
