"""Derivatives at the points where the plain formulas give NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpd import functions as fn
from tests.functions.compiling import compiled

random = np.random.default_rng(0)
rotation = np.linalg.qr(random.normal(size=(4, 4)))[0]


def jacobians(function, x):
    """By forward and by reverse mode, as square matrices."""
    both = compiled(lambda x: (jax.jacfwd(function)(x), jax.jacrev(function)(x)))(jnp.asarray(x))
    return np.reshape(both, (2, -1, np.size(x)))


def differences(function, x, h=1e-6):
    basis = np.eye(x.size).reshape(x.size, *x.shape)
    values = compiled(jax.vmap(function))(np.concatenate([x + h * basis, x - h * basis]))
    return ((values[: x.size] - values[x.size :]) / (2 * h)).reshape(x.size, -1).T


def test_the_trace_of_a_shrunk_matrix_with_a_repeated_singular_value_has_gradient_identity():
    trace = jacobians(lambda X: jnp.trace(fn.Nuclear(1).prox(X, 0.5)), np.diag([1.0, 1, 2, 3]))
    assert_allclose(trace.reshape(2, 4, 4), [np.eye(4)] * 2, atol=1e-14)


@pytest.mark.parametrize(
    ("f", "v", "step", "expected"),
    [
        (fn.Nuclear(1), np.zeros((2, 3)), 0.5, 0),
        (fn.Nuclear(0), np.zeros((2, 3)), 0.5, np.eye(6)),
        (fn.L2(1), np.zeros(3), 1, 0),
        (fn.L2(1), np.zeros(3), 0, np.eye(3)),
        (fn.L1(1), np.zeros(3), 0, np.eye(3)),
        (fn.LInf(1), np.zeros(3), 1, 0),
        (fn.LInf(0), np.zeros(3), 1, np.eye(3)),
        (fn.L2Ball(1), np.zeros(3), 1, np.eye(3)),
        (fn.L1Ball(np.inf), np.ones(3), 1, np.eye(3)),
        (fn.L2Ball(np.inf), np.ones(3), 1, np.eye(3)),
        (fn.Halfspace(1, np.inf), np.ones(3), 1, np.eye(3)),
        (fn.Huber(0, np.inf), np.ones(3), 1, np.eye(3) / 2),
        (fn.Box(0, np.inf), [2.0, -3], 1, np.diag([1, 0])),
        (fn.Simplex(), [0.5, 0.4, 0.3], 1, np.eye(3) - 1 / 3),
        (fn.Hyperplane(1, 0), np.ones(3), 1, np.eye(3) - 1 / 3),
        (fn.BoxSection(-1, 1, 1, 0), np.ones(3), 1, np.eye(3) - 1 / 3),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, fn.Function) else "",
)
def test_the_jacobian_at_a_degenerate_point_is_the_known_one(f, v, step, expected):
    for found in jacobians(lambda v: f.prox(v, step), v):
        assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("f", "v"),
    [
        (fn.Nuclear(1), (rotation * [2, 2, 0, 0])[:, :3]),
        (fn.PSDCone(), rotation * [2, 2, -1, -1] @ rotation.T),
    ],
    ids=["Nuclear", "PSDCone"],
)
def test_a_spectral_jacobian_is_exact_at_repeated_values(f, v):
    expected = differences(lambda v: f.prox(v, 0.5), v)
    assert_allclose(jacobians(lambda v: f.prox(v, 0.5), v), [expected] * 2, atol=1e-8)


@pytest.mark.parametrize("f", [fn.L2(), fn.L21(), fn.LInf(), fn.Nuclear()], ids=repr)
def test_a_norm_has_zero_gradient_and_hessian_at_zero(f):
    assert not np.any(jacobians(lambda x: jax.grad(f)(x) + f(x), np.zeros((2, 2))))


def test_a_rank_deficient_affine_set_is_differentiated_in_its_matrix():
    mixing, v = random.normal(size=(3, 2)), random.normal(size=4)

    def project(rows):
        A = mixing @ rows
        return fn.Affine(A, A @ jnp.ones(4)).prox(v, 1)

    rows = random.normal(size=(2, 4))
    assert_allclose(jacobians(project, rows), [differences(project, rows)] * 2, atol=1e-7)


def test_the_face_of_a_singular_quadratic_is_differentiated_in_its_matrix():
    x, v = jnp.asarray(random.normal(size=(2, 4)))

    def project(root):
        return fn.Quadratic(root.T @ root).optimal_face(x, x, x).prox(v, 1)

    root = random.normal(size=(2, 4))
    assert_allclose(jacobians(project, root), [differences(project, root)] * 2, atol=1e-7)
