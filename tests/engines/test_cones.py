"""Interior steps for many second-order cones, judged by Clarabel and by the cones' algebra."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxpd
from benchmarks import structured
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._subproblems.cone_scaling import ConeScaling, jordan_product
from jaxpd.cvxpy import JaxPD

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
SIZES = [1, 2, 3, 5] * 20
ROWS = sum(SIZES) + 10


def test_the_scaling_maps_both_points_to_one_and_finds_the_boundary():
    s, z, move = np.random.default_rng(0).normal(size=(3, 4, 50))
    s[0], z[0] = (np.linalg.norm(v[1:], axis=0) + np.geomspace(1e-4, 10, 50) for v in (s, z))
    W = ConeScaling.of(s, z)
    for image in W.apply(z), W.apply(s, lambda w: 1 / w):
        np.testing.assert_allclose(image, W.point, atol=1e-9)
    np.testing.assert_allclose(jordan_product(W.point, W.quotient(move)), move, atol=1e-9)
    leaves = np.asarray(W.rate(move)) > 0
    end = np.asarray(W.point + move / W.rate(move)[None])[:, leaves]
    assert leaves.sum() > 25
    np.testing.assert_allclose(end[0], np.linalg.norm(end[1:], axis=0), rtol=1e-7)


def chain(dtype=np.float64):
    diagonals = np.random.default_rng(0).normal(size=(2, ROWS))
    M = sp.diags_array(list(diagonals), offsets=[0, 1], shape=(ROWS, ROWS + 1))
    return M.tocsr().astype(dtype), np.random.default_rng(1).normal(size=ROWS + 1).astype(dtype)


def projection(M, target):
    """Onto cones of several sizes, beside rows with two bounds and an equality."""
    box = fn.Box(np.r_[0.1, np.full(9, -0.2)].astype(M.dtype), 0.1)
    g = fn.Separable((box, fn.SecondOrderCone(sizes=SIZES)))
    return jaxpd.composite(fn.SquaredError(target), g, op.vstack((M[:10], M[10:])))


def best_projection(M, target):
    x, starts = cp.Variable(ROWS + 1), 10 + np.cumsum([0, *SIZES])
    rules = [M[:1] @ x == 0.1, M[:10] @ x >= -0.2, M[:10] @ x <= 0.1]
    for head, size in zip(starts, SIZES, strict=False):
        tail = cp.norm(M[head + 1 : head + size] @ x) if size > 1 else 0
        rules.append(tail <= M[[head]] @ x)
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rules).solve(cp.CLARABEL, **TIGHT)
    return x.value


@pytest.mark.slow
def test_cones_of_several_sizes_are_solved_and_the_interior_steps_alone_come_near():
    problem = projection(*chain())
    assert "interior steps" in str(jaxpd.explain(problem))
    solution = jaxpd.solve(problem)
    np.testing.assert_allclose(solution.x, best_projection(*chain()), atol=1e-4)
    with pytest.warns(jaxpd.ConvergenceWarning):
        cut_short = jaxpd.solve(problem, max_steps=9)
    assert cut_short.objective == pytest.approx(float(solution.objective), rel=1e-3)


@pytest.mark.slow
def test_a_float32_batch_has_values_and_gradients():
    M, target = chain(np.float32)
    targets = np.stack([target, -target])
    distance = jax.value_and_grad(lambda target: jaxpd.solve(projection(M, target)).objective)
    for target, value, gradient in zip(targets, *jax.jit(jax.vmap(distance))(targets), strict=True):
        away = target - best_projection(M, target)
        assert value == pytest.approx(away @ away / 2, rel=1e-3)
        np.testing.assert_allclose(gradient, away, atol=5e-3)


@pytest.mark.slow
def test_a_trajectory_of_least_fuel_takes_few_steps_or_is_shown_to_be_out_of_reach():
    model = structured.trajectory(300, least_fuel=True)
    best = model.solve(cp.CLARABEL, **TIGHT)
    assert model.solve(solver=JaxPD()) == pytest.approx(best, rel=1e-6)
    assert model.status == cp.OPTIMAL and model.solver_stats.num_iters < 30
    weak = structured.trajectory(300, least_fuel=True, thrust=0.1)
    weak.solve(solver=JaxPD())
    assert weak.status == cp.INFEASIBLE
