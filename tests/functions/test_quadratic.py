import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators
from tests.functions.compiling import compiled

random = np.random.default_rng(0)
LARGE = 6000


def laplacian(size, shift=0.0):
    """Of a path, so singular, with the last variable left out of it."""
    edges = scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size)).tocsr()[:-1]
    return (edges.T @ edges + shift * scipy.sparse.eye(size)).tocsr()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_singular_and_badly_scaled_matrices_pass_and_indefinite_ones_do_not(dtype):
    root = (random.normal(size=(5, 40)) * np.logspace(-4, 6, 40)).astype(dtype)
    basis = np.linalg.qr(random.normal(size=(40, 40)))[0].astype(dtype)
    for P in (root.T @ root, np.eye(40, dtype=dtype) - basis[:, :39] @ basis[:, :39].T, 0 * basis):
        assert fn.Quadratic(P)(np.zeros(40, dtype)) == 0
    hollow = np.fliplr(np.eye(40, dtype=dtype))
    for P in (basis * np.r_[-0.01, np.ones(39)].astype(dtype) @ basis.T, hollow, 1e-12 * hollow):
        with pytest.raises(ValueError, match="P must be positive semidefinite"):
            fn.Quadratic(P)


@pytest.mark.slow
def test_a_large_sparse_matrix_is_checked_and_solved_without_being_made_dense(monkeypatch):
    monkeypatch.setattr(operators.Sparse, "to_dense", None)
    with pytest.raises(ValueError, match=r"semidefinite.*from -0.0[45]\d* to 3.9"):
        fn.Quadratic(laplacian(LARGE, -0.05))
    P, (q, v) = laplacian(LARGE), random.normal(size=(2, LARGE))
    x, (slope, e) = compiled(lambda f, v: (f.prox(v, 50.0), f.recession(v)))(fn.Quadratic(P, q), v)
    system = (scipy.sparse.eye(LARGE) + 50 * P).tocsc()
    assert_allclose(x, scipy.sparse.linalg.spsolve(system, v - 50 * q), atol=1e-10)
    assert_allclose(e, np.r_[np.zeros(LARGE - 1), v[-1]])
    assert_allclose(slope, q[-1] * v[-1])


def test_only_the_symmetric_part_counts():
    f, x = fn.Quadratic([[2, 3], [-1, 2]]), jnp.array([1.0, -3])
    assert_allclose(f.prox(x, 1), np.linalg.solve([[3, 1], [1, 3]], x))
    assert isinstance(f.constant_hessian(x), operators.Dense)
    assert_allclose(f.constant_hessian(x) @ x, jax.grad(f)(x))


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_a_huge_step_projects_on_the_null_space(dtype, tol):
    root, v = random.normal(size=(2, 5)), random.normal(size=5)
    x = fn.Quadratic((root.T @ root).astype(dtype)).prox(v.astype(dtype), 1e12)
    assert_allclose(x, v - np.linalg.pinv(root) @ root @ v, atol=tol)


def test_a_tiny_eigenvalue_of_a_badly_scaled_matrix_is_not_a_direction_of_recession():
    f = fn.Quadratic(np.diag([1e12, 1e-12, 0]), [1, 1, -1])
    slope, e = f.recession(jnp.array([0.0, 1, 1]))
    assert slope == -1
    assert_allclose(e, [0, 0, 1])


WHOLE = np.array([[4, 1, 0.5], [1, 2, 0.3], [0.5, 0.3, 3]])
FORMATS = pytest.mark.parametrize("form", [np.asarray, jnp.asarray, scipy.sparse.csc_matrix])


@FORMATS
@pytest.mark.parametrize(("triangle", "name"), [(np.triu, "upper"), (np.tril, "lower")])
def test_a_triangle_warns_at_the_callers_line_and_stands_for_its_symmetric_part(
    form, triangle, name
):
    with pytest.warns(UserWarning, match=rf"P is {name} triangular.*P \+ P.T - diag") as caught:
        f = jaxpd.qp(form(triangle(WHOLE)), -1.0, np.ones((1, 3)), 1, 1).f
    assert caught[0].filename == __file__
    assert_allclose(f(np.ones(3)), triangle(WHOLE).sum() / 2 - 3)


def covariance(decimals):
    returns = 0.01 * np.random.default_rng(1).normal(size=(30, 100))
    return np.cov(returns.T).round(decimals)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [12, 8])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, BCOO.fromdense, "traced"])
def test_a_rounded_covariance_becomes_the_semidefinite_matrix_beside_it(decimals, form):
    P = covariance(decimals)
    assert np.linalg.eigvalsh(P)[0] < -(10.0**-decimals)
    f = jax.jit(fn.Quadratic)(P) if form == "traced" else fn.Quadratic(form(P))
    kept = np.asarray(f.P.to_dense(float))
    assert_allclose(kept, P, rtol=0, atol=3 * 10.0**-decimals)
    assert np.linalg.eigvalsh(kept)[0] > -1e-17
    assert not any(f.broken_rules().values())


@FORMATS
def test_a_diagonal_entry_that_is_negative_by_rounding_becomes_zero(form):
    assert fn.Quadratic(form(np.diag([1, 1, -1e-12])))(np.array([0, 0, 1e6])) == 0


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, BCOO.fromdense])
def test_a_refusal_gives_the_least_and_the_largest_eigenvalue(form):
    with pytest.raises(ValueError, match="eigenvalues run from -1 to 7"):
        fn.Quadratic(form(np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 7]])))


def test_a_sparse_p_is_checked_again_only_if_its_entries_change():
    f = fn.Quadratic(scipy.sparse.csr_array([[2.0, 1], [1, 2]]))
    negated = jax.tree.map(lambda leaf: -leaf if leaf.dtype == float else leaf, f)
    is_broken = jax.jit(lambda f: f.broken_rules()["P must be positive semidefinite"])
    assert not is_broken(f)
    assert is_broken(negated)
