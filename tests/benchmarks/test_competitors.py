"""The paper's competitors are sound, so that a comparison with them means something."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import competitors as rivals
from benchmarks.data import lad_data

MATRIX, TARGET = lad_data(10, 30)
STEPS = 50_000


def objective(y, mu):
    return cp.norm1(MATRIX @ y - TARGET) + 0.2 * cp.norm1(y) + mu / 2 * cp.sum_squares(y)


@functools.cache
def optimum(mu):
    problem = cp.Problem(cp.Minimize(objective(cp.Variable(30), mu)))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


@jax.jit
def after(method, mu, steps):
    problem = rivals.Regression(
        jax.numpy.asarray(MATRIX), TARGET, 0.2, mu, np.linalg.norm(MATRIX, 2)
    )
    return jax.lax.fori_loop(0, steps, lambda _, s: method.step(problem, s), method.init(problem))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "mu", "tolerance"),
    [
        *[(rivals.ADMM(rho), mu, 1e-8) for rho in (1.0, 10.0) for mu in (0.0, 0.2)],
        *[(rivals.ChambollePock(rho), mu, 1e-8) for rho in (1.0, 10.0) for mu in (0.0, 0.2)],
        *[(rivals.AcceleratedChambollePock(rho), 0.2, 1e-6) for rho in (0.1, 1.0)],
        *[(rivals.NewPDA1(c, 1.0), 0.0, 1e-4) for c in (1.0, 2.0)],
        (rivals.NewPDA2(0.999), 0.2, 1e-6),
        (rivals.NewPDA2(0.75, 4.0), 0.2, 1e-6),
        (rivals.SemiAPD(), 0.0, 1e-3),
        (rivals.SemiAPD(), 0.2, 1e-6),
    ],
    ids=str,
)
def test_each_competitor_reaches_the_optimum(method, mu, tolerance):
    state = after(method, mu, STEPS)
    assert_allclose(objective(np.asarray(state.y), mu).value, optimum(mu), rtol=tolerance)
    assert_allclose(state.x, MATRIX @ state.y, atol=tolerance)


@pytest.mark.parametrize(
    "method", [rivals.ADMM(1.0), rivals.ChambollePock(1.0), rivals.AcceleratedChambollePock(1.0)]
)
def test_the_mean_weights_each_iterate_by_the_dual_step_that_made_it(method):
    states = [after(method, 0.2, steps) for steps in range(8)]
    weights = [getattr(state, "rho", 1.0) for state in states[:-1]]
    for name in "xy":
        expected = np.average([getattr(s, name) for s in states[1:]], axis=0, weights=weights)
        assert_allclose(getattr(states[-1].mean, name), expected, atol=1e-14)
