"""Every status is true, and says why."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import ConvergenceWarning, Status
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._packed import Point, pack
from jaxpd._scaling.magnitudes import find_scaling
from jaxpd._termination.certificates import find_certificate
from jaxpd.functions import _quadratic
from tests.drivers.models import lad_lasso, lad_lasso_optimum, regression_data

INF = np.inf


def lp(q, A, lower, upper):
    return jaxpd.qp(None, *(jnp.asarray(part, float) for part in (q, A, lower, upper)))


def failed(problem, match, **options):
    with pytest.warns(ConvergenceWarning, match=match):
        return jaxpd.solve(problem, **options)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", ["matrix", "target"])
def test_data_that_are_not_finite_are_named_at_the_first_check(where, poison):
    data = dict(zip(["matrix", "target"], regression_data(), strict=True))
    data[where].flat[3] = poison
    solution = failed(lad_lasso(0.5, *data.values()), f"the {where}.*NaN or infinity")
    assert (solution.status, solution.steps) == (Status.NON_FINITE, 0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("bystander", [0.0, 1e4])
def test_contradictory_rows_are_infeasible_with_a_farkas_certificate(scale, bystander):
    A = np.array([[1.0, 0], [1, 0], [0, 1]])
    lower, upper = scale * np.array([1e-3, -INF, 0]), scale * np.array([INF, 0, bystander])
    solution = failed(lp([0, -1], A, lower, upper), "infeasible")
    w = np.asarray(solution.certificate.multiplier)
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(w @ A, 0, atol=1e-9)
    assert w[w > 0] @ upper[w > 0] + w[w < 0] @ lower[w < 0] < -1e-4 * scale
    assert not solution.certificate.x.any()


def test_a_falling_ray_is_unbounded_with_that_direction():
    A = np.array([[1.0, 0], [0, 1], [1, -1]])
    solution = failed(lp([-1, 0], A, [0, 0, -INF], [INF, INF, 2]), "unbounded")
    direction = np.asarray(solution.certificate.x)
    assert solution.status == Status.UNBOUNDED
    assert direction[0] > 0.1 and direction[1] >= 0 and direction[0] - direction[1] <= 1e-8


def test_a_falling_ray_with_no_feasible_point_is_infeasible():
    problem = lp([-1, 0], [[1, 0], [0, 1], [0, 1]], [0, 1, -INF], [INF, INF, 0])
    assert failed(problem, "infeasible").status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_quadratic_is_unbounded_along_its_null_space():
    P, q = np.array([[1.0, -1], [-1, 1]]), np.array([-1.0, 0])
    solution = failed(jaxpd.qp(P, q, np.eye(2), 0.0, INF), "unbounded")
    np.testing.assert_allclose(solution.certificate.x, [1, 1], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [1.0, INF])
def test_a_flat_quadratic_is_decomposed_only_for_a_drift_that_may_be_a_ray(upper, monkeypatch):
    decompositions = []

    def counted(matrix, decompose=_quadratic.equilibrated_eigh):
        jax.debug.callback(decompositions.append, matrix[0, 0])
        return decompose(matrix)

    monkeypatch.setattr(_quadratic, "equilibrated_eigh", counted)
    differences, ones = np.diff(np.eye(6), axis=0), jnp.ones(6)
    problem = pack(jaxpd.qp(differences.T @ differences, -ones, np.eye(6), 0.0, upper))
    now, origin = Point((ones, ones), 0 * ones), Point(problem.zeros(), 0 * ones)
    arguments = now, origin, True, ones.dtype
    found = jax.jit(lambda: find_certificate(problem, find_scaling(problem), *arguments))()
    is_unbounded = bool(found[1])
    jax.effects_barrier()
    assert is_unbounded == bool(decompositions) == (upper == INF)


@pytest.mark.slow
def test_a_cone_that_misses_a_ball_is_infeasible():
    centre = np.array([-3.0, 1.0, 0.0])
    problem = jaxpd.composite(fn.SecondOrderCone(), fn.L2Ball(1.0).shift(centre), np.eye(3))
    w = np.asarray(failed(problem, "infeasible").certificate.multiplier)
    assert w[0] >= np.linalg.norm(w[1:]) - 1e-8  # ⟨w, x⟩ ≥ 0 on the cone
    assert w @ centre + np.linalg.norm(w) < 0  # ⟨w, y⟩ < 0 on the ball


@pytest.mark.parametrize(
    ("q", "upper"),
    [([-1, -1], [2e9, 3e-3]), ([-1e-7, -1], [1e9, 1]), ([-1e6, -1e-6], [1e-6, 1e6])],
)
def test_bounds_and_costs_of_very_different_sizes_converge(q, upper):
    solution = jaxpd.solve(lp(q, [[1, 0], [0, 1], [0, 0]], [0, 0, -1], [*upper, 1]))
    assert solution.converged
    np.testing.assert_allclose(solution.x, upper, rtol=1e-5)


def test_a_bound_of_1e20_does_not_loosen_the_tolerance():
    solution = jaxpd.solve(lp([1, 1], [[1, 0], [0, 1], [1, 2]], [0, 0, 1], [1e20, 1e20, 1e20]))
    np.testing.assert_allclose(solution.x, [0, 0.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fill", ["nan", "zero"])
def test_failed_problems_leave_the_rest_of_a_batch_alone(fill):
    def fit(lower):
        problem = jaxpd.qp(np.eye(2), np.ones(2), np.array([[1.0, 1], [1, 1]]), lower, [5.0, 5.0])
        solution = jaxpd.solve(problem, failed_derivative=fill)
        return solution.x.sum(), solution

    lowers = jnp.array([[1.0, 0], [6, 0], [jnp.nan, 0], [0, 2]])
    gradients, batch = jax.vmap(jax.grad(lambda v: fit(v), has_aux=True))(lowers)
    assert batch.status.tolist() == [0, Status.INVALID, Status.NON_FINITE, 0]
    np.testing.assert_allclose(batch.x[::3], [[0.5, 0.5], [1, 1]], rtol=1e-5)
    np.testing.assert_allclose(gradients[::3], [[1, 0], [0, 1]], atol=1e-7)
    if fill == "zero":
        assert not gradients[1:3].any()
    else:
        assert np.isnan(gradients[1:3]).any(axis=1).all()


@pytest.mark.slow
def test_each_problem_of_a_batch_has_its_own_status():
    def make(lower, cost):
        return lp([cost, 1], [[1, 0], [1, 0], [0, 1]], [lower, -INF, 0], [INF, 1, INF])

    lowers, costs = jnp.array([0, 2, jnp.nan, -INF, 0.5]), jnp.array([-1.0, 1, 1, 1, 1])
    batch = jax.vmap(lambda *values: jaxpd.solve(make(*values)))(lowers, costs)
    names = [Status(code).name for code in batch.status.tolist()]
    assert names == ["CONVERGED", "INFEASIBLE", "NON_FINITE", "UNBOUNDED", "CONVERGED"]
    for i in (0, 4):
        alone = jax.jit(jaxpd.solve)(make(lowers[i], costs[i]))
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-12)


@pytest.mark.slow
def test_float32_refuses_a_tolerance_below_its_rounding_and_keeps_its_best():
    matrix, target = regression_data(np.float32)
    solution = failed(lad_lasso(0.5, matrix, target), "jax_enable_x64", tol=1e-12)
    assert solution.status == Status.STALLED and solution.steps < 100
    assert solution.objective == pytest.approx(lad_lasso_optimum(0.5, matrix, target), rel=1e-5)


def test_float64_reaches_a_tolerance_of_1e_9():
    data = regression_data()
    solution = jaxpd.solve(lad_lasso(0.5, *data), tol=1e-9)
    assert solution.objective == pytest.approx(lad_lasso_optimum(0.5, *data), rel=1e-8)


def test_a_start_at_the_solution_stops_at_the_first_check():
    problem = lad_lasso(0.5, *regression_data())
    again = jaxpd.solve(problem, start=jaxpd.solve(problem))
    assert again.converged and again.steps == 0


def test_running_out_of_steps_gives_a_point_to_go_on_from():
    problem = lad_lasso(0.5, *regression_data())
    partial = failed(problem, "after 3 steps.*max_steps", max_steps=3)
    assert (partial.status, partial.steps) == (Status.MAX_STEPS, 3)
    assert jaxpd.solve(problem, start=partial).steps < jaxpd.solve(problem).steps


def test_a_start_from_a_failed_solve_is_ignored():
    matrix, target = regression_data()
    spoiled = failed(lad_lasso(0.5, matrix, target * np.nan), "NaN")
    assert jaxpd.solve(lad_lasso(0.5, matrix, target), start=spoiled).converged


def test_a_bad_parameter_raises_and_under_a_trace_is_invalid():
    def make(weight, quantile, upper, corner):
        P = jnp.array([[1.0, corner], [corner, 1.0]])
        g = fn.Separable([fn.L1(weight), fn.Pinball(1.0, quantile), fn.Box(0.0, upper)])
        return jaxpd.composite(fn.Quadratic(P), g, op.vstack([op.Identity(2)] * 3))

    good, status = [1.0, 0.5, 1.0, 0.0], jax.jit(lambda *v: jaxpd.solve(make(*v)).status)
    assert status(*good) == Status.CONVERGED
    for i, (bad, name) in enumerate(
        [(-1.0, "weight"), (1.0, "quantile"), (-1.0, "lower"), (2.0, "P")]
    ):
        values = [*good[:i], bad, *good[i + 1 :]]
        with pytest.raises(ValueError, match=name):
            make(*values)
        assert status(*values) == Status.INVALID


@pytest.mark.parametrize(
    ("options", "error", "name"),
    [
        ({"tol": 0}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"tol": [1e-3, 1e-4]}, ValueError, "tol"),
        ({"max_steps": -1}, ValueError, "max_steps"),
        ({"max_steps": 2.5}, TypeError, "max_steps"),
        ({"start": np.zeros(3)}, ValueError, "start"),
        ({"method": jaxpd.Joint}, TypeError, "method"),
        ({"failed_derivative": "skip"}, ValueError, "failed_derivative"),
    ],
)
def test_a_bad_option_is_named(options, error, name):
    with pytest.raises(error, match=name):
        jaxpd.solve(lad_lasso(0.5, *regression_data()), **options)


@pytest.mark.parametrize("method", [jaxpd.Joint, jaxpd.Splitting])
def test_a_method_refuses_a_factorisation_that_is_too_large(method):
    problem = jaxpd.composite(fn.L1(1.0), fn.L1(1.0), op.Gradient((50, 50)))
    with pytest.raises(ValueError, match=r"5000 × 5000.*Linearized"):
        jaxpd.solve(problem, method(jaxpd.schedules.convex()))


@pytest.mark.slow
def test_a_maximum_is_not_converged_under_minimum_norm_either():
    def status(P):
        return jaxpd.solve(jaxpd.qp(P, 0.0, np.eye(2), -1.0, 1.0), minimum_norm=True).status

    assert jax.jit(status)(-np.eye(2)) == Status.INVALID


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1.0, -1.0])
def test_in_float32_a_large_variable_hides_no_contradiction_elsewhere(cost):
    parts = [cost, 0], [[1, 0], [0, 1], [0, 1]], [1e6, 1, -INF], [INF, INF, 0]
    solution = failed(jaxpd.qp(None, *map(np.float32, parts)), "infeasible|stalled")
    assert solution.status in (Status.INFEASIBLE, Status.STALLED)


@pytest.mark.slow
def test_in_float32_a_nearly_flat_quadratic_is_not_unbounded():
    @jax.jit
    def status(P, q):
        return jaxpd.solve(jaxpd.qp(P, q, np.eye(4, dtype=np.float32), -INF, INF)).status

    for seed in range(10):
        matrix, target = regression_data(shape=(20, 4), seed=seed)
        matrix[:, 0] = matrix[:, 1] + 1e-3 * matrix[:, 0]
        assert status(np.float32(matrix.T @ matrix), np.float32(-target @ matrix)) <= Status.STALLED
        matrix[:, 0] = matrix[:, 1] + 300 * (matrix[:, 0] - matrix[:, 1])
        assert not status(np.float32(matrix.T @ matrix), np.float32(-target @ matrix))


@pytest.mark.slow
def test_a_wide_qp_is_refused_by_its_number_of_variables():
    edges, total = op.Gradient((50, 100)), op.FromFunction(lambda x: x.sum()[None], (50, 100))
    problem = jaxpd.qp(edges.T @ edges, 1.0, total, 0.0, 1.0)
    with pytest.raises(ValueError, match="5000 × 5000"):
        jaxpd.Joint(jaxpd.schedules.convex()).init(problem)


def test_a_scaled_quadratic_keeps_its_fast_transform():
    image = np.ones((70, 70))
    problem = jaxpd.composite(2.0 * fn.SquaredError(image), fn.L21(1.0), op.Gradient(image.shape))
    state = jaxpd.Splitting(jaxpd.schedules.convex()).init(problem)
    assert state.factors == {"spectrum_x": {}, "spectrum_y": {}}


@pytest.mark.slow
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("weight", [0.01, 10.0, 100.0, 1000.0])
def test_a_steep_penalty_that_is_zero_hides_no_error_in_the_loss(weight, stacked):
    """In float32 the penalty's rounding is as large as the objective."""
    series = np.float32(8 + np.cumsum(np.random.default_rng(0).normal(0.01, 0.01, 120)))
    bends = np.diff(np.eye(120, dtype=np.float32), 2, axis=0)
    loss, penalty, operator = fn.SquaredError(series), fn.L1(weight), bends
    if stacked:
        operator = op.vstack((op.Identity(120), op.Dense(bends)))
        loss, penalty = fn.Zero(), fn.Separable((loss, penalty))
    solution = jax.jit(jaxpd.solve)(problem := jaxpd.composite(loss, penalty, operator))

    x = cp.Variable(120)
    judge = cp.Problem(cp.Minimize(cp.sum_squares(x - series) / 2 + weight * cp.norm1(bends @ x)))
    optimum = judge.solve(cp.CLARABEL)
    x.value = np.asarray(solution.x, float)
    assert solution.status in (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
    assert not solution.converged or judge.objective.value == pytest.approx(optimum, rel=1e-3)
    in_float64 = jax.jit(jaxpd.solve)(jax.tree.map(np.float64, problem))
    assert in_float64.converged and in_float64.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1e2, 1e7, 1e9, 1e12])
def test_a_huge_cost_on_an_unused_variable_hides_no_error_in_the_others(cost):
    parts = [cost, 1, 2], np.r_[np.eye(3), np.ones((1, 3))], [0, 0, 0, 1], [1, 1, 1, 1]
    solution = jax.jit(jaxpd.solve)(jaxpd.qp(None, *map(np.float32, parts)))
    assert solution.converged or cost > 1e2
    assert not solution.converged or solution.objective == pytest.approx(1, rel=1e-3)
    in_float64 = jax.jit(jaxpd.solve)(jaxpd.qp(None, *map(np.float64, parts)))
    assert in_float64.converged and in_float64.objective == pytest.approx(1, rel=1e-5)
