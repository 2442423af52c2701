"""Sparse problems with one large cone, ball or norm, judged by Clarabel and finite differences."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxpd
from jaxpd import functions as fn

SIZE = 3000
DIFFERENCES = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(SIZE - 1, SIZE)).tocsr()
SIGNAL = np.cumsum(np.random.default_rng(0).normal(size=SIZE)) / 10
SIZES = [SIZE - 31, *[3] * 10]
ROWS = np.random.default_rng(1).normal(size=(12, SIZE - 1))


def in_cones(y):
    heads = np.cumsum([0, *SIZES])
    return [cp.norm(y[i + 1 : i + n]) <= y[i] for i, n in zip(heads, SIZES, strict=False)]


CASES = {
    "ball": (fn.L2Ball(1.0), lambda y: (0, [cp.norm(y) <= 1])),
    "norm": (fn.L2(20.0), lambda y: (20 * cp.norm(y), [])),
    "1-norm ball": (fn.L1Ball(30.0), lambda y: (0, [cp.norm1(y) <= 30])),
    "largest entry": (fn.LInf(500.0), lambda y: (500 * cp.norm_inf(y), [])),
    "simplex": (fn.Simplex(3.0), lambda y: (0, [y >= 0, cp.sum(y) == 3])),
    "sum of the largest": (fn.SumLargest(100), lambda y: (cp.sum_largest(y, 100), [])),
    "flat": (fn.Affine(ROWS, 1.0), lambda y: (0, [ROWS @ y == 1])),
    "groups": (
        fn.GroupL2(5.0, np.arange(SIZE - 1) % 12),
        lambda y: (5 * sum(cp.norm(y[i::12]) for i in range(12)), []),
    ),
    "cones": (fn.SecondOrderCone(sizes=SIZES), lambda y: (0, in_cones(y))),
}


def smoothing_problem(g, signal=SIGNAL):
    return jaxpd.composite(fn.SquaredError(signal), g, DIFFERENCES)


@pytest.mark.parametrize(
    "name",
    ["ball", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])],
)
def test_the_factor_stays_sparse_and_the_answer_is_clarabel_s(name):
    g, written = CASES[name]
    problem, x = smoothing_problem(g), cp.Variable(SIZE)
    assert "sparse LDL" in str(jaxpd.explain(problem))
    cost, rules = written(DIFFERENCES @ x)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - SIGNAL) / 2 + cost), rules)
    best.solve(cp.CLARABEL)
    solution = jaxpd.solve(problem)
    assert solution.objective == pytest.approx(best.value, rel=1e-5)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("smoothing", "rel"), [(None, 1e-4), (1e-7, 1e-3)])
def test_the_derivative_in_the_radius_is_that_of_finite_differences(smoothing, rel):
    def entry(radius):
        problem = smoothing_problem(fn.L2Ball(radius))
        return jaxpd.solve(problem, tol=1e-9, smoothing=smoothing).x[100]

    (above, _), (below, _), (_, slope) = map(
        jax.jit(jax.value_and_grad(entry)), (1.001, 0.999, 1.0)
    )
    assert slope == pytest.approx(float(above - below) / 0.002, rel=rel)
