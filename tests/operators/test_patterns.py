"""Declared patterns give the operator's matrix, and stay known when its arrays are traced."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

from jaxpd import operators as op

random = np.random.default_rng(0)
S, T = (random.normal(size=(6, 6)) * (random.random((6, 6)) < 0.5) for _ in range(2))
M, d, KERNEL = random.normal(size=(2, 6)), random.normal(size=6), random.normal(size=4)
D = np.diff(np.eye(6), axis=0, append=np.eye(6)[-1:])


def sparse(matrix):
    return op.Sparse(scipy.sparse.csr_array(matrix))


CASES = {
    "sparse": (lambda: sparse(S), S),
    "scaled adjoint": (lambda: 2 * sparse(S[:4]).T, 2 * S[:4].T),
    "second differences": (lambda: op.Gradient(6).T @ op.Gradient(6), D.T @ D),
    "convolution": (
        lambda: op.Convolution(KERNEL, 6),
        scipy.ndimage.convolve1d(np.eye(6), KERNEL, axis=0, mode="wrap"),
    ),
    "sum of products": (
        lambda: sparse(S) @ sparse(T).T + op.Diagonal(d) @ sparse(T),
        S @ T.T + d[:, None] * T,
    ),
    "stacks": (
        lambda: op.vstack([op.hstack([sparse(S), op.Identity(6)]), op.hstack([M, op.Zero(2, 6)])]),
        np.block([[S, np.eye(6)], [M, 0 * M]]),
    ),
    "symmetric part": (lambda: op.Symmetrised(sparse(S)), (S + S.T) / 2),
}


def declared_matrix(A):
    rows, columns, recipe = A.sparsity()
    used = rows >= 0
    values = A.stored_values(recipe, jnp.float64)[used]
    return jnp.zeros((A.target.size, A.source.size)).at[rows[used], columns[used]].add(values)


@pytest.mark.parametrize("name", CASES)
def test_a_pattern_with_its_values_is_the_matrix_even_when_traced(name):
    build, matrix = CASES[name]
    np.testing.assert_allclose(jax.jit(lambda A: declared_matrix(A))(build()), matrix, atol=1e-14)


def test_matrix_free_operators_and_images_declare_none():
    assert op.vstack([sparse(S), op.FromFunction(jnp.cumsum, 6)]).sparsity() is None
    assert op.Gradient((3, 3)).sparsity() is None


def shifted(places):
    return np.roll(np.diag(np.arange(1.0, 8)), places, axis=1)


def test_a_trace_that_relies_on_a_pattern_is_reused_for_that_pattern_alone():
    traces = []

    @jax.jit
    def read(A):
        traces.append(op.rely_on_patterns(A))
        return declared_matrix(A)

    for matrix in (shifted(1), 2 * shifted(1), shifted(2), 3 * shifted(1)):
        np.testing.assert_array_equal(read(sparse(matrix)), matrix)
    assert len(traces) == 2


def test_a_pattern_follows_its_indices_through_jit_and_pickle():
    same = jax.jit(lambda A: A)
    for places in (3, 4):
        A = pickle.loads(pickle.dumps(same(sparse(shifted(places)))))
        np.testing.assert_array_equal(declared_matrix(A), shifted(places))


def test_a_stack_of_matrices_has_a_pattern_only_if_they_agree():
    def stacked(*matrices):
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(sparse, matrices))

    alike = shifted(3), 2 * shifted(3)
    np.testing.assert_array_equal(jax.vmap(declared_matrix)(stacked(*alike)), alike)
    assert stacked(shifted(3), shifted(4)).sparsity() is None


def test_indices_that_were_swapped_in_a_trace_give_nan_and_never_another_matrix():
    def second(A, B):
        return declared_matrix(jax.tree.map(lambda a, b: jnp.where(False, a, b), A, B))

    assert np.isnan(jax.jit(second)(sparse(shifted(3)), sparse(shifted(4)))).any()
