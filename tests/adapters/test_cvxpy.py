"""JaxPD against Clarabel. Small problems are padded to one shape, so few of these compile."""

import importlib
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from cvxpy.tests import solver_test_helpers as helpers
from numpy.testing import assert_allclose

from jaxpd import Status
from jaxpd.cvxpy import JaxPD

RNG = np.random.default_rng(0)
M, TARGET, COST = RNG.normal(size=(12, 6)), RNG.normal(size=12), RNG.normal(size=6)


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def linear_program():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(COST @ x + 3), [M @ x <= 1, cp.sum(x) == 0.5, x >= -2])


def transport():
    plan, cost = cp.Variable((3, 4), nonneg=True), np.abs(M[:3, :4])
    ends = [cp.sum(plan, axis=1) <= [4.1, 5.2, 6.4], cp.sum(plan, axis=0) == [1.5, 2, 3.3, 4.7]]
    return cp.Problem(cp.Maximize(-cp.sum(cp.multiply(cost, plan))), ends)


def infinite_bounds():
    x = cp.Variable(3)
    bounds = [x <= np.array([1, np.inf, 2]), x >= np.array([-np.inf, -1, -np.inf])]
    return cp.Problem(cp.Minimize(x[1] - x[0] - 2 * x[2]), bounds)


def portfolio():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.quad_form(x, M.T @ M) - COST @ x), [x >= 0, cp.sum(x) == 1])


def lasso():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.sum_squares(M @ x - TARGET) + 2 * cp.norm1(x)))


def no_constraints():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.quad_form(x, M.T @ M) + COST @ x))


def only_equalities():
    x = cp.Variable(12)
    return cp.Problem(cp.Minimize(cp.sum_squares(x)), [M.T @ x == COST])


def only_equalities_linear():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(COST @ x), [M[:6] @ x == TARGET[:6]])


def cones():
    x, t = cp.Variable(6), cp.Variable()
    pairs = cp.SOC(np.array([0.1, 0.2]), cp.reshape(x[:4], (2, 2), order="F"))
    constraints = [cp.SOC(t, M @ x - TARGET), pairs, cp.sum(x) == 0.3, x[4] >= 0.4]
    return cp.Problem(cp.Minimize(t), constraints)


def quadratic_in_a_ball():
    x = cp.Variable(6)
    return cp.Problem(cp.Minimize(cp.sum_squares(M @ x - TARGET)), [cp.norm(x) <= 0.1])


def entropy():
    x = cp.Variable(6)
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1, COST @ x >= 0.5])


def every_cone():
    """Its semidefinite cones come in the order of sides 3, 2, 3."""
    x, first, last = cp.Variable(6), cp.Variable((3, 3), PSD=True), cp.Variable((3, 3), PSD=True)
    constraints = [
        first >> M[:3, :3] + M[:3, :3].T,
        cp.bmat([[x[0], 1], [1, x[1]]]) >> 0,
        cp.trace(last) == 1,
        cp.PowCone3D(x[2], x[3], 1, 0.3),
        cp.ExpCone(x[4], 1, x[5]),
    ]
    spectral = cp.trace(first) + cp.trace(M[3:6, :3] @ last)
    return cp.Problem(cp.Minimize(cp.norm(x - COST + 1) + spectral), constraints)


def large_and_sparse():
    x, signal = cp.Variable(300), np.cumsum(np.random.default_rng(1).normal(size=300))
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(299, 300))
    return cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * signal @ x), [differences @ x >= 0.01])


def answers(problem):
    duals = [dual.value for c in problem.constraints for dual in c.dual_variables]
    return [np.copy(value) for value in (*(v.value for v in problem.variables()), *duals)]


def solve_with_clarabel(problem):
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


RARER = (
    transport, infinite_bounds, portfolio, no_constraints, only_equalities, only_equalities_linear,
    quadratic_in_a_ball, entropy, every_cone,
)  # fmt: skip


@pytest.mark.parametrize(
    "make",
    [linear_program, cones]
    + [pytest.param(make, marks=pytest.mark.slow) for make in [lasso, large_and_sparse, *RARER]],
)
def test_values_and_duals_match_clarabel_although_jax_is_in_float32(make):
    ours, theirs = make(), make()
    assert_allclose(ours.solve(solver=JaxPD(), tol=1e-9), solve_with_clarabel(theirs), rtol=1e-8)
    assert ours.status == cp.OPTIMAL
    assert_allclose(ours.solution.opt_val, theirs.solution.opt_val, rtol=1e-8)
    for found, expected in zip(answers(ours), answers(theirs), strict=True):
        assert found.dtype == np.float64
        assert_allclose(found, expected, atol=1e-5)
    assert not jax.config.jax_enable_x64


def test_a_quadratic_objective_is_not_turned_into_a_cone():
    data = portfolio().get_problem_data(JaxPD())[0]
    assert_allclose(data["P"].toarray(), 2 * M.T @ M)
    assert not data["dims"].soc


def test_an_infeasible_problem_has_a_farkas_certificate_in_its_duals():
    x = cp.Variable(2)
    total, floor = cp.sum(x) == 1, x >= 1
    problem = cp.Problem(cp.Minimize(x[0]), [total, floor])
    assert problem.solve(solver=JaxPD()) == np.inf
    assert problem.status == cp.INFEASIBLE and x.value is None
    assert total.dual_value > 0
    assert_allclose(floor.dual_value, total.dual_value, rtol=1e-6)


