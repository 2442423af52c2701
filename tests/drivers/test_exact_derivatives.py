"""A converged float32 solve has the derivative of the exact solution, however stiff it is."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import sklearn.datasets
import statsmodels.api as sm

import jaxpd
from jaxpd import functions as fn
from tests.drivers import random_derivatives
from tests.drivers.calling import each_way
from tests.drivers.models import regression_data


def assert_near(found, expected, share):
    assert np.linalg.norm(found - expected) <= share * np.linalg.norm(expected)


def quantile_jacobian(matrix, target, quantile):
    """In the target: the inverse of the rows whose multipliers are strictly inside their bounds."""
    scaled, bounds = matrix / np.linalg.norm(matrix, axis=0), (quantile - 1, quantile)
    u = scipy.optimize.linprog(-target, A_eq=scaled.T, b_eq=0 * scaled[0], bounds=bounds).x
    basis, jacobian = (bounds[0] + 1e-9 < u) & (u < bounds[1] - 1e-9), np.zeros(matrix.T.shape)
    jacobian[:, basis] = np.linalg.inv(matrix[basis])
    return jacobian


def quantile_fit(target, matrix):
    return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.Pinball(target, 0.73), matrix)).x


@each_way
def test_the_jacobian_of_a_quantile_fit_is_the_inverse_of_its_basis(call):
    jacobian = jax.jacrev(quantile_fit)
    for seed in range(5):
        matrix, target = map(np.float64, regression_data(np.float32, (1600, 8), seed))
        assert_near(call(jacobian, target, matrix), quantile_jacobian(matrix, target, 0.73), 1e-4)


@each_way
def test_the_slope_in_a_quantile_fit_s_ridge_is_that_of_clarabel_s_fits(call):
    def error(ridge, matrix, target):
        problem = jaxpd.composite(fn.SquaredL2(ridge), fn.Pinball(target, 0.73), matrix)
        return jnp.sum((jaxpd.solve(problem).x - 1) ** 2)

    slope = jax.grad(error)
    for seed in range(8):
        matrix, noise = regression_data(np.float32, (400, 8), seed)
        data = np.float64(matrix), np.float64(matrix.sum(1) + noise)
        before, after = (
            random_derivatives.reference("ridge quantile", (*data, matrix[0], ridge / 30))
            for ridge in (29.999, 30.001)
        )
        expected = np.sum((after - 1) ** 2 - (before - 1) ** 2) / 0.002
        assert call(slope, 30, *data) == pytest.approx(expected, rel=1e-2, abs=1e-6)


@each_way
def test_a_safety_filter_with_a_stiff_slack_has_the_jacobian_of_its_active_set(call):
    """min ½‖u − v‖² + ½·10⁸‖s‖² with Gu − s ≤ h, s ≥ 0 and |u| ≤ 1."""
    random, P = np.random.default_rng(0), np.diag(np.float32([1, 1] + [1e8] * 4))
    rows, limits = random.normal(size=(64, 4, 2)), 0.7 * random.normal(size=(64, 4)) + 0.3
    wishes = 1.5 * random.normal(size=(64, 2))

    def control(v, G, h):
        A = jnp.float32(np.r_[-np.eye(4, 6, k=2), np.eye(6)]).at[:4, :2].set(G)
        lower = jnp.float32([-np.inf] * 4 + [-1, -1] + [0] * 4)
        upper = jnp.concatenate([h, jnp.float32([1, 1] + [np.inf] * 4)])
        return jaxpd.solve(jaxpd.qp(P, jnp.pad(-v, (0, 4)), A, lower, upper)).x[:2]

    def by_enumeration(v, G, h):
        """Each choice of slacks in use and of bounds gives a point. The best is the solution."""
        found = []
        for *used, a, b in itertools.product(*[(0, 1)] * 4, *[(0, -1, 1)] * 2):
            stiff, free, u = (
                1e4 * np.array(used)[:, None] * G,
                np.equal([a, b], 0),
                np.array([a, b], float),
            )
            inverse = np.linalg.pinv(np.r_[np.eye(2), stiff] * free)
            u += inverse @ np.r_[v - u, 1e4 * h * np.array(used) - stiff @ u]
            cost = np.sum((u - v) ** 2) + 1e8 * np.sum(np.maximum(G @ u - h, 0) ** 2)
            found += [(cost, inverse[:, :2])] * int(np.abs(u).max() <= 1 + 1e-12)
        return min(found, key=lambda pair: pair[0])[1]

    jacobian = jax.jacrev(control)
    for data in zip(*map(np.float32, (wishes, rows, limits)), strict=True):
        expected = by_enumeration(*map(np.float64, data))
        np.testing.assert_allclose(call(jacobian, *data), expected, atol=1e-3)


@each_way
def test_a_hodrick_prescott_filter_has_its_derivative_in_the_weight(call):
    series = sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().interpolate()
    series, weight = np.float32(series), 129_600
    D = np.diff(np.eye(len(series)), 2, axis=0)
    H = np.eye(len(series)) + weight * D.T @ D

    def trend(weight, series):
        problem = jaxpd.composite(fn.SquaredError(series), fn.SquaredL2(weight), np.float32(D))
        return jaxpd.solve(problem).x

    expected = -np.linalg.solve(H, D.T @ (D @ np.linalg.solve(H, series)))
    assert_near(call(jax.jacfwd(trend), weight, series), expected, 1e-3)


def raw_data(name):
    if name == "diabetes":
        features, target = sklearn.datasets.load_diabetes(return_X_y=True, scaled=False)
    else:
        data = getattr(sm.datasets, name).load_pandas()
        features, target = data.exog, data.endog
    return np.float64(np.float32(np.c_[np.ones(len(target)), features])), np.float32(target)


@each_way
def test_fits_to_raw_data_have_the_jacobians_of_their_formulas(call):
    """Longley's columns are among the most nearly dependent that real data have."""
    matrix, target = raw_data("longley")

    def fits(target, matrix):
        loss = fn.SquaredError(target)
        return [jaxpd.solve(jaxpd.composite(f, loss, matrix)).x for f in (fn.SquaredL2(), fn.L1(9))]

    ridge, lasso = call(jax.jacrev(fits), target, matrix)
    assert_near(ridge, np.linalg.pinv(np.r_[matrix, np.eye(7)])[:, : len(matrix)], 1e-3)
    scales, z = np.linalg.norm(matrix, axis=0), cp.Variable(7)
    cost = cp.sum_squares(matrix / scales @ z - target) / 2 + 9 * cp.norm1(z / scales)
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert_near(lasso, np.linalg.pinv(matrix * (np.abs(z.value) > 1e-2)), 1e-3)
    matrix, target = raw_data("diabetes")
    found = call(jax.jacrev(quantile_fit), target, matrix)
    assert_near(found, quantile_jacobian(matrix, np.float64(target), 0.73), 1e-3)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        pytest.param(model, shape, marks=[pytest.mark.slow] * (model != "QP"))
        for model, shape in zip(
            random_derivatives.MODELS, itertools.cycle(random_derivatives.SHAPES[::-1])
        )
    ],
)
def test_random_problems_have_right_derivatives_in_both_modes(model, shape):
    seeds = range(4 if shape[0] > 1000 else 12)
    verdicts = [random_derivatives.verdict(model, shape, seed) for seed in seeds]
    assert set(verdicts) <= {"right", "not judged"} and verdicts.count("right") >= len(seeds) / 2
