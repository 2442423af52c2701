"""Working sets give the solution of the whole problem, or leave it to the main solver."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxpd
from jaxpd import functions as fn
from tests.drivers.models import lad_lasso, lad_lasso_optimum, quantile_optimum, regression_data
from tests.drivers.optimality import assert_optimal_for_l1

WIDE, RESPONSE = regression_data(shape=(50, 1200))
TOP = np.abs(RESPONSE @ WIDE).max()
TALL, NOISE = regression_data(shape=(8000, 7))
TALL[:, 0] = 1
OUTCOME = TALL.sum(axis=1) + NOISE * np.exp(TALL[:, 1] / 2)


def lasso(penalty, matrix=WIDE, target=RESPONSE):
    return jaxpd.composite(fn.L1(penalty), fn.SquaredError(target), matrix)


def quantile_fit(quantile, matrix=TALL, target=OUTCOME, weight=1.0):
    loss = fn.Pinball(target, quantile, weight * np.ones(len(target)))
    return jaxpd.composite(fn.Zero(), loss, matrix)


def needed_the_main_solver(solution):
    """Only the main solver, on the whole problem, reports a time scale."""
    return np.asarray(solution.beta > 0)


def test_explain_names_the_working_sets():
    assert "columns" in str(jaxpd.explain(lasso(1.0))).split("working set")[1]
    assert "rows" in str(jaxpd.explain(quantile_fit(0.5))).split("working set")[1]
    assert "working set" not in str(jaxpd.explain(lasso(1.0), linear_solver="dense"))


@pytest.mark.parametrize("spread", [0, 3], ids=["standard", "unscaled"])
def test_a_wide_lasso_is_optimal_in_every_column(spread):
    matrix = WIDE * np.logspace(-spread, spread, 1200)
    penalty = np.abs(RESPONSE @ matrix).max() / 2
    solution = jaxpd.solve(lasso(penalty, matrix))
    assert solution.converged and not needed_the_main_solver(solution)
    assert_optimal_for_l1(solution.x, (matrix @ solution.x - RESPONSE) @ matrix, penalty, 1e-5)
    assert jaxpd.solve(lasso(penalty, matrix), start=solution).steps == 0


@pytest.mark.slow
def test_a_wide_lasso_on_the_mean_squared_error_needs_no_newton_either():
    penalty = TOP / 2
    problem = jaxpd.composite(fn.L1(penalty / 50), fn.SquaredError(RESPONSE) / 50, WIDE)
    solution = jaxpd.solve(problem)
    assert solution.converged and not needed_the_main_solver(solution)
    assert_optimal_for_l1(solution.x, (WIDE @ solution.x - RESPONSE) @ WIDE, penalty, 1e-5)


@pytest.mark.slow
def test_the_main_solver_takes_over_when_a_working_set_gives_up():
    solution = jaxpd.solve(lasso(TOP / 1e4), tol=1e-9)
    assert solution.converged and needed_the_main_solver(solution)
    assert_optimal_for_l1(solution.x, (WIDE @ solution.x - RESPONSE) @ WIDE, TOP / 1e4, 1e-4)


@pytest.mark.parametrize("limit", [0, 1, 6])
def test_a_working_set_and_the_main_solver_share_the_limit_on_steps(limit):
    with pytest.warns(jaxpd.ConvergenceWarning, match=f"after {limit} steps"):
        solution = jaxpd.solve(lasso(TOP / 1e4), max_steps=limit)
    assert solution.status == jaxpd.Status.MAX_STEPS


def test_a_column_outside_the_set_may_not_hold_nan():
    with pytest.warns(jaxpd.ConvergenceWarning, match="matrix.*NaN"):
        solution = jaxpd.solve(lasso(TOP / 2, np.where(np.arange(1200) == 7, np.nan, WIDE)))
    assert solution.status == jaxpd.Status.NON_FINITE


@pytest.mark.slow
def test_a_logistic_group_lasso_keeps_or_drops_whole_groups():
    labels, groups = np.sign(RESPONSE), np.arange(1200) % 300
    problem = jaxpd.composite(fn.GroupL2(7.0, groups), fn.Logistic(labels), WIDE)
    solution = jaxpd.solve(problem)
    assert solution.converged and not needed_the_main_solver(solution)
    gradient = (-labels * expit(-labels * (WIDE @ solution.x)) @ WIDE).reshape(4, 300)
    x = np.reshape(solution.x, (4, 300))
    used = x.any(axis=0)
    assert 3 < used.sum() < 50 and np.linalg.norm(gradient[:, ~used], axis=0).max() <= 7
    assert_allclose(
        gradient[:, used], -7 * x[:, used] / np.linalg.norm(x[:, used], axis=0), 0, 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.2, 8.0])
def test_a_very_wide_fit_with_a_kinked_loss_has_the_least_objective(penalty):
    matrix, target = regression_data(shape=(20, 2500))
    weights = penalty * np.linspace(1, 2, 2500)
    solution = jaxpd.solve(lad_lasso(weights, matrix, target))
    assert solution.converged and not needed_the_main_solver(solution)
    found = np.abs(matrix @ solution.x - target).sum() + weights @ np.abs(solution.x)
    assert_allclose(found, lad_lasso_optimum(weights, matrix, target), rtol=1e-6)


@pytest.mark.parametrize("quantile", [0.5, 0.97])
@pytest.mark.parametrize("kind", ["plain", "sorted", "rare dummy", "weighted"])
def test_a_tall_quantile_fit_has_the_least_loss_over_all_rows(kind, quantile):
    matrix, target, weight = TALL.copy(), OUTCOME, np.ones(8000)
    if kind == "sorted":
        matrix, target = matrix[target.argsort()], np.sort(target)
    elif kind == "rare dummy":
        matrix[:, 6] = np.isin(np.arange(8000), [5, 4000, 7001])
    elif kind == "weighted":
        weight = np.arange(8000) % 4 * 1.0
    solution = jaxpd.solve(quantile_fit(quantile, matrix, target, weight))
    assert solution.converged and not needed_the_main_solver(solution)
    residual = weight * (target - matrix @ solution.x)
    least = quantile_optimum(0, quantile, weight[:, None] * matrix, weight * target)
    assert_allclose(np.maximum(quantile * residual, (quantile - 1) * residual).sum(), least, 1e-6)


def test_a_start_far_from_the_solution_is_replaced_by_a_sample():
    low, high = (jaxpd.solve(quantile_fit(quantile)) for quantile in (0.03, 0.97))
    moved = jaxpd.solve(quantile_fit(0.97), start=low)
    assert moved.converged and not needed_the_main_solver(moved)
    assert_allclose(moved.objective, high.objective, rtol=1e-6)


@pytest.mark.slow
def test_more_rows_on_the_fit_than_the_set_holds_still_give_the_least_loss():
    target = TALL.sum(axis=1) + NOISE * (np.arange(8000) % 3 == 0)
    solution = jaxpd.solve(quantile_fit(0.5, TALL, target))
    assert solution.converged
    assert_allclose(solution.x, 1, atol=1e-5)


@pytest.mark.slow
def test_a_jitted_working_set_has_the_derivatives_of_the_active_columns():
    def fit(penalty):
        solution = jaxpd.solve(lasso(penalty))
        return solution.x.sum(), solution

    differentiated = jax.jit(jax.grad(fit, has_aux=True))
    for penalty, is_dense in (TOP / 2, False), (TOP / 300, True):
        slope, solution = differentiated(penalty)
        assert needed_the_main_solver(solution) == is_dense
        active, signs = WIDE[:, solution.x != 0], np.sign(solution.x[solution.x != 0])
        assert_allclose(slope, -np.linalg.solve(active.T @ active, signs).sum(), rtol=1e-4)


@pytest.mark.slow
def test_a_path_of_quantiles_moves_its_working_set_along():
    quantiles = np.linspace(0.4, 0.46, 4)
    along = jaxpd.path(quantile_fit, quantiles)
    assert along.converged.all() and not needed_the_main_solver(along).any()
    assert_allclose(along.objective[-1], quantile_optimum(0, 0.46, TALL, OUTCOME), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("varies", ["penalty", "weights"])
def test_a_path_shares_the_gram_matrix_only_if_no_value_changes_it(varies):
    def parts(value):
        weight = 1 + (value if varies == "weights" else 1) * (np.arange(8000) % 2)
        return 100 * value, weight

    def problem(value):
        penalty, weight = parts(value)
        return jaxpd.composite(fn.L1(penalty), fn.SquaredError(OUTCOME, weight), TALL)

    values = np.array([90.0, 30.0, 10.0, 3.0])
    along = jaxpd.path(problem, values)
    assert along.converged.all() and not needed_the_main_solver(along).any()
    for x, (penalty, weight) in zip(along.x, map(parts, values), strict=True):
        assert_optimal_for_l1(x, weight * (TALL @ x - OUTCOME) @ TALL, penalty)


FIRST_SOLVERS = {
    "Gram matrix": ((600, 100), fn.SquaredError),
    "gradient": ((600, 100), fn.Logistic),
    "up to": (WIDE.shape, fn.Logistic),
    "100 columns": ((20, 2500), fn.AbsoluteError),
    "rows": (TALL.shape, fn.Hinge),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "up to")) for n in FIRST_SOLVERS]
)
def test_a_batch_with_a_first_solver_exports_in_float32_under_strict_promotion(name):
    shape, loss = FIRST_SOLVERS[name]

    def fit(penalty, matrix, labels):
        problem = jaxpd.composite(fn.L1(penalty), loss(labels), matrix)
        assert name in dict(jaxpd.explain(problem).rows)["Tried first"]
        return jaxpd.solve(problem, working_dtype=np.float32).x

    arguments = (jax.ShapeDtypeStruct(s, np.float32) for s in ((4,), shape, shape[:1]))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.jit(jax.vmap(fit, (0, None, None)))
        exported = jax.export.export(batch, platforms=("cpu", "cuda"))(*arguments)
    assert exported.out_avals[0].dtype == np.float32
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products and all("HIGHEST" in line and "f64" not in line for line in products)
