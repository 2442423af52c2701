"""A large number in one row, bound or cost excuses no error in another. Tiny ones do no harm."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxpd
from jaxpd import Status
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd.cvxpy import JaxPD, Layer
from tests.drivers import lopsided_programs
from tests.drivers.calling import each_way

INF = np.inf
pytestmark = pytest.mark.filterwarnings("ignore::jaxpd.ConvergenceWarning")


def lp(cost, rows, lower, upper):
    return jaxpd.solve(jaxpd.qp(None, cost, rows, lower, upper))


def padded(cost, rows, lower, upper):
    """With empty rows up to three, so that the small cases share a program."""
    spare = 3 - len(rows)
    return cost, [*rows, *[[0, 0]] * spare], [*lower, *[-INF] * spare], [*upper, *[INF] * spare]


@each_way
def test_two_diets_of_very_different_sizes_are_both_met(call):
    for seed in range(5):
        random = np.random.default_rng(seed)
        foods, prices = random.uniform(0.1, 1, (2, 5, 5)), random.uniform(1, 2, (2, 5))
        demands = random.uniform(0.5, 1.5, (2, 5)) * [[1], [1e8]]
        rows = np.r_[scipy.linalg.block_diag(*foods), np.eye(10)]
        solution = call(lp, prices.ravel(), rows, np.r_[demands.ravel(), [0] * 10], [INF] * 20)
        assert solution.converged
        for x, food, price, demand in zip(
            np.float64(solution.x).reshape(2, 5), foods, prices, demands, strict=True
        ):
            assert np.all(food @ x >= demand * (1 - 2e-4)) and x.min() >= -2e-4 * demand.min()
            best = scipy.optimize.linprog(price, -food, -demand / demand[0]).fun * demand[0]
            assert price @ x == pytest.approx(best, rel=2e-3)


@each_way
def test_a_large_number_elsewhere_hides_no_verdict(call):
    clash = padded([1, 1], [[1, 0], [1, 0], [0, 1]], [0.01, -INF, 1e6], [INF, 0, INF])
    assert call(lp, *clash).status == Status.INFEASIBLE
    slope = padded([-1, 1e8], [[1, 0], [0, 1], [1, 1]], [0, 1, 0], [INF] * 3)
    assert call(lp, *slope).status == Status.UNBOUNDED
    for far in 1e9, 1e15:
        solution = call(lp, [1, 1], [[1, 0], [0, 1], [1, -1]], [0, 0, 0], [far, far, INF])
        assert solution.converged
        np.testing.assert_allclose(solution.x, 0, atol=1e-4)


@pytest.mark.slow
def test_a_bound_that_is_only_rounding_sets_no_scale():
    random = np.random.default_rng(0)
    rows, x = random.normal(size=(6, 12)), np.r_[random.uniform(1, 2, 3), np.zeros(9)]
    cost, floors = random.uniform(1, 2, 12) * (x == 0), np.r_[np.sin(np.pi), np.zeros(11)]
    solution = lp(cost, np.r_[rows, np.eye(12)], np.r_[rows @ x, floors], [*rows @ x, *[INF] * 12])
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


def test_a_far_bound_in_a_cvxpy_model_excuses_nothing():
    x = cp.Variable(2)
    model = cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, x <= 1e15, x[0] >= x[1]])
    assert model.solve(solver=JaxPD()) == pytest.approx(0, abs=1e-6)
    assert model.status == cp.OPTIMAL


@each_way
def test_a_solution_that_is_far_away_is_found(call):
    first, last = np.eye(40)[[0, -1]]
    growth = call(lp, -last, np.eye(40) - 1.5 * np.eye(40, k=-1), [-INF] * 40, first)
    assert growth.converged and growth.x[-1] == pytest.approx(1.5**39, rel=1e-3)
    doubling = call(lp, 0 * last, np.eye(40) - 2 * np.eye(40, k=-1), first, first)
    assert doubling.converged and doubling.x[-1] == pytest.approx(2.0**39, rel=1e-2)


@each_way
def test_a_regulator_converges_all_the_way_to_rest(call):
    horizon, F, B = 8, np.array([[1, 0.25], [0, 1]]), np.array([[0.03125], [0.25]])
    P = np.diag(np.float32([10, 1] * (horizon + 1) + [0.1] * horizon))
    states = np.kron(np.eye(horizon + 1, k=-1), F) - np.eye(2 * horizon + 2)
    dynamics = np.c_[states, np.kron(np.eye(horizon + 1, horizon, k=-1), B)]
    rows = np.float32(np.r_[dynamics, np.eye(len(P))[2:]])
    limits = jnp.float32([0] * len(states) + [2, 1] * horizon + [1] * horizon)

    def control(state, start=None):
        bounds = (bound.at[:2].set(-state) for bound in (-limits, limits))
        return jaxpd.solve(jaxpd.qp(P, 0 * P[0], rows, *bounds), start=start)

    def step(carry, _):
        solution = control(*carry)
        state = np.float32(F) @ carry[0] + np.float32(B[:, 0]) * solution.x[-horizon]
        return (state, solution), solution.converged

    def loop(state):
        (state, _), converged = jax.lax.scan(step, (state, control(state)), length=200)
        return state, converged

    state, converged = call(loop, [1, 0])
    assert converged.all() and np.abs(state).max() < 1e-25
    assert call(control, [1e-33, 0]).converged


@each_way
def test_a_graphical_lasso_in_mixed_units_has_clarabel_s_answer(call):
    random, size = np.random.default_rng(0), 8
    samples = random.normal(size=(60, size))
    samples += random.normal(size=(60, 2)) @ random.normal(size=(2, size))
    S, weights = np.cov((samples * np.geomspace(0.01, 100, size)).T), 0.05 * (1 - np.eye(size))
    units, T = np.sqrt(np.outer(np.diag(S), np.diag(S))), cp.Variable((size, size), symmetric=True)
    penalty = cp.sum(cp.multiply(weights / units, cp.abs(T)))
    cp.Problem(cp.Minimize(cp.trace(S / units @ T) - cp.log_det(T) + penalty)).solve(cp.CLARABEL)

    def fit(S, weights):
        likelihood = fn.NegativeLogDet() + fn.Linear(S)
        return jaxpd.solve(jaxpd.composite(likelihood, fn.L1(weights), op.Identity(S.shape)))

    solution = call(fit, S, weights)
    assert solution.converged
    assert np.linalg.norm(solution.x * units - T.value) < 1e-2 * np.linalg.norm(T.value)


@each_way
def test_friction_cones_with_a_light_ridge_converge(call):
    feet = [[x, y, -0.4] for x in (0.3, -0.3) for y in (0.2, -0.2)]
    grasp = np.hstack(
        [np.r_[np.eye(3), np.cross(np.eye(3), foot)][:, [2, 0, 1]] / [0.6, 1, 1] for foot in feet]
    )
    wrenches = np.random.default_rng(0).normal(size=(16, 6)) * [50, 50, 40, 15, 15, 10]
    wrenches[:, 2] += 150

    def forces(wrench):
        f = fn.SecondOrderCone(sizes=[3] * 4) + fn.SquaredL2(1e-4)
        return jaxpd.solve(jaxpd.composite(f, fn.SquaredError(wrench), np.float32(grasp)))

    x, wanted = cp.Variable(12), cp.Parameter(6)
    cost = cp.sum_squares(grasp @ x - wanted) + 1e-4 * cp.sum_squares(x)
    judge = cp.Problem(cp.Minimize(cost), [cp.SOC(x[i], x[i + 1 : i + 3]) for i in (0, 3, 6, 9)])
    for wanted.value in wrenches:
        solution, least = call(forces, wanted.value), judge.solve(cp.CLARABEL)
        x.value = np.float64(solution.x)
        assert solution.converged and cost.value == pytest.approx(least, rel=1e-3)


@each_way
def test_quiet_assets_get_equal_shares_of_the_risk(call):
    random, count = np.random.default_rng(0), 6
    returns = random.normal(size=(60, count)) + random.normal(size=(60, 1))
    root = 1e-4 * np.linalg.cholesky(np.cov((returns * np.geomspace(0.3, 2, count)).T)).T
    w, L, shares = cp.Variable(count), cp.Parameter(root.shape), cp.Parameter(count, nonneg=True)
    model = cp.Problem(cp.Minimize(cp.sum_squares(L @ w) / 2 - shares @ cp.log(w)))
    found = call(Layer(model, [L, shares], [w]).solve, root, np.full(count, 1 / count))
    x = np.float64(found.variables[0])
    assert found.converged
    np.testing.assert_allclose(x * (root.T @ root @ x), 1 / count, rtol=5e-3)


@pytest.mark.parametrize("structure", range(len(lopsided_programs.STRUCTURES)))
def test_programs_over_twelve_orders_of_magnitude_never_get_a_false_status(structure):
    verdicts = lopsided_programs.verdicts(structure, range(24))
    assert [verdict for verdict in verdicts if verdict[-1]] == []
    assert sum(truth == status for truth, status, _ in verdicts) >= 20


@pytest.mark.slow
def test_with_float32_inside_a_status_is_still_true():
    verdicts = lopsided_programs.verdicts(0, range(24), working_dtype=np.float32)
    assert [verdict for verdict in verdicts if verdict[-1]] == []
    assert any(status == "CONVERGED" for _, status, _ in verdicts)