def test_unbounded_problems_are_reported():
    x = cp.Variable(2)
    for problem, value in [
        (cp.Problem(cp.Maximize(x[0]), [x >= 0]), np.inf),
        (cp.Problem(cp.Minimize(cp.sum(x))), -np.inf),
        (cp.Problem(cp.Minimize(cp.square(x[0]) + x[1]), [x <= 1]), -np.inf),
    ]:
        assert problem.solve(solver=JaxPD()) == value
        assert problem.status == cp.UNBOUNDED


def test_running_out_of_steps_is_a_user_limit_with_a_point():
    problem = linear_program()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JaxPD(), max_steps=1)
    assert problem.status == cp.USER_LIMIT and np.isfinite(problem.value)
    assert problem.solver_stats.num_iters == 1


def test_a_stall_near_the_solution_is_inaccurate():
    problem = portfolio()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JaxPD(), tol=1e-30)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert_allclose(problem.value, solve_with_clarabel(portfolio()), rtol=1e-8)


def test_a_new_instance_starts_from_the_last_solution_unless_told_not_to():
    problem, steps = linear_program(), []
    for warm_start in (True, True, False):
        problem.solve(solver=JaxPD(), warm_start=warm_start)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] == 0 < steps[0] == steps[2]


def test_solves_on_threads_leave_the_warning_filters_alone():
    def status(bound):
        x = cp.Variable(6)
        problem = cp.Problem(cp.Minimize(COST @ x), [x >= 0, x <= bound])
        problem.solve(solver=JaxPD())
        return problem.status

    status(9)  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(status, [9, -9] * 15)) == [cp.OPTIMAL, cp.INFEASIBLE] * 15
    assert warnings.filters == before


def test_a_parameter_may_move_through_infeasible_values():
    x, total = cp.Variable(6), cp.Parameter()
    problem = cp.Problem(cp.Minimize(COST @ x), [x >= 0, cp.sum(x) == total])
    for total.value, expected in [(1, COST.min()), (-1, np.inf), (3, 3 * COST.min())]:
        assert_allclose(problem.solve(solver=JaxPD()), expected, rtol=1e-5)


@pytest.mark.slow
def test_verbose_prints_the_steps_and_the_stats_describe_the_solve(capsys):
    problem = linear_program()
    problem.solve(solver=JaxPD(), verbose=True)
    stats = problem.solver_stats
    assert f"step {stats.num_iters:>6}" in capsys.readouterr().out
    assert stats.solver_name == "JAXPD" and stats.solve_time > 0
    assert stats.extra_stats["status"] is Status.CONVERGED and stats.extra_stats["gap"] <= 1e-6


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"eps": 1e-3}, TypeError, "no option eps; it takes tol"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        linear_program().solve(solver=JaxPD(), **options)


def test_integer_variables_are_refused():
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True) - 0.3))).solve(solver=JaxPD())


def rounded_covariance(decimals):
    return np.cov(0.01 * np.random.default_rng(1).normal(size=(100, 30))).round(decimals)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: np.diag([1, 1, -1e-12]),
        lambda: 1e-8 * np.array([[1, 1.005], [1.005, 1]]),
        lambda: scipy.sparse.diags_array(np.r_[-1e-16, np.ones(299)]),
        lambda: rounded_covariance(12),
        lambda: cp.psd_wrap(rounded_covariance(8)),
    ],
    ids=["diagonal", "tiny", "300 weights", "12 decimals", "psd_wrap"],
)
def test_a_form_that_is_semidefinite_but_for_rounding_is_solved(make):
    P = make()
    x, costs = cp.Variable(P.shape[0]), 1e-4 * np.cos(np.arange(P.shape[0]))
    objective = cp.Minimize(cp.quad_form(x, P) + costs @ x)
    problem = cp.Problem(objective, [cp.sum(x) == 1, x >= 0])
    assert_allclose(problem.solve(solver=JaxPD()), solve_with_clarabel(problem), rtol=1e-4)


def test_an_indefinite_form_under_psd_wrap_is_a_solver_error_with_its_eigenvalues():
    form = cp.quad_form(cp.Variable(2), cp.psd_wrap(np.diag([1, -0.5])))
    with pytest.raises(cp.SolverError, match=r"not convex.*from -1 to 2"):
        cp.Problem(cp.Minimize(form)).solve(solver=JaxPD())


def test_a_bound_that_no_number_meets_is_infeasible():
    x = cp.Variable(2)
    for constraint in (x >= np.array([np.inf, 0]), x <= -np.inf, x[0] == np.inf, x == -np.inf):
        problem = cp.Problem(cp.Minimize(cp.sum(x)), [constraint, x >= -1])
        assert problem.solve(solver=JaxPD()) == np.inf
        assert problem.status == cp.INFEASIBLE


LEFT_OUT = ("_mi_", "lp_7", "bound_attr")
"""These need integer variables, another package, or bounds that are not rows. So for Clarabel."""
STANDARD = {
    f"{group}.{name}": getattr(getattr(helpers, group), name)
    for group in dir(helpers)
    if group.startswith("StandardTest")
    for name in dir(getattr(helpers, group))
    if name.startswith("test_") and not any(word in name for word in LEFT_OUT)
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_own_test_of_a_solver_passes(name):
    STANDARD[name](solver=JaxPD())


def test_a_missing_cvxpy_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxpd.cvxpy")
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r'pip install "jaxpd\[cvxpy\]"'):
        importlib.import_module("jaxpd.cvxpy")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_a_cone_program_whose_solution_is_zero_is_solved(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    matrix, target = rng.normal(size=(32, 6)), rng.normal(size=32)
    loose = cp.norm(matrix @ x - target) <= 1.1 * np.linalg.norm(target)
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [loose])
    problem.solve(solver=JaxPD())
    assert problem.status == "optimal"
    assert_allclose(x.value, 0, atol=1e-7)
