"""Sums and matrix variables, and the models of the manual, each against Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

RNG = np.random.default_rng(0)
M, TARGET, TARGETS = RNG.normal(size=(20, 6)), RNG.normal(size=20), RNG.normal(size=(20, 3))
LABELS, GROUPS, RANKED = RNG.integers(3, size=20), np.arange(6) // 2, np.linspace(4, 0.5, 6)
LOSS = fn.SquaredError(TARGET)


def squares(x, target=TARGET):
    return cp.sum_squares(M @ x - target) / 2


def nonnegative_lasso():
    x = cp.Variable(6, nonneg=True)
    return jaxpd.composite(fn.L1(1.0) + fn.NonNegative(), LOSS, M), x, cp.sum(x) + squares(x), []


def sparse_group_lasso():
    x = cp.Variable(6)
    penalty = cp.norm1(x) + 2 * sum(cp.norm(x[k == GROUPS]) for k in range(3))
    problem = jaxpd.composite(fn.L1(1.0) + fn.GroupL2(2.0, GROUPS), LOSS, M)
    return problem, x, penalty + squares(x), []


def multi_task_lasso():
    x = cp.Variable((6, 3))
    problem = jaxpd.composite(fn.L21(6.0, axis=1), fn.SquaredError(TARGETS), M)
    return problem, x, 6 * cp.sum(cp.norm(x, axis=1)) + squares(x, TARGETS), []


def graphical_lasso():
    x, covariance, weights = cp.Variable((6, 6), PSD=True), np.cov(M.T), 0.1 * (1 - np.eye(6))
    likelihood = fn.NegativeLogDet() + fn.Linear(covariance)
    problem = jaxpd.composite(likelihood, fn.L1(weights), op.Identity((6, 6)))
    penalty = cp.sum(cp.multiply(weights, cp.abs(x)))
    return problem, x, cp.trace(covariance @ x) - cp.log_det(x) + penalty, []


def slope():
    x = cp.Variable(6)
    problem = jaxpd.composite(fn.SortedL1(RANKED), LOSS, M)
    return problem, x, cp.dotsort(cp.abs(x), RANKED) + squares(x), []


def multinomial_regression():
    x = cp.Variable((6, 3))
    loss = cp.sum(cp.log_sum_exp(M @ x, axis=1)) - cp.sum((M @ x)[np.arange(20), LABELS])
    problem = jaxpd.composite(fn.SquaredL2(1.0), fn.Multinomial(LABELS), M)
    return problem, x, loss + cp.sum_squares(x) / 2, []


def entropic_transport():
    x, cost = cp.Variable((4, 6)), M[:4] ** 2
    supply, demand = np.full(4, 1 / 4), np.arange(1, 7) / 21
    sums = op.FromFunction(lambda plan: (plan.sum(1), plan.sum(0)), (4, 6))
    problem = jaxpd.Problem(fn.NegativeEntropy(0.1) + fn.Linear(cost), A=sums, b=(supply, demand))
    objective = cp.sum(cp.multiply(cost, x) - 0.1 * cp.entr(x))
    return problem, x, objective, [cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand]


def worst_rows_near_a_prior():
    x = cp.Variable(6)
    problem = jaxpd.composite(fn.KullbackLeibler(RANKED), fn.SumLargest(5), M)
    return problem, x, cp.sum(cp.kl_div(x, RANKED)) + cp.sum_largest(M @ x, 5), []


def squared_hinge_machine():
    x, signs = cp.Variable(6), np.sign(TARGET)
    problem = jaxpd.composite(fn.L1(1.0), fn.SquaredHinge(signs), M)
    return problem, x, cp.norm1(x) + cp.sum_squares(cp.pos(1 - cp.multiply(signs, M @ x))), []


def split_sums():
    x = cp.Variable(6)
    f = 2 * (fn.LInf(1.0) + fn.L1(0.5)) + fn.L2Ball(0.3)
    problem = jaxpd.composite(f, LOSS + fn.Huber(TARGET, 0.5), M)
    losses = squares(x) + cp.sum(cp.huber(M @ x - TARGET, 0.5)) / 2
    return problem, x, 2 * cp.norm_inf(x) + cp.norm1(x) + losses, [cp.norm(x) <= 0.3]


def split_sum_under_equations():
    x = cp.Variable(6)
    problem = jaxpd.Problem(fn.L1(1.0) + fn.Quadratic(M.T @ M), A=M[:2], b=TARGET[:2])
    return problem, x, cp.norm1(x) + squares(x, 0), [M[:2] @ x == TARGET[:2]]


def least(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return problem.solution.opt_val


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        multinomial_regression,
        split_sums,
        nonnegative_lasso,
        sparse_group_lasso,
        multi_task_lasso,
        graphical_lasso,
        slope,
        entropic_transport,
        worst_rows_near_a_prior,
        squared_hinge_machine,
        split_sum_under_equations,
    ],
)
def test_a_model_has_clarabels_solution(model):
    problem, x, objective, constraints = model()
    solution = jaxpd.solve(problem, tol=1e-9)
    assert_allclose(solution.objective, least(objective, constraints), rtol=1e-7)
    assert_allclose(solution.x, x.value, atol=1e-4)
    assert jax.tree.structure(solution.multiplier) == problem.A.target.structure


@pytest.mark.slow
def test_a_split_solution_is_in_the_users_variables_and_is_a_start():
    problem = split_sums()[0]
    solution = jaxpd.solve(problem, tol=1e-9)
    error = M @ solution.x - TARGET
    assert_allclose(solution.y, M @ solution.x, atol=1e-8)
    assert_allclose(solution.multiplier, error + np.clip(error, -0.5, 0.5), atol=1e-7)
    assert solution.certificate.y.shape == solution.scaling.multiplier.shape == (20,)
    assert problem.f(solution.x) < np.inf
    assert_allclose(jaxpd.solve(problem, tol=1e-9, start=solution).x, solution.x, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("driver", [jaxpd.path, jaxpd.sweep])
def test_a_family_of_sums_is_split(driver):
    def make(weight):
        return jaxpd.composite(fn.L1(weight) + fn.Hyperplane(1.0, 0.0), LOSS, M)

    solutions, x = driver(make, [0.5, 2.0], tol=1e-9), cp.Variable(6)
    assert solutions.y.shape == solutions.multiplier.shape == (2, 20)
    for weight, found in zip([0.5, 2.0], solutions.x, strict=True):
        least(weight * cp.norm1(x) + squares(x), [cp.sum(x) == 0])
        assert_allclose(found, x.value, atol=1e-6)


@pytest.mark.slow
def test_sums_in_both_blocks_and_inside_a_separable_are_split_and_differentiated():
    def solve(weight):
        f = fn.Separable({"a": fn.L1(weight) + fn.LInf(1.0), "b": fn.SquaredL2(1.0)})
        g = fn.SquaredError(TARGET[:3]) + fn.L2(0.5).shift(TARGETS[0]) + fn.L1(0.1)
        A = op.hstack({"a": M[:4, :4], "b": M[:4, 4:]})
        return jaxpd.solve(jaxpd.Problem(f, g, A, TARGETS[:4], TARGET[:4]), tol=1e-9)

    a, b, y = cp.Variable(4), cp.Variable(2), cp.Variable(3)
    of_x = 0.3 * cp.norm1(a) + cp.norm_inf(a) + cp.sum_squares(b) / 2
    of_y = cp.sum_squares(y - TARGET[:3]) / 2 + cp.norm(y - TARGETS[0]) / 2 + 0.1 * cp.norm1(y)
    rows = M[:4] @ cp.hstack([a, b]) + TARGETS[:4] @ y == TARGET[:4]
    solution, change = jax.jvp(solve, (0.3,), (1.0,))
    assert_allclose(solution.objective, least(of_x + of_y, [rows]), rtol=1e-7)
    found = [*solution.x["a"], *solution.x["b"], *solution.y, *solution.multiplier]
    assert_allclose(found, [*a.value, *b.value, *y.value, *rows.dual_value], atol=1e-4)
    assert_allclose(change.objective, np.abs(a.value).sum(), atol=1e-4)


@pytest.mark.parametrize(
    "f",
    [
        fn.NonNegative() + 2 * fn.L1(0.2),
        fn.Box(-0.5, 1) + fn.Linear(RANKED) + fn.Huber(0.3),
        fn.L2(0.5) + fn.L1(0.2) + fn.SquaredL2(0.5),
        fn.SquaredL2(RANKED) + fn.Box(0, 0.2),
        fn.NonNegative() + fn.Box(-1, 0.5),
        sum([fn.NonNegative(), fn.GroupL2(0.3, GROUPS), fn.L1(0.1)]),
    ],
    ids=range(6),
)
def test_a_sum_has_a_prox_in_any_order_and_no_nearby_point_is_better(f):
    v = 2 * M[0]
    x = f.prox(v, 0.7)
    points = x + np.r_[np.zeros((1, 6)), 1e-3 * np.eye(6), -1e-3 * np.eye(6)]
    values = 0.7 * jax.vmap(f)(points) + np.sum((points - v) ** 2, axis=1) / 2
    assert np.isfinite(values[0]) and np.argmin(values) == 0


@pytest.mark.parametrize("matrix", [M, scipy.sparse.csr_array(M)], ids=["dense", "sparse"])
def test_a_matrix_of_targets_gives_every_part_of_the_variable_a_column_for_each(matrix):
    design = op.hstack({"slopes": matrix, "intercept": np.ones((20, 1))})
    A = jaxpd.composite(fn.Zero(), fn.Huber(TARGETS), design).A
    x = {"slopes": TARGETS[:6], "intercept": TARGETS[:1]}
    assert_allclose(A @ x, M @ x["slopes"] + x["intercept"])
    assert_allclose((A.T @ TARGETS)["slopes"], M.T @ TARGETS)
    assert_allclose(A.to_dense(float) @ A.source.pack(x), (A @ x).ravel())


def test_the_columns_may_come_from_f_but_a_vector_of_targets_is_never_spread_over_them():
    problem = jaxpd.composite(fn.SquaredError(TARGETS), fn.L21(1.0, axis=1), M.T)
    assert problem.A.output_shape == (6, 3)
    for rows in (3, 4):
        with pytest.raises(ValueError, match="target of SquaredError"):
            jaxpd.composite(fn.SquaredError(TARGETS), fn.SquaredError(TARGET[:rows]), M.T[:rows])


def test_traced_labels_need_the_number_of_classes():
    def shape(labels, **options):
        return jaxpd.composite(fn.Zero(), fn.Multinomial(labels, **options), M).A.source.zeros(
            float
        )

    assert jax.eval_shape(lambda labels: shape(labels, classes=4), LABELS).shape == (6, 4)
    with pytest.raises(ValueError, match="classes="):
        jax.eval_shape(shape, LABELS)


@pytest.mark.slow
def test_a_qp_without_a_matrix_is_unconstrained_or_bounds_x_itself():
    P, q = M.T @ M, -M.T @ TARGET
    for problem in (jaxpd.qp(P, q), jaxpd.qp(P, q, None)):
        assert_allclose(jaxpd.solve(problem, tol=1e-9).x, np.linalg.solve(P, -q), atol=1e-8)
    x = cp.Variable(6)
    least(squares(x), [x >= 0, x <= 0.2])
    assert_allclose(jaxpd.solve(jaxpd.qp(P, q, lower=0, upper=0.2)).x, x.value, atol=1e-5)


def test_a_quadratic_plus_a_box_is_solved_as_the_qp_that_it_is_and_keeps_its_bounds():
    random = np.random.default_rng(0)
    root, q, signs = random.normal(size=(30, 30)), random.normal(size=30), np.resize([1.0, -1], 30)
    f = fn.Quadratic(root @ root.T / 30, q) + fn.Box(0.0, 1.0)
    problem = jaxpd.composite(f, fn.Box(0.0, 0.0), signs[None])
    assert "interior" in str(jaxpd.explain(problem))
    x = cp.Variable(30)
    cost = cp.sum_squares(root.T @ x) / 60 + q @ x
    cp.Problem(cp.Minimize(cost), [x >= 0, x <= 1, signs @ x == 0]).solve(cp.CLARABEL)
    found = np.asarray(jaxpd.solve(problem).x)
    np.testing.assert_allclose(found, x.value, atol=1e-5)
    assert np.array_equal(np.isin(found, [0, 1]), np.minimum(x.value, 1 - x.value) < 1e-5)
