"""With its defaults, `solve` agrees with other solvers: on real sizes, and on every function."""

import cvxpy as cp
import jax
import jax.flatten_util
import numpy as np
import pytest
import scipy.optimize

import jaxpd
from benchmarks.data import lad_data, randhie
from jaxpd import functions as fn
from jaxpd import operators as op
from tests.drivers import harsh_problems, random_problems
from tests.drivers.models import lad_lasso, lad_lasso_optimum, quantile_optimum, regression_data
from tests.functions.table import TABLE

PRECISIONS = [(np.float64, 1e-5), (np.float32, 1e-3)]


def dual_bound(matrix, target, l2, multiplier):
    """By weak duality, no x has a lower objective than this."""
    u = np.clip(np.asarray(multiplier, float), -1, 1)
    correlations = np.abs(u @ matrix)
    if l2:
        return -target @ u - np.sum(np.maximum(correlations - 0.2, 0) ** 2) / (2 * l2)
    return -target @ u * min(1, 0.2 / correlations.max())


@pytest.mark.slow
@pytest.mark.parametrize("l2", [0.0, 0.2], ids=["lasso", "elastic net"])
@pytest.mark.parametrize("shape", [(300, 3000), (400, 5000)])
def test_the_papers_example_is_solved_in_both_precisions(shape, l2):
    matrix, target = lad_data(*shape)

    def fit(dtype):
        loss = fn.AbsoluteError(target.astype(dtype))
        return jaxpd.solve(jaxpd.composite(fn.ElasticNet(0.2, l2), loss, matrix.astype(dtype)))

    bound = dual_bound(matrix, target, l2, fit(np.float64).multiplier)
    for dtype, tol in PRECISIONS:
        x = np.asarray(fit(dtype).x, float)
        value = 0.2 * np.abs(x).sum() + l2 / 2 * x @ x + np.abs(matrix @ x - target).sum()
        assert value == pytest.approx(bound, rel=tol)


@pytest.mark.slow
@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
def test_unscaled_real_data_are_fitted_in_both_precisions(quantile):
    matrix, target = randhie()
    optimum = quantile_optimum(0, quantile, matrix, target)
    for dtype, tol in PRECISIONS:
        loss = fn.Pinball(target.astype(dtype), quantile)
        r = target - matrix @ jaxpd.solve(jaxpd.composite(fn.Zero(), loss, matrix.astype(dtype))).x
        assert np.maximum(quantile * r, (quantile - 1) * r).sum() == pytest.approx(optimum, rel=tol)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_every_function_works_with_solve(name):
    entry = TABLE[name]
    size = int(np.prod(entry.shape))
    matrix, target = regression_data(shape=(size + 2, size))
    x = cp.Variable(entry.shape)
    value, rules = entry.form(x)
    loss = cp.sum_squares(matrix @ cp.vec(x, "C") - 3 * target) / 2
    expected = cp.Problem(cp.Minimize(value + loss), rules).solve(cp.CLARABEL)
    shape = jax.tree.map(np.shape, entry.unpack(np.zeros(entry.shape)))
    operator = op.FromFunction(lambda x: matrix @ jax.flatten_util.ravel_pytree(x)[0], shape)
    solution = jaxpd.solve(jaxpd.composite(entry.function, fn.SquaredError(3 * target), operator))
    assert solution.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("structure", range(6))
def test_random_problems_in_random_units_never_get_a_false_status(structure):
    verdicts = [random_problems.verdict(structure, seed) for seed in range(20)]
    assert [verdict for verdict in verdicts if verdict[-1]] == []
    assert sum(status not in ("STALLED", "MAX_STEPS") for _, _, status, _ in verdicts) >= 16


@pytest.mark.slow
@pytest.mark.parametrize("route", harsh_problems.ROUTES)
def test_harsh_data_never_get_a_false_status(route):
    structure = next(s for s in harsh_problems.STRUCTURES if s[0] == route)
    verdicts = [harsh_problems.verdict(structure, np.float64, seed) for seed in range(5)]
    assert [verdict for verdict in verdicts if verdict[-1]] == []
    assert sum(status == "CONVERGED" for _, status, _ in verdicts) >= 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "dtype", "seeds", "converges"),
    [
        (("tall", "absolute", "l1"), np.float32, [96, 156], False),
        (("wide", "absolute", "l1"), np.float32, [226], False),
        (("qdldl", "absolute", "l1"), np.float32, [72], False),
        (("light rows", "absolute", "l1"), np.float64, [61, 71, 81], False),
        (("light rows", "absolute", "l1"), np.float32, [151], False),
        (("small rows", "absolute", "l1"), np.float64, [7, 55], True),
        (("small rows", "squares", "ridge"), np.float64, [6, 41, 56], True),
    ],
)
def test_small_residuals_at_a_wrong_fit_do_not_converge(structure, dtype, seeds, converges):
    """A penalty, or rows that the loss barely counts, is all that tells these columns apart."""
    for seed in seeds:
        _, status, fault = harsh_problems.verdict(structure, dtype, seed)
        assert fault is None and (status == "CONVERGED" or not converges)


