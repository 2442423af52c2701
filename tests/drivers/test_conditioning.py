"""Columns as users have them: years, raw powers and meter readings, also in float32."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.datasets

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._scaling.whitening import least_share
from jaxpd.cvxpy import JaxPD
from tests.drivers.harsh_problems import reference
from tests.drivers.models import quantile_optimum

ROWS = 250
RANDOM = np.random.default_rng(0)
YEARS = RANDOM.integers(1990, 2021, ROWS).astype(float)
U, NOISE = (YEARS - 2005) / 15, RANDOM.normal(size=ROWS)
UNIFORM, OTHER, THIRD = RANDOM.uniform(-1, 1, (3, ROWS))
ONES = np.ones(ROWS)
DESIGNS = {
    "centred cubic": (
        [ONES, *(YEARS**k - np.mean(YEARS**k) for k in (1, 2, 3))],
        10 * np.sin(3 * U) + 3 * U**2,
    ),
    "meter": ([ONES, 3e7 + 50 * UNIFORM, OTHER, THIRD], 20 * UNIFORM),
    "quadratic": ([ONES, YEARS, YEARS**2, OTHER], 10 * U**2),
    "intercept last": ([OTHER, YEARS**2, YEARS, ONES], 10 * U**2),
    "dummies": ([ONES, OTHER > 0, OTHER <= 0, YEARS], 3 * U),
}


def orthogonal(matrix):
    """A basis of the columns as they were rounded."""
    matrix = np.asarray(matrix, float)
    left, values, _ = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    return left[:, values > 1e-14 * values[0]]


def residual(matrix, x, target):
    return np.float64(np.longdouble(matrix) @ np.longdouble(x) - np.longdouble(target))


def median_fit(matrix, target, **options):
    return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.AbsoluteError(target), matrix), **options)


JITTED_FIT = jax.jit(median_fit)


@pytest.mark.parametrize(
    "fit", [median_fit, pytest.param(JITTED_FIT, marks=pytest.mark.slow)], ids=["eager", "traced"]
)
@pytest.mark.parametrize("name", DESIGNS)
def test_raw_columns_give_the_least_loss_in_float32(name, fit):
    columns, trend = DESIGNS[name]
    matrix, target = np.float32(columns).T, np.float32(trend + NOISE)
    solution = fit(matrix, target)
    least = 2 * quantile_optimum(0, 0.5, orthogonal(matrix), np.float64(target))
    loss = np.abs(residual(matrix, solution.x, target)).sum()
    assert solution.converged or name == "centred cubic"
    assert loss == pytest.approx(least, rel=1e-3 if solution.converged else 0.05)


@pytest.mark.slow
def test_a_sparse_matrix_with_a_meter_reading_gives_the_least_loss_in_float32():
    dummies = np.eye(12)[np.arange(ROWS) % 12, 1:]
    matrix = np.float32(np.c_[dummies[:, :5], 3e7 + 50 * UNIFORM, dummies[:, 5:], ONES])
    target = np.float32(20 * UNIFORM + dummies[:, 0] + NOISE)
    least = 2 * quantile_optimum(0, 0.5, orthogonal(matrix), np.float64(target))
    for fit in median_fit, JITTED_FIT:
        solution = fit(op.Sparse(scipy.sparse.csr_array(matrix)), target)
        assert solution.converged
        assert np.abs(residual(matrix, solution.x, target)).sum() == pytest.approx(least, rel=1e-3)


@pytest.mark.slow
def test_rows_in_very_different_units_do_not_pass_for_dependent_columns():
    units, matrix = np.logspace(-3, 3, ROWS), np.c_[ONES, UNIFORM, OTHER, 3 * OTHER]
    loss = fn.AbsoluteError(np.float32(units * NOISE), np.float32(1 / units))
    solution = jaxpd.solve(jaxpd.composite(fn.Zero(), loss, np.float32(units[:, None] * matrix)))
    least = 2 * quantile_optimum(0, 0.5, matrix, NOISE)
    assert solution.converged and solution.objective == pytest.approx(least, rel=1e-3)


def penalised_but_the_trend(weights, matrix, target):
    return jaxpd.solve(jaxpd.composite(fn.L1(weights), fn.AbsoluteError(target), matrix))


@pytest.mark.slow
def test_traced_weights_of_zero_free_their_columns_as_constants_do():
    columns, trend = DESIGNS["quadratic"]
    matrix, target = np.float32(columns).T, np.float32(trend + NOISE)
    weights = np.float32([[0, 0, 0, 2], [0, 0, 0, 900]])
    direct = penalised_but_the_trend(weights[0], matrix, target)
    traced = jax.jit(penalised_but_the_trend)(weights[0], matrix, target)
    assert direct.converged and traced.converged and traced.steps == direct.steps
    np.testing.assert_allclose(traced.scaling.x, direct.scaling.x, rtol=1e-3)

    def family(w):
        return jaxpd.composite(fn.L1(w), fn.AbsoluteError(target), matrix)

    least = 2 * quantile_optimum(0, 0.5, orthogonal(matrix[:, :3]), np.float64(target))
    batched = jax.vmap(penalised_but_the_trend, (0, None, None))(weights, matrix, target)
    for batch in batched, jax.jit(lambda w: jaxpd.path(family, w))(weights):
        assert batch.converged.all() and batch.x[1, 3] == 0
        assert np.abs(residual(matrix, batch.x[1], target)).sum() == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(batch.scaling.x[0], direct.scaling.x, rtol=1e-3)


def test_spare_places_among_the_free_columns_change_no_share():
    matrix = np.c_[UNIFORM, OTHER + 0.3, ONES]
    expected = min(np.var(matrix[:, :2], axis=0) / np.mean(matrix[:, :2] ** 2, axis=0))
    assert least_share(matrix, np.int32([2, 3, 3])) == pytest.approx(expected)


@pytest.mark.slow
def test_a_weight_of_zero_has_its_derivative_although_its_column_is_raw():
    matrix, target = np.c_[ONES, 1e5 + 50 * UNIFORM], 20 * UNIFORM + NOISE

    @jax.jit
    def fit(weights):
        return jaxpd.solve(
            jaxpd.composite(fn.SquaredL2(weights), fn.SquaredError(target), matrix)
        ).x

    inverse = np.linalg.pinv(matrix)
    expected = -inverse @ inverse.T * (inverse @ target)
    np.testing.assert_allclose(jax.jacobian(fit)(np.zeros(2)), expected, rtol=1e-3)


def test_a_start_is_carried_into_the_new_variables():
    matrix, target = np.float32(DESIGNS["quadratic"][0]).T, np.float32(10 * U**2 + NOISE)
    cold = median_fit(matrix, target)
    assert median_fit(matrix, target, start=cold).steps < cold.steps


def ill_conditioned(condition, seed):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(m, 8)))[0] for m in (60, 8))
    return left * np.geomspace(1, 1 / condition, 8) @ right.T, random.normal(size=60)


@jax.jit
def barely_penalised(penalty, matrix, target):
    """A traced scalar counts as a penalty, so no change of variables applies."""
    return jaxpd.solve(jaxpd.composite(fn.L1(penalty), fn.SquaredError(target), matrix))


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1e3, 1e5, 1e6, 1e8])
def test_ill_conditioned_least_squares_is_within_ten_tol(condition):
    for seed in range(10):
        matrix, target = ill_conditioned(condition, seed)
        basis = orthogonal(matrix)
        least = np.sum((basis @ (target @ basis) - target) ** 2)
        free = jaxpd.solve(jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix))
        unknown = barely_penalised(0.0, matrix, target)
        assert free.converged and (unknown.converged or condition > 1e6)
        for solution in [free, unknown] if unknown.converged else [free]:
            assert np.sum(residual(matrix, solution.x, target) ** 2) <= least * (1 + 1e-5)


@pytest.mark.slow
def test_a_penalised_timestamp_is_centred_beside_a_free_intercept_of_a_pytree():
    features, target = np.c_[1.7e9 + 50 * UNIFORM, OTHER], 20 * UNIFORM + NOISE

    def fit(features, penalty):
        f = fn.Separable({"slopes": fn.L1(penalty), "intercept": fn.Zero()})
        M = op.hstack({"slopes": features, "intercept": ONES[:, None]})
        solution = jaxpd.solve(jaxpd.composite(f, fn.SquaredError(target), M))
        return solution.x["slopes"], solution.converged

    penalties, centred = np.array([1.0, 300.0]), features - features.mean(axis=0)
    slopes, converged = jax.vmap(fit, (None, 0))(features, penalties)
    assert converged.all() and slopes[1, 1] == 0
    for x, penalty in zip(np.asarray(slopes), penalties, strict=True):
        correlations = (target - centred @ x) @ centred
        np.testing.assert_allclose(correlations[x != 0], penalty * np.sign(x[x != 0]), rtol=1e-3)


@pytest.mark.slow
def test_derivatives_in_float32_are_those_of_the_normal_equations():
    matrix, target = np.float32([ONES, YEARS, 1e3 * OTHER, 100 + THIRD]).T, np.float32(U + NOISE)

    def slope(matrix, target):
        return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix)).x[1]

    by_matrix, by_target = jax.jit(jax.grad(slope, (0, 1)))(matrix, target)
    inverse = np.linalg.pinv(np.float64(matrix))
    x = inverse @ target
    expected = np.outer(target - matrix @ x, inverse @ inverse[1]) - np.outer(inverse[1], x)
    for found, true in (by_target, inverse[1]), (by_matrix, expected):
        assert np.all(np.linalg.norm(found - true, axis=0) <= 2e-3 * np.linalg.norm(true, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_portfolio_whose_least_variance_is_zero_converges(seed):
    returns = 0.01 * np.random.default_rng(seed).normal(size=(60, 100))
    P, rows = np.cov(returns.T), np.r_[np.ones((1, 100)), np.eye(100)]
    solution = jaxpd.solve(jaxpd.qp(P, 0.0, rows, np.r_[1, np.full(100, -0.05)], 1.0))
    w = np.asarray(solution.x)
    assert solution.converged and abs(w.sum() - 1) < 1e-6 and w.min() > -0.05 - 1e-6
    assert w @ P @ w < 1e-12 * np.trace(P) / 100


@pytest.mark.slow
@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares])
@pytest.mark.parametrize("name", ["longley", "scotland"])
def test_an_exact_fit_to_raw_economic_data_converges(name, loss):
    data = getattr(statsmodels.datasets, name).load()
    matrix = np.c_[np.ones(len(data.exog)), data.exog]
    target, x = matrix @ np.linalg.lstsq(matrix, data.endog)[0], cp.Variable(matrix.shape[1])
    model = cp.Problem(cp.Minimize(loss(matrix @ x - target)))
    model.solve(solver=JaxPD())
    assert model.status == cp.OPTIMAL
    np.testing.assert_allclose(matrix @ x.value, target, rtol=1e-9)


METER = np.float32(DESIGNS["meter"][0]).T


def far_fits(**options):
    """Median fits to float32 targets far from zero, each with the warnings that it gave."""
    for offset in np.arange(1, 9) * 1e5:
        target = np.float32(offset + 20 * UNIFORM + NOISE)
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = median_fit(METER, target, **options)
        yield offset, target, solution, caught


@pytest.mark.slow
def test_a_fit_that_float32_cannot_hold_is_not_converged_and_no_looser_tol_is_advised():
    """Rounding decides which of these offsets it can hold."""
    advice = []
    for offset, target, solution, caught in far_fits():
        least = 2 * quantile_optimum(0, 0.5, orthogonal(METER), np.float64(target) - offset)
        if solution.converged:
            assert np.abs(residual(METER, solution.x, target)).sum() <= least * (1 + 1e-3)
        else:
            advice.append(str(caught[0].message).lower())
    assert advice and all("centre" in text and "raise tol" not in text for text in advice)


@pytest.mark.slow
def test_a_fit_that_runs_out_of_steps_with_only_its_gap_left_is_told_the_likely_causes():
    advice = []
    for *_, fit, caught in far_fits(max_steps=40, working_dtype=np.float32):
        only_gap = max(fit.primal_residual, fit.dual_residual) <= 1e-4 < fit.gap
        if fit.status == jaxpd.Status.MAX_STEPS and only_gap:
            advice.append(str(caught[0].message))
    assert advice
    for cure in "Raise max_steps", "centre", "far from zero", "jax_enable_x64":
        assert all(cure in text for text in advice)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [fn.SquaredError, fn.AbsoluteError])
def test_a_float32_target_far_from_zero_is_fitted_or_not_converged(loss):
    """The noise is 1, so at the last offsets it is less than a rounding of the target."""
    matrix, power, converged = np.float32([ONES, UNIFORM, OTHER, THIRD]).T, 1, []
    for offset in 1e3, 1e5, 3e6, 1e7, 3e7:
        target = np.float32(offset + 5 * UNIFORM + NOISE)
        with warnings.catch_warnings(action="ignore"):
            solution = jaxpd.solve(jaxpd.composite(fn.Zero(), loss(target), matrix))
        centred = np.float64(target) - offset
        if loss is fn.SquaredError:
            least, power = np.linalg.lstsq(np.float64(matrix), centred)[1][0], 2
        else:
            least = 2 * quantile_optimum(0, 0.5, orthogonal(matrix), centred)
        found = np.sum(np.abs(residual(matrix, solution.x, target)) ** power)
        assert not solution.converged or found <= least * (1 + 1e-3)
        converged.append(bool(solution.converged))
    assert converged[:2] == [True, True]


def test_a_constant_target_is_fitted_exactly():
    matrix, target = np.float32([ONES, UNIFORM, OTHER, THIRD]).T, np.full(ROWS, 1e6 / 3, "float32")
    solution = median_fit(matrix, target)
    assert solution.converged
    np.testing.assert_allclose(matrix @ np.asarray(solution.x), target, rtol=1e-6)


@pytest.mark.slow
def test_a_penalised_fit_that_stalls_is_solved_again_and_keeps_its_zeros():
    matrix = np.array([ONES, 1e10 + UNIFORM, 1e8 + OTHER, 1e-9 * THIRD]).T
    target, weight = 3 * UNIFORM + NOISE, 1e-4
    problem = jaxpd.composite(fn.L1(weight), fn.AbsoluteError(target), matrix)
    assert not jax.jit(jaxpd.solve)(problem).converged  # the first attempt alone
    solution = jaxpd.solve(problem)
    best = reference(matrix[:, :3], target, "absolute", "l1", weight)

    def objective(x):
        return np.abs(residual(matrix, x, target)).sum() + weight * np.abs(x).sum()

    assert solution.converged and solution.x[3] == 0
    assert objective(solution.x) <= objective(np.r_[best, 0]) * (1 + 1e-5)
    np.testing.assert_allclose(solution.objective, objective(solution.x), rtol=1e-5)
    misses = np.abs(error := residual(matrix, solution.x, target)) > 1e-3
    np.testing.assert_allclose(solution.multiplier[misses], np.sign(error[misses]), atol=1e-4)
    with pytest.warns(jaxpd.ConvergenceWarning):
        assert jaxpd.solve(problem, max_steps=3).steps == 3


def nearly_dependent():
    """Two columns differ by a millionth, and the target follows their difference."""
    return np.array([ONES, UNIFORM, UNIFORM + 1e-6 * OTHER, THIRD]).T, OTHER + 0.3 * NOISE


def as_qp(matrix, target):
    return jaxpd.qp(matrix.T @ matrix, -target @ matrix, np.eye(4)[[0, 3]], -5, 5)


def with_constraint_rows(matrix, target):
    g = fn.Separable((fn.SquaredError(target), fn.Box(-5, 5)))
    return jaxpd.composite(fn.Zero(), g, op.vstack((matrix, np.eye(4)[[0, 3]])))


def in_a_large_ball(matrix, target):
    return jaxpd.composite(fn.L2Ball(1e8), fn.AbsoluteError(target), matrix)


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_qp, with_constraint_rows, in_a_large_ball])
def test_first_order_steps_do_not_stop_on_the_plateau_of_nearly_dependent_columns(form):
    """No constraint is active. On the plateau the fit misses nearly all of the target."""
    matrix, target = nearly_dependent()
    with warnings.catch_warnings(action="ignore"):
        options = {"tol": 1e-4, "max_steps": 2000, "linear_solver": "iterative"}
        solution = jaxpd.solve(form(matrix, target), **options)
    least = np.linalg.lstsq(matrix, target)[1][0]
    assert not solution.converged or np.sum(residual(matrix, solution.x, target) ** 2) < 1.1 * least


@pytest.mark.slow
def test_a_wide_lasso_whose_target_is_far_from_zero_is_solved_again_about_its_mean():
    random, weight = np.random.default_rng(0), 1e-3
    matrix = np.c_[np.ones(50), random.normal(size=(50, 999))]
    target = 1e7 + matrix[:, 1] + random.normal(size=50)
    problem = jaxpd.composite(fn.L1(weight), fn.SquaredError(target), matrix)
    assert not jax.jit(jaxpd.solve)(problem).converged  # the first attempt alone
    solution = jaxpd.solve(problem)
    x, z = np.asarray(solution.x), cp.Variable(1000)
    # The intercept stays positive, so its penalty is linear and the offset's share a constant.
    cost = cp.sum_squares(matrix @ z - (target - 1e7)) / 2 + weight * (z[0] + cp.norm1(z[1:]))
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-12)
    z.value = np.r_[x[0] - 1e7, x[1:]]
    assert solution.converged and np.count_nonzero(x) <= 50
    assert cost.value == pytest.approx(least, rel=1e-4)
    traced = jax.jit(lambda problem: jaxpd.solve(problem, linear_solver="qr"))(problem)
    assert traced.converged and traced.objective == pytest.approx(least + weight * 1e7, rel=1e-5)


def deviations_as_lp(offset, m=24):
    """The least sum of t with |Mx − b| ≤ t, for an intercept and a column far from zero."""
    rng, eye = np.random.default_rng(0), np.eye(m)
    centred = np.c_[np.ones(m), rng.normal(size=(m, 2))]
    target = centred @ [1, 2, -1] + 0.3 * rng.normal(size=m)
    matrix = centred + np.array([0, offset, 0])
    centred[:, 1] = matrix[:, 1] - offset
    least = np.abs(centred @ reference(centred, target, "absolute", "none", 0) - target).sum()
    rows, cost = np.block([[matrix, -eye], [-matrix, -eye]]), np.r_[np.zeros(3), np.ones(m)]
    return cost, rows, np.r_[target, -target], least


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_lp_s_free_columns_are_conditioned_too(form):
    cost, rows, bounds, least = deviations_as_lp(1e9)
    solution = jaxpd.solve(jaxpd.qp(None, cost, form(rows), None, bounds))
    assert solution.converged and solution.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", [None, "iterative"])
@pytest.mark.parametrize("has_two_matrices", [False, True])
def test_an_lp_whose_columns_stay_nearly_dependent_is_right_or_not_converged(
    linear_solver, has_two_matrices
):
    @jax.jit
    def solve(cost, rows, bounds):  # a traced cost may not be zero, so no column is changed
        problem = jaxpd.qp(None, cost, rows, None, bounds)
        if has_two_matrices:  # y is the intercept and the slacks
            g = fn.Separable((fn.Zero(), fn.NonNegative()))
            B = op.hstack((rows[:, :1], np.eye(len(rows))))
            problem = jaxpd.Problem(f=fn.Linear(cost[1:]), g=g, A=rows[:, 1:], B=B, b=bounds)
        return jaxpd.solve(problem, linear_solver=linear_solver, max_steps=30_000)

    for offset in (1, 1e11, 3e11):
        *data, least = deviations_as_lp(offset)
        solution = solve(*data)
        assert solution.converged or offset > 1
        assert not solution.converged or solution.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("bound", [1e15, np.inf])
def test_bounds_that_are_far_away_do_not_hide_nearly_dependent_columns(bound):
    for offset in (1, 1e10, 1e11, 3e11):
        cost, rows, upper, least = deviations_as_lp(offset)
        # These rows are as long as the columns, so they make the matrix look well conditioned.
        rows = np.r_[rows, np.eye(3, len(cost)) * np.array([[1], [offset], [1]])]
        lower, upper = np.r_[upper - np.inf, [-bound] * 3], np.r_[upper, [bound] * 3]
        with warnings.catch_warnings(action="ignore"):
            solution = jaxpd.solve(jaxpd.qp(None, cost, rows, lower, upper))
        assert solution.converged or offset > 1
        assert not solution.converged or solution.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.slow
def test_a_feasible_point_that_float32_cannot_hold_is_not_converged():
    for origin in (100, 500):
        years = origin + np.linspace(0, 20, 30)
        matrix = np.vander(years, 4).astype(np.float32)
        exact, curve = np.float64(matrix), (years - origin - 10.37) ** 3 / 73
        wanted = exact @ (np.linalg.lstsq(exact / exact[0], curve)[0] / exact[0])
        lower, upper = np.float32(wanted - 0.02), np.float32(wanted + 0.02)
        with warnings.catch_warnings(action="ignore"):
            solution = jaxpd.solve(jaxpd.qp(None, np.zeros(4, np.float32), matrix, lower, upper))
        fit = exact @ np.float64(solution.x)
        assert solution.converged or origin == 500
        assert not solution.converged or np.max(np.maximum(lower - fit, fit - upper)) < 0.01


@pytest.mark.slow
def test_a_wide_elastic_net_has_clarabel_s_objective_under_strict_promotion():
    rng, x = np.random.default_rng(0), cp.Variable(300)
    matrix, target = rng.normal(size=(60, 300)), rng.normal(size=60)
    cost = cp.norm1(x) + cp.sum_squares(x) + cp.norm1(matrix @ x - target)
    with jax.numpy_dtype_promotion("strict"):
        solution = jaxpd.solve(
            jaxpd.composite(fn.ElasticNet(1.0, 2.0), fn.AbsoluteError(target), matrix)
        )
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert solution.objective == pytest.approx(best, rel=1e-5)


def test_a_float32_fit_that_interpolates_converges_to_the_rounded_solution():
    """With so light a ridge, the solution is the least x that meets every row."""
    rng = np.random.default_rng(0)
    matrix, target = np.float32(rng.normal(size=(12, 30))), np.float32(rng.normal(size=12))
    solution = jaxpd.solve(jaxpd.composite(fn.SquaredL2(1e-6), fn.AbsoluteError(target), matrix))
    assert solution.converged
    least = np.linalg.pinv(np.float64(matrix)) @ target
    np.testing.assert_allclose(solution.x, least, atol=1e-4 * np.abs(least).max())
