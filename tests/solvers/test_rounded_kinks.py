"""Interior steps on Huber's loss and the squared hinge, judged by Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._packed import pack
from jaxpd._termination.conditioning import entry_bounds
from tests.solvers.test_interior import band, optimum

SIZE = 30
M = band(SIZE)


def huber(error, delta, weights):
    return weights @ cp.huber(error, delta) / 2


def robust_trend(target, weights, delta):
    x, weights = cp.Variable(SIZE + 2), np.r_[weights, 1, 1]
    target = np.r_[target, 0, 0]
    problem = jaxpd.composite(fn.Huber(target, delta, weights), fn.L1(0.3), M)
    return problem, [huber(x - target, delta, weights) + 0.3 * cp.norm1(M @ x)]


def bounded_fit(target, weights, delta):
    x, loss = cp.Variable(SIZE + 2), fn.Huber(0.0, delta, weights) + fn.Box(-50.0, 50.0)
    problem = jaxpd.composite(fn.L1(0.1), 2 * loss.shift(target) + fn.SquaredL2(0.01), M)
    value = 0.1 * cp.norm1(x) + 2 * huber(M @ x - target, delta, weights)
    return problem, [value + cp.sum_squares(M @ x) / 200, cp.abs(M @ x - target) <= 50]


def margin_beside_bounds(target, weights, delta):
    x, labels, bound = cp.Variable(SIZE + 2), np.sign(target), delta
    terms = fn.Separable((fn.SquaredHinge(labels, weights), fn.Box(-bound, bound)))
    problem = jaxpd.composite(fn.ElasticNet(0.1, 0.1), terms, op.vstack((M, op.Identity(SIZE + 2))))
    value = weights @ cp.square(cp.pos(1 - cp.multiply(labels, M @ x)))
    return problem, [value + cp.norm1(x) / 10 + cp.sum_squares(x) / 20, cp.abs(x) <= bound]


def draw(seed):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-2, 2, SIZE) * (rng.random(SIZE) > 0.1)
    return 3 * rng.standard_t(2, SIZE), weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "linear_solver"),
    [(robust_trend, "qdldl"), (bounded_fit, "elimination"), (margin_beside_bounds, "qdldl")],
)
def test_every_width_of_the_kink_is_solved_by_interior_steps(model, linear_solver):
    for seed, delta in enumerate([1e-3, 0.1, 1.0, 1e3]):
        problem, reference = model(*draw(seed), delta)
        assert "interior" in str(jaxpd.explain(problem, linear_solver=linear_solver))
        solution = jaxpd.solve(problem, linear_solver=linear_solver)
        assert solution.converged and solution.steps <= 30
        assert solution.objective == pytest.approx(optimum(*reference), rel=1e-6)
        again = jaxpd.solve(problem, linear_solver=linear_solver, start=solution)
        assert again.converged and again.steps <= 1


@pytest.mark.slow
@pytest.mark.parametrize("delta", [1e6, 1e18, 1e30])
def test_a_kink_that_is_never_left_gives_least_squares_in_float32(delta):
    matrix, target = M[:, :10] + M[:, 10:20] + M[:, 20:30], draw(0)[0]
    loss, x = fn.Huber(np.float32(target), delta), cp.Variable(10)
    problem = jaxpd.composite(fn.L1(0.1), loss, matrix.astype(np.float32))
    solution = jaxpd.solve(problem, linear_solver="qdldl")
    best = optimum(cp.norm1(x) / 10 + cp.sum_squares(matrix @ x - target) / 2)
    assert solution.objective == pytest.approx(best, rel=1e-4) and solution.steps <= 12


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", [None, "qdldl", "iterative"])
def test_an_infinite_width_gives_an_entry_its_square(linear_solver):
    matrix, target = (M[:, :10] + M[:, 10:20] + M[:, 20:30]).toarray(), draw(0)[0]
    loss, x = fn.Huber(target, np.r_[np.full(20, np.inf), np.ones(10)]), cp.Variable(10)

    def least(penalty):
        problem = jaxpd.composite(fn.L1(penalty), loss, matrix)
        return jaxpd.solve(problem, linear_solver=linear_solver).objective

    error = matrix @ x - target
    best = optimum(cp.norm1(x) + cp.sum_squares(error[:20]) / 2 + huber(error[20:], 1, np.ones(10)))
    value, slope = jax.value_and_grad(least)(1.0)
    assert value == pytest.approx(best, rel=1e-6)
    assert slope == pytest.approx(np.abs(x.value).sum(), rel=1e-3)


@pytest.mark.slow
def test_mixed_kinks_in_two_coupled_blocks():
    (target, weights), B = draw(1), band(SIZE, 1)
    f = fn.Separable((fn.Huber(target[:20], 0.5, weights[:20]), fn.L1(0.3), fn.Box(-1.0, 1.0)))
    A = op.hstack((M[:, :20], M[:, 20:26], M[:, 26:]))
    g = fn.SquaredHinge(np.ones(SIZE + 2)) + fn.SquaredL2(0.1)
    solution = jaxpd.solve(jaxpd.Problem(f, g, A, B, target), linear_solver="qdldl")
    x, y = cp.Variable(SIZE + 2), cp.Variable(SIZE + 2)
    value = huber(x[:20] - target[:20], 0.5, weights[:20]) + 0.3 * cp.norm1(x[20:26])
    value += cp.sum_squares(cp.pos(1 - y)) + cp.sum_squares(y) / 20
    best = optimum(value, cp.abs(x[26:]) <= 1, M @ x + B @ y == target)
    assert solution.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
def test_a_batch_under_hard_constraints_has_the_derivative_of_the_optimum():
    (target, weights), sums = draw(0), np.random.default_rng(1).normal(size=(5, SIZE))

    def least(delta):
        problem = jaxpd.composite(fn.Huber(target, delta, weights), fn.Box(-1.0, 1.0), sums)
        return jaxpd.solve(problem).objective

    def reference(delta):
        x = cp.Variable(SIZE)
        return optimum(huber(x - target, delta, weights), cp.abs(sums @ x) <= 1)

    weights += 0.1
    deltas = np.array([0.01, 0.1, 0.5, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(least)))(deltas)
    ends = np.array([[reference(delta * (1 + h)) for h in (0, 1e-3, -1e-3)] for delta in deltas])
    np.testing.assert_allclose(values, ends[:, 0], rtol=1e-6)
    np.testing.assert_allclose(slopes, (ends[:, 1] - ends[:, 2]) / (2e-3 * deltas), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        fn.Huber(1.0, 0.5, 3.0),
        2 * fn.Huber(0.0, 0.2).shift(-1.0) + fn.Linear(0.3) + fn.SquaredL2(0.1),
        fn.SquaredHinge(-1.0, 2.0),
    ],
)
def test_no_entry_gains_more_from_its_residual_than_its_bound(f):
    rng, grid = np.random.default_rng(0), np.linspace(-30, 30, 60_001)[:, None]
    x, d = jnp.asarray(2 * rng.normal(size=200)), jnp.asarray(rng.normal(size=200) / 2)
    bounds, _ = entry_bounds(pack(jaxpd.composite(f, fn.Zero(), np.ones((1, 200)))), 0, x, d)
    slopes, values = jax.grad(f)(x) - d, jax.vmap(f)
    gains = values(x[:, None]) - slopes * x - np.min(values(grid)[:, None] - slopes * grid, axis=0)
    assert np.all(gains <= bounds + 1e-12)
    assert np.mean(bounds <= 2.01 * gains + 1e-6) > 0.5
