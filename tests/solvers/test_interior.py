"""Sparse problems and QPs from end to end, judged by Clarabel, HiGHS and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxpd
from benchmarks import solvers, structured
from jaxpd import Status
from jaxpd import functions as fn
from jaxpd import operators as op

CONTROL = structured.control_program(25, states=6, inputs=2)
ROWS, LOWER, UPPER = CONTROL.rows()


def control(start=LOWER[:6], A=ROWS, dtype=np.float64):
    lower, upper = (jnp.concatenate([start, ends[6:]]).astype(dtype) for ends in (LOWER, UPPER))
    return jaxpd.qp(CONTROL.P.astype(dtype), CONTROL.q.astype(dtype), A.astype(dtype), lower, upper)


def best_control(start=LOWER[:6], scale=1.0):
    b = np.r_[start, CONTROL.lower[6:]] / scale
    program = CONTROL._replace(lower=b, upper=b)
    return solvers.clarabel(program, 1e-12)().x


def optimum(objective, *constraints):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def test_a_sparse_qp_ends_exactly_on_its_bounds():
    solution, best = jaxpd.solve(control()), best_control()
    assert "sparse LDLᵀ" in str(jaxpd.explain(control()))
    np.testing.assert_allclose(solution.x, best, atol=1e-6)
    saturated = np.abs(best[-50:]) > 0.5 - 1e-7
    assert saturated.any()
    np.testing.assert_array_equal(np.abs(solution.y[-50:]) == 0.5, saturated)
    np.testing.assert_array_equal(solution.multiplier[-50:] != 0, saturated)


def test_in_closed_loop_a_warm_start_takes_half_the_steps():
    last, warm, cold = jaxpd.solve(control()), 0, 0
    for _ in range(5):
        problem = control(state := last.x[6:12])
        last = jaxpd.solve(problem, start=last)
        warm, cold = warm + last.steps, cold + jaxpd.solve(problem).steps
        np.testing.assert_allclose(last.x, best_control(state), atol=1e-6)
    assert warm <= cold / 2


def test_a_warm_start_from_another_active_set_falls_back_on_interior_steps():
    solution = jaxpd.solve(control(-9 * LOWER[:6]), start=jaxpd.solve(control()))
    np.testing.assert_allclose(solution.x, best_control(-9 * LOWER[:6]), atol=1e-5)


def test_a_new_pattern_compiles_nothing_on_the_host(compilations):
    shuffled = control(A=ROWS[:, np.r_[6:12, :6, 12 : ROWS.shape[1]]])
    assert jaxpd.solve(control()).converged
    compilations.clear()
    assert jaxpd.solve(shuffled).converged
    assert not compilations


def test_a_sparse_infeasible_qp_has_a_farkas_certificate():
    lower, upper = LOWER.copy(), UPPER.copy()
    A = ROWS.tolil()
    A[-1], lower[-1], upper[-1] = ROWS[[0]], LOWER[0] + 1, np.inf
    with pytest.warns(jaxpd.ConvergenceWarning):
        solution = jaxpd.solve(jaxpd.qp(CONTROL.P, CONTROL.q, A, lower, upper))
    ray = np.asarray(solution.certificate.multiplier)
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(ray @ A, 0, atol=1e-7)
    assert ray @ np.where(ray > 0, upper, np.where(ray < 0, lower, 0)) < 0


@pytest.mark.slow
def test_float32_is_solved_inside_the_program():
    solution = jaxpd.solve(control(dtype=np.float32), linear_solver="elimination")
    assert solution.x.dtype == np.float32
    assert solution.objective == pytest.approx(CONTROL.objective(best_control()), rel=1e-3)


@pytest.mark.slow
def test_an_exported_batch_has_derivatives_in_the_matrix_and_the_state():
    A, dynamic = BCOO.from_scipy_sparse(ROWS), ROWS.tocoo().row < len(CONTROL.lower)

    def total(scale, start):
        scaled = BCOO((jnp.where(dynamic, scale, 1) * A.data, A.indices), shape=A.shape)
        return jaxpd.solve(control(start, scaled)).x.sum()

    starts = np.stack([LOWER[:6], -LOWER[:6] / 3])
    batch = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, 0)))
    exported = jax.export.export(batch)(1.0, starts)
    for start, in_scale, in_start in zip(starts, *exported.call(1.0, starts), strict=True):
        ends = [best_control(start + h, 1 + 2 * h).sum() for h in (1e-4, -1e-4)]
        assert 2 * in_scale + in_start.sum() == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_a_trend_filter_has_exactly_zero_second_differences():
    solution = jaxpd.solve(structured.trend_filter(5000).problem())
    assert solution.objective == pytest.approx(6.1679595, rel=1e-6)
    assert 0 < np.count_nonzero(solution.y) < 100


@pytest.mark.slow
def test_fixed_effects_are_fitted_with_no_dense_copy():
    problem, dual, _ = structured.fixed_effects(4000)
    assert "sparse LDLᵀ" in str(jaxpd.explain(problem()))
    best = scipy.optimize.linprog(dual.q, A_eq=dual.A, b_eq=dual.lower, bounds=(-1, 1))
    assert jaxpd.solve(problem()).objective == pytest.approx(-best.fun, rel=1e-6)


def band(size, seed=0):
    diagonals = np.random.default_rng(seed).normal(size=(3, size))
    return sp.diags_array(list(diagonals), offsets=[0, 1, 2], shape=(size, size + 2)).tocsr()


@pytest.mark.slow
def test_two_coupled_blocks_with_kinks_bounds_and_a_full_quadratic():
    A, B, b = band(40), band(40, 1), np.random.default_rng(2).normal(size=40)
    f, g = fn.ElasticNet(0.5, 0.1) + fn.Box(-0.2, 1), fn.Quadratic(A.T @ A, 0.1 * A.sum(0))
    solution = jaxpd.solve(jaxpd.Problem(f, g, A, B, b), linear_solver="qdldl")
    x, y = cp.Variable(42, bounds=[-0.2, 1]), cp.Variable(42)
    value = (
        cp.norm1(x) / 2 + cp.sum_squares(x) / 20 + cp.sum_squares(A @ y) / 2 + cp.sum(A @ y) / 10
    )
    assert solution.objective == pytest.approx(optimum(value, A @ x + B @ y == b), rel=1e-6)
    assert {0.0, -0.2} <= set(solution.x.tolist())


@pytest.mark.slow
def test_many_small_cones_are_factorised_sparsely():
    M, target = band(3000), np.random.default_rng(1).normal(size=3002)
    problem = jaxpd.composite(fn.SquaredError(target), fn.SecondOrderCone(sizes=[3] * 1000), M)
    assert "sparse LDLᵀ" in str(jaxpd.explain(problem))
    x = cp.Variable(3002)
    cones = cp.SOC(M[::3] @ x, cp.vstack([M[1::3] @ x, M[2::3] @ x]))
    best = optimum(cp.sum_squares(x - target) / 2, cones)
    assert jaxpd.solve(problem).objective == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_an_exact_joint_step_factorises_a_long_band():
    M, target = band(5000), np.random.default_rng(1).normal(size=5002)
    problem = jaxpd.composite(fn.SquaredError(target), fn.L1(0.3), M)
    solution = jaxpd.solve(problem, jaxpd.Joint(jaxpd.schedules.geometric(3.0)), tol=1e-5)
    x = cp.Variable(5002)
    best = optimum(cp.sum_squares(x - target) / 2 + 0.3 * cp.norm1(M @ x))
    assert solution.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_a_pattern_that_would_fill_in_goes_to_first_order_steps():
    M = sp.random_array((30_000, 30_000), density=3e-4, rng=np.random.default_rng(0))
    problem = jaxpd.composite(fn.L1(1.0), fn.AbsoluteError(np.ones(30_000)), M)
    assert "first-order" in str(jaxpd.explain(problem))
    with pytest.raises(ValueError, match="too large"):
        jaxpd.solve(problem, linear_solver="qdldl")


def test_asking_for_a_sparse_factor_without_a_pattern_names_the_cause():
    problem = jaxpd.composite(fn.L1(1.0), fn.L1(1.0), op.FromFunction(jnp.cumsum, 5))
    with pytest.raises(ValueError, match="matrix-free"):
        jaxpd.solve(problem, linear_solver="sparse")
