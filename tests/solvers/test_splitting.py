"""Batches over one matrix, which take splitting or quasi-Newton steps on one shared factor."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sklearn.datasets
import sklearn.linear_model

import jaxpd
from benchmarks.data import qp_batch
from jaxpd import Status
from jaxpd import functions as fn
from jaxpd import operators as op
from tests.drivers.models import quantile_optimum, regression_data
from tests.drivers.optimality import assert_optimal_for_l1


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def assert_most_needed_no_newton(batch):
    assert batch.converged.all() and np.mean(batch.steps == 1) >= 0.7


def design(shape):
    matrix, noise = regression_data(np.float32, shape)
    matrix += matrix[:, :1]
    return matrix, matrix[:, :5].sum(1) + noise


def test_a_nested_grid_of_quantile_fits_has_the_optima_zeros_and_slopes_of_single_fits():
    (matrix, target), folds = design((600, 100)), np.arange(600) % 2 == np.arange(2)[:, None]
    penalties, quantiles = np.float32([1, 3, 10, 30]), np.float32([0.5, 0.7, 0.8, 0.4])

    def fit(weights, penalty, quantile):
        loss = fn.Pinball(target, quantile, weights)
        solution = jaxpd.solve(jaxpd.composite(fn.L1(penalty), loss, matrix))
        return solution.objective, solution

    over_penalties = jax.vmap(jax.value_and_grad(fit, 1, has_aux=True), (None, 0, 0))
    grid = jax.jit(jax.vmap(over_penalties, (0, None, None)))
    (_, fits), slopes = grid(np.float32(folds), penalties, quantiles)
    assert_most_needed_no_newton(fits)
    for fold, row in zip(folds, np.float64(fits.x), strict=True):
        for x, penalty, level in zip(row, penalties, quantiles, strict=True):
            r = (target - matrix @ x)[fold]
            value = np.maximum(level * r, (level - 1) * r).sum() + penalty * np.abs(x).sum()
            least = quantile_optimum(penalty, level, matrix[fold], target[fold])
            assert value == pytest.approx(least, rel=1e-3)
    assert np.count_nonzero(fits.x[:, -1]) <= 30
    np.testing.assert_allclose(slopes, np.abs(fits.x).sum(-1), rtol=2e-2)  # the envelope theorem


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wide", "raw columns", "groups"])
def test_other_matrices_and_penalties_have_clarabel_s_objective(kind):
    matrix, target = design((120, 200) if kind == "wide" else (600, 200))
    size, penalties = matrix.shape[1], np.float32([20, 25, 30, 35, 40, 45])
    shares, x = np.ones(size, np.float32), cp.Variable(size)
    if kind == "raw columns":
        shares = np.geomspace(1, 30, size, dtype=np.float32)
        matrix, target = matrix * shares + 10, target + 50
        matrix[:, 0], shares[0] = 1, 0
    norm = cp.norm1(cp.multiply(shares, x))
    if kind == "groups":
        norm = cp.sum(cp.norm(cp.reshape(x, (-1, 4), "C"), axis=1))

    def problem(weight):
        f = fn.GroupL2(weight, np.arange(size) // 4) if kind == "groups" else fn.L1(weight * shares)
        return jaxpd.composite(f, fn.AbsoluteError(target), matrix)

    fits = jaxpd.sweep(problem, penalties)
    assert_most_needed_no_newton(fits)
    for found, penalty in zip(np.float64(fits.x), penalties, strict=True):
        cost = cp.norm1(matrix @ x - target) + penalty * norm
        least, x.value = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), found
        assert cost.value == pytest.approx(least, rel=1e-3)


def test_qps_that_share_their_matrices_each_get_their_own_status():
    (P,), _, (G,), (h,) = map(np.float32, qp_batch(1, 32, 60))
    G[1], costs = -G[0], np.float32(np.random.default_rng(1).normal(size=(12, 32)))
    bounds = np.tile(np.abs(h), (12, 1))
    bounds[3, :2], costs[5, 0] = -1, np.nan

    @jax.jit
    @jax.vmap
    def solve(q, h, start=None):
        return jaxpd.solve(jaxpd.qp(P, q, G, None, h), start=start)

    batch, x = solve(costs, bounds), cp.Variable(32)
    assert [batch.status[3], batch.status[5]] == [Status.INFEASIBLE, Status.NON_FINITE]
    sound = np.delete(np.arange(12), [3, 5])
    assert_most_needed_no_newton(jax.tree.map(lambda leaf: leaf[sound], batch))
    for i in sound:
        cost = cp.quad_form(x, np.float64(P), True) / 2 + costs[i] @ x
        cp.Problem(cp.Minimize(cost), [G @ x <= bounds[i]]).solve(cp.CLARABEL)
        np.testing.assert_allclose(batch.x[i], x.value, atol=2e-3)
    assert not solve(costs, bounds, batch).steps[sound].any()


@pytest.mark.slow
def test_a_quadratic_shares_its_factor_beside_a_diagonal_with_a_zero():
    (P,), *_ = map(np.float32, qp_batch(1, 12, 1))
    costs, scales = np.float32(np.random.default_rng(1).normal(size=(8, 12))), np.arange(12) / 8

    def problem(q):
        return jaxpd.composite(fn.Quadratic(P, q), fn.L1(), op.Diagonal(np.float32(scales)))

    fits = jaxpd.sweep(problem, costs)
    assert_most_needed_no_newton(fits)
    for found, q in zip(fits.x, costs, strict=True):
        x = cp.Variable(12)
        cost = cp.quad_form(x, np.float64(P), True) / 2 + q @ x + scales @ cp.abs(x)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
        np.testing.assert_allclose(found, x.value, atol=2e-3)


@pytest.mark.parametrize(
    "kind", ["intercept", *(pytest.param(k, marks=pytest.mark.slow) for k in ("none", "soft"))]
)
def test_multinomial_ridge_on_raw_digits_has_scikit_learn_s_probabilities(kind):
    features, labels = (part[:600] for part in sklearn.datasets.load_digits(return_X_y=True))
    shares, strengths = np.eye(10)[labels], np.float32([0.01, 0.1, 1, 100])
    shares = 0.9 * shares + 0.01 if kind == "soft" else shares
    loss = fn.Multinomial(shares if kind == "soft" else labels)

    def scores(C):
        f, M = fn.SquaredL2(1 / C), op.Dense(features)
        if kind == "intercept":
            f, M = fn.Separable((f, fn.Zero())), op.hstack((features, np.ones((600, 1))))
        return jaxpd.solve(jaxpd.composite(f, loss, M))

    fits = jax.jit(jax.vmap(scores))(strengths)
    assert fits.converged.all() and (fits.steps == 1).all()
    rows, classes = np.nonzero(shares)
    for y, C in zip(fits.y[::2], strengths[::2], strict=True):
        options = {"solver": "newton-cg", "tol": 1e-9, "fit_intercept": kind == "intercept"}
        model = sklearn.linear_model.LogisticRegression(C=C, **options)
        model.fit(features[rows], classes, shares[rows, classes])
        np.testing.assert_allclose(jax.nn.softmax(y), model.predict_proba(features), atol=2e-3)


def test_quasi_newton_steps_reach_exact_zeros_on_correlated_columns():
    matrix, target = design((300, 20))
    labels, penalties = np.sign(target), np.float32([0.3, 1, 3, 10, 30])

    def problem(penalty):
        return jaxpd.composite(fn.L1(penalty), fn.Logistic(labels), matrix + 2 * matrix[:, :1])

    fits, M = jaxpd.sweep(problem, penalties), matrix + 2 * matrix[:, :1]
    assert fits.converged.all() and (fits.steps == 1).all()
    for x, penalty in zip(fits.x, penalties, strict=True):
        gradient = -(labels * jax.nn.sigmoid(-labels * (M @ np.float64(x)))) @ M
        assert_optimal_for_l1(x, gradient, penalty, 1e-2)
    assert jnp.count_nonzero(fits.x[-1]) < 10
