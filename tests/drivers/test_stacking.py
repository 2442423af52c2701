"""`linear_solver="qr"`, on regressions whose penalised columns no Cholesky factor resolves."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxpd
from jaxpd import functions as fn
from tests.drivers.models import lad_lasso, lad_lasso_optimum
from tests.drivers.optimality import assert_optimal_for_l1

random = np.random.default_rng(0)
PLAIN = np.c_[np.ones(30), random.normal(size=(30, 2))]
TARGET = PLAIN @ [5.0, 1.0, -2.0] + 0.3 * random.normal(size=30)
RAW = PLAIN + np.array([0, 2e9, 3e9])
"""An intercept and two timestamps, with a condition number of about 1e10 once it is scaled."""
PENALTIES = np.array([1e-6, 1e-3, 1.0])


def ridge(penalty, matrix=RAW):
    return jaxpd.composite(fn.SquaredL2(penalty), fn.SquaredError(TARGET), matrix)


def by_qr(problem, **options):
    return jaxpd.solve(problem, linear_solver="qr", **options)


def exact_ridge(penalty):
    """x, the objective and dx/dpenalty, by Cramer's rule in rational numbers."""
    M, b = (np.vectorize(Fraction)(a) for a in (RAW, TARGET))
    a, c, d = M.T @ M + Fraction(penalty) * np.eye(3, dtype=int)
    adjugate = np.array([np.cross(c, d), np.cross(d, a), np.cross(a, c)])
    inverse = adjugate / (a @ adjugate[0])
    x = inverse @ (b @ M)
    objective = (np.sum((M @ x - b) ** 2) + Fraction(penalty) * x @ x) / 2
    return np.float64(x), float(objective), np.float64(-inverse @ x)


def test_a_jitted_fit_converges_where_the_default_stalls():
    default = jax.jit(jaxpd.solve)(ridge(1e-3))
    found = jax.jit(by_qr)(ridge(1e-3))
    x, objective, _ = exact_ridge(1e-3)
    assert found.converged and not default.converged
    assert_allclose(found.objective, objective, rtol=1e-5)
    assert_allclose(found.x[1:], x[1:], rtol=1e-4)
    assert_allclose(found.multiplier, found.y - TARGET, atol=1e-4)


@pytest.mark.slow
def test_a_direct_call_that_stalls_takes_it_unasked():
    found, asked = jaxpd.solve(ridge(1e-3), history=True), by_qr(ridge(1e-3), history=True)
    assert found.converged and np.nanmax(found.history.steps) == found.steps > asked.steps
    np.testing.assert_array_equal(found.x, asked.x)


@pytest.mark.slow
@pytest.mark.parametrize("driver", ["vmap", "sweep", "path"])
def test_each_member_of_a_family_gets_its_own_variables(driver):
    if driver == "vmap":
        found = jax.jit(jax.vmap(lambda penalty: by_qr(ridge(penalty))))(PENALTIES)
    else:
        found = getattr(jaxpd, driver)(ridge, PENALTIES, linear_solver="qr")
    assert found.converged.all()
    assert_allclose(found.objective, [exact_ridge(p)[1] for p in PENALTIES], rtol=1e-5)