@pytest.mark.slow
def test_a_runaway_iterate_does_not_make_an_infeasible_lp_pass_for_an_unbounded_one():
    _, truth, status, _ = random_problems.verdict(2, 41)
    assert truth == "infeasible" and status in ("INFEASIBLE", "STALLED")


def first_order(problem):
    solution = jaxpd.solve(problem, linear_solver="iterative")
    assert "first-order" in str(jaxpd.explain(problem, linear_solver="iterative"))
    assert solution.beta == 0  # Newton's methods leave their β here
    return solution


class TestFirstOrderPath:
    @pytest.mark.parametrize(("dtype", "tol"), PRECISIONS)
    def test_a_lad_lasso_is_solved(self, dtype, tol):
        data = regression_data(dtype, (25, 61))
        solution = first_order(lad_lasso(1.0, *data))
        assert solution.steps > 100
        assert solution.objective == pytest.approx(lad_lasso_optimum(1.0, *data), rel=tol)

    @pytest.mark.slow
    def test_the_constraint_may_scale_y_and_have_a_right_hand_side(self):
        matrix, target = regression_data(shape=(25, 61))
        B = 2.5 * op.Identity(25)
        solution = first_order(jaxpd.Problem(fn.L1(1.0), fn.L1(2.5), matrix, B, target))
        assert solution.objective == pytest.approx(lad_lasso_optimum(1.0, matrix, target), rel=1e-5)

    @pytest.mark.slow
    def test_a_block_that_the_constraint_leaves_out_is_minimised_alone(self):
        matrix, target = regression_data(shape=(25, 61))
        B = 0.0 * op.Identity(25)
        solution = first_order(jaxpd.Problem(fn.L1(1.0), fn.AbsoluteError(1.0), matrix, B, target))
        expected = scipy.optimize.linprog(np.ones(122), A_eq=np.c_[matrix, -matrix], b_eq=target)
        assert solution.objective == pytest.approx(expected.fun, rel=1e-5)
        np.testing.assert_allclose(solution.y, 1.0)

    @pytest.mark.slow
    def test_an_lp_is_solved_or_refuted(self):
        A, q = regression_data(shape=(21, 7))[0], np.ones(7)
        expected = scipy.optimize.linprog(q, A, np.ones(21), bounds=(None, None)).fun
        solution = first_order(jaxpd.qp(None, q, A, -np.inf, np.ones(21)))
        assert solution.objective == pytest.approx(expected, rel=1e-5)
        with pytest.warns(jaxpd.ConvergenceWarning, match="infeasible"):
            first_order(jaxpd.qp(None, q, A, -np.inf, -np.ones(21)))
        with pytest.warns(jaxpd.ConvergenceWarning, match="unbounded"):
            first_order(jaxpd.qp(None, q, np.abs(A), -np.inf, np.ones(21)))

    @pytest.mark.slow
    def test_strong_convexity_is_used_whichever_block_has_it(self):
        class Undeclared(fn.SquaredError):
            strong_convexity = 0.0

        image = np.random.default_rng(0).normal(size=(24, 24)) + 5 * np.tri(24)
        edges, penalty = op.Gradient(image.shape), fn.L21(1.0, 0)
        plain = first_order(jaxpd.composite(Undeclared(image), penalty, edges))
        for problem in (
            jaxpd.composite(fn.SquaredError(image), penalty, edges),
            jaxpd.Problem(penalty, fn.SquaredError(image), op.Identity((2, 24, 24)), -edges),
        ):
            fast = first_order(problem)
            assert fast.steps < plain.steps
            assert fast.objective == pytest.approx(float(plain.objective), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jaxpd.Joint(jaxpd.schedules.geometric(2.0)),
        jaxpd.Linearized(jaxpd.Schedule(alpha=0.5, beta=0.5), swap=True),
    ],
    ids=["joint", "linearized"],
)
def test_a_given_method_is_stepped_as_run_steps_it(method):
    data = regression_data()
    solution = jaxpd.solve(lad_lasso(2.0, *data), method, tol=1e-5)
    assert solution.objective == pytest.approx(lad_lasso_optimum(2.0, *data), rel=1e-4)
    state, _ = jaxpd.run(lad_lasso(2.0, *data), method, int(solution.steps))
    np.testing.assert_allclose(solution.multiplier, state.multiplier, atol=1e-9)
