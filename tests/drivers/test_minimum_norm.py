"""`minimum_norm=True` picks the least solution, in the user's units, from any start."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from tests.drivers.models import regression_data


def starting_at(problem, x):
    x = jnp.asarray(x, float)
    return dataclasses.replace(jaxpd.solve(problem), x=x, y=problem.A @ x)


def assert_near(found, expected, tol=1e-6):
    assert np.linalg.norm(found - expected) <= tol * np.linalg.norm(expected)


def least_squares(matrix, target):
    return jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_badly_scaled_least_squares_gives_the_pseudoinverse_solution(seed):
    matrix, target = regression_data(shape=(6, 15), seed=seed)
    matrix *= np.logspace(-3, 3, 15) * np.logspace(-1, 1, 6)[:, None]
    problem, expected = least_squares(matrix, target), np.linalg.pinv(matrix) @ target
    for start in None, starting_at(problem, np.ones(15)):
        assert_near(jaxpd.solve(problem, minimum_norm=True, start=start).x, expected)
    assert np.linalg.norm(jaxpd.solve(problem).x) > 2 * np.linalg.norm(expected)


@pytest.mark.slow
def test_its_derivative_is_the_pseudoinverse():
    matrix, target = regression_data(shape=(6, 15))
    fit = jax.jacrev(lambda t: jaxpd.solve(least_squares(matrix, t), minimum_norm=True).x)
    assert_near(fit(target), np.linalg.pinv(matrix))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_duplicated_columns_share_equally(dtype, tol):
    matrix, target = np.array([[1, 1, 0], [0, 0, 1]], dtype), np.array([2, 1], dtype)
    problem = jaxpd.composite(fn.L1(0.2), fn.AbsoluteError(target), matrix)
    start = starting_at(problem, [2, 0, 0])
    assert_near(jaxpd.solve(problem, minimum_norm=True, start=start).x, np.ones(3), tol)
    assert jaxpd.solve(problem, start=start).x[0] > 1.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_an_lp_gives_the_least_point_of_its_optimal_face_whatever_the_rows_units(seed):
    rng = np.random.default_rng(seed)
    A, inside = rng.normal(size=(14, 6)), 3 * rng.normal(size=6)
    upper = A @ inside + np.r_[0, 0, rng.uniform(0.5, 2, 12)]
    q = -A[:2].T @ rng.uniform(0.5, 2, 2)  # optimal wherever the first two rows are tight
    x = cp.Variable(6)
    face = [A @ x <= upper, A[:2] @ x == upper[:2]]
    cp.Problem(cp.Minimize(cp.sum_squares(x)), face).solve(
        cp.CLARABEL, tol_gap_rel=1e-12, tol_gap_abs=1e-12, tol_feas=1e-12
    )
    for rows in np.ones(14), 10 ** rng.uniform(-4, 4, 14):
        problem = jaxpd.qp(None, q, rows[:, None] * A, -np.inf, rows * upper)
        start = starting_at(problem, inside)
        assert_near(jaxpd.solve(problem, minimum_norm=True, start=start).x, x.value)
        assert np.linalg.norm(jaxpd.solve(problem, start=start).x - x.value) > 0.1


@pytest.mark.slow
def test_a_problem_counts_y_in_the_norm_too():
    problem = jaxpd.Problem(fn.Zero(), fn.NonNegative(), [[1.0, 30.0]], [[2.0]], [9.05])
    solution = jaxpd.solve(problem, minimum_norm=True)
    assert_near(np.r_[solution.x, solution.y], np.array([1, 30, 2]) / 100)


@pytest.mark.slow
def test_a_singular_quadratic_gives_the_least_minimiser():
    direction = np.array([1.0, 10.0, 100.0])
    problem = jaxpd.qp(np.outer(direction, direction), -direction, np.diag(direction), -5.0, 5.0)
    assert_near(jaxpd.solve(problem, minimum_norm=True).x, direction / (direction @ direction))


@pytest.mark.slow
def test_a_function_that_knows_no_faces_gives_the_least_solution():
    class Hinged(fn.Function):
        def __call__(self, y):
            return jnp.sum(jnp.maximum(1 - y, 0) ** 2) / 2

        def prox(self, v, step):
            return jnp.where(v < 1, (v + step) / (1 + step), v)

    problem = jaxpd.composite(fn.Zero(), Hinged(), [[1.0, 20.0, 0.0]])
    solution = jaxpd.solve(problem, minimum_norm=True, start=starting_at(problem, [5, 5, 5]))
    assert_near(solution.x, np.array([1, 20, 0]) / 401, 1e-5)


@pytest.mark.slow
def test_an_infeasible_problem_keeps_its_status():
    A = np.random.default_rng(0).normal(size=(14, 6))
    A[1] = -A[0]
    with pytest.warns(jaxpd.ConvergenceWarning, match="infeasible"):
        jaxpd.solve(jaxpd.qp(None, np.zeros(6), A, -np.inf, -np.ones(14)), minimum_norm=True)