@pytest.mark.slow
def test_the_derivative_on_raw_data_is_the_exact_one():
    change = jax.jit(jax.jacfwd(lambda penalty: by_qr(ridge(penalty)).x))(1e-3)
    assert_allclose(change, exact_ridge(1e-3)[2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_every_leaf_has_its_derivative_also_at_a_weight_of_zero(dtype, rtol):
    def summary(x, y, objective):
        return jnp.sum(x**3) + jnp.sum(y**2) + objective

    def by_formula(penalties, weights, target, M):
        x = jnp.linalg.solve(M.T * weights @ M + jnp.diag(penalties), (weights * target) @ M)
        return summary(x, M @ x, (weights @ (M @ x - target) ** 2 + penalties @ x**2) / 2)

    def by_solver(penalties, weights, target, M):
        found = by_qr(jaxpd.composite(fn.SquaredL2(penalties), fn.SquaredError(target, weights), M))
        return summary(found.x, found.y, found.objective)

    leaves = np.array([0.0, 0.5, 2.0]), np.float64(np.arange(30) % 3), TARGET, PLAIN
    expected = jax.grad(by_formula, (0, 1, 2, 3))(*leaves)
    found = jax.jit(jax.grad(by_solver, (0, 1, 2, 3)))(*map(dtype, leaves))
    for own, exact in zip(found, expected, strict=True):
        assert_allclose(own, exact, atol=rtol * np.abs(exact).max())


@pytest.mark.slow
def test_zeros_are_exact_and_a_sparse_matrix_is_taken():
    found = by_qr(lad_lasso(15.0, scipy.sparse.csr_array(PLAIN), TARGET))
    assert_allclose(found.objective, lad_lasso_optimum(15.0, PLAIN, TARGET), rtol=1e-5)
    assert found.x[1] == 0 and found.x[0] != 0


@pytest.mark.slow
def test_a_loss_with_no_pieces_is_taken_as_it_is():
    labels = np.sign(TARGET - 5)
    found = by_qr(jaxpd.composite(fn.L1(0.5), fn.Logistic(labels), PLAIN))
    x = np.asarray(found.x)
    assert_optimal_for_l1(x, -labels * expit(-labels * (PLAIN @ x)) @ PLAIN, 0.5)
    loss = np.logaddexp(0, -labels * (PLAIN @ x)).sum()
    assert_allclose(found.objective, loss + abs(x).sum() / 2, rtol=1e-5)


@pytest.mark.slow
def test_a_faulty_member_has_its_status_and_no_derivative():
    def objective(penalty):
        found = by_qr(ridge(penalty, PLAIN))
        return found.objective, found.status

    slopes, statuses = jax.jit(jax.vmap(jax.grad(objective, has_aux=True)))(np.r_[1, -1, np.nan])
    Status = jaxpd.Status
    assert list(statuses) == [Status.CONVERGED, Status.INVALID, Status.NON_FINITE]
    assert list(np.isnan(slopes)) == [False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("weight", [0.0, 1e-20])
def test_a_huge_target_that_barely_counts_does_not_round_away_the_others(dtype, weight):
    huge = 100 / np.finfo(dtype).eps
    target, weights = np.r_[huge, TARGET[1:]], np.r_[weight / huge, np.ones(29)]
    loss = fn.SquaredError(dtype(target), dtype(weights))
    found = by_qr(jaxpd.composite(fn.Zero(), loss, dtype(PLAIN)))
    expected, squares = np.linalg.lstsq(PLAIN[1:], TARGET[1:])[:2]
    assert_allclose(found.x, expected, rtol=1e-3)
    assert_allclose(found.objective, (squares[0] + weight * huge) / 2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fill", ["nan", "zero"])
@pytest.mark.parametrize("linear_solver", ["qr", None])
def test_a_fit_that_rounding_spoils_afterwards_has_no_derivative(linear_solver, fill):
    """Its orthogonal columns converge, but float32 cannot hold the intercept that they need."""
    powers = np.float32(np.vander(PLAIN[:, 1] + 1000, 3))

    def fit(target):
        problem = jaxpd.composite(fn.Zero(), fn.SquaredError(target), powers)
        found = jaxpd.solve(problem, tol=1e-6, linear_solver=linear_solver, failed_derivative=fill)
        return found.x[1], found.status

    target = np.float32(100 * PLAIN[:, 1] ** 2 + PLAIN[:, 2] / 10)
    slopes, status = jax.jit(jax.grad(fit, has_aux=True))(target)
    assert status == jaxpd.Status.STALLED
    np.testing.assert_array_equal(slopes, np.nan if fill == "nan" else 0)


@pytest.mark.slow
def test_a_derivative_of_zero_stays_so_in_y_and_with_nan_data():
    def fit(M, target, max_steps):
        problem = jaxpd.composite(fn.L1(1.0), fn.SquaredError(target), M)
        return by_qr(problem, max_steps=max_steps, failed_derivative="zero").y[7]

    gradient = jax.jit(jax.grad(fit, (0, 1)))
    spoilt = np.where(PLAIN[3, 2] == PLAIN, np.nan, PLAIN)
    assert gradient(PLAIN, TARGET, 99)[0].any()
    for given in (PLAIN, TARGET, 1), (PLAIN, spoilt[:, 2], 99), (spoilt, TARGET, 99):
        assert not any(slopes.any() for slopes in gradient(*given))


@pytest.mark.slow
def test_smoothed_derivatives_are_those_of_the_default_route():
    def fit(M, linear_solver):
        problem = jaxpd.composite(fn.L1(40.0), fn.SquaredError(TARGET), M)
        return jaxpd.solve(problem, linear_solver=linear_solver, smoothing=1.0).y[7]

    found, expected = (jax.jit(jax.grad(fit), static_argnums=1)(PLAIN, s) for s in ("qr", None))
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_sweep_that_stalls_is_advised_to_try_it():
    with pytest.warns(jaxpd.ConvergenceWarning, match='try linear_solver="qr"'):
        jaxpd.sweep(ridge, [1e-3])


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (lambda: jaxpd.qp(np.eye(3), np.ones(3), PLAIN, None, 1.0), {}, "a finite loss"),
        (lambda: jaxpd.composite(fn.L2(1.0), fn.L1(1.0), PLAIN), {}, "piecewise quadratic"),
        (lambda: jaxpd.composite(fn.L1(1.0), 2 * fn.L1(1.0), PLAIN), {}, "as weight="),
        (lambda: ridge(1.0), {"minimum_norm": True}, "no minimum_norm"),
    ],
)
def test_what_it_cannot_serve_is_refused_with_the_reason(problem, options, message):
    with pytest.raises(ValueError, match=message):
        by_qr(problem(), **options)


def test_the_plan_is_that_of_the_stacked_matrix():
    wide = jaxpd.composite(fn.L1(1.0), fn.SquaredError(np.ones(3)), PLAIN.T)
    assert "30 × 30" in dict(jaxpd.explain(wide, linear_solver="qr").rows)["Linear algebra"]
