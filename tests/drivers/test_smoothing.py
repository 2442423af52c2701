"""Smoothed derivatives, against barrier problems that are written out and solved here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

RNG = np.random.default_rng(0)
M, COST, TARGET = RNG.normal(size=(6, 3)), RNG.normal(size=3), RNG.normal(size=6)
THETA = np.r_[COST, 1.0]
"""Three costs, and a bound or a weight."""


def logs(*slacks):
    return -sum(jnp.sum(jnp.log(slack)) for slack in slacks)


def linear(theta, matrix=M):
    def barrier(x, mu):
        return theta[:3] @ x + mu * logs(M @ x + 2, theta[3] - M @ x)

    return jaxpd.qp(None, theta[:3], matrix, -2, theta[3]), barrier, np.zeros(3)


def quadratic(theta):
    def barrier(x, mu):
        return x @ M.T @ M @ x / 20 + theta[:3] @ x + mu * logs(theta[3] - M @ x)

    return jaxpd.qp(M.T @ M / 10, theta[:3], M, upper=theta[3]), barrier, np.zeros(3)


def lasso(theta):
    def barrier(z, mu):
        x, t = z[:3], z[3:]
        smooth = jnp.sum((M @ x - TARGET) ** 2) / 2 + theta[:3] @ x
        return smooth + jnp.sum(t) + mu * logs(t - theta[3] * x, t + theta[3] * x)

    f = fn.L1(theta[3]) + fn.Linear(theta[:3])
    return jaxpd.composite(f, fn.SquaredError(TARGET), M), barrier, np.r_[0.0, 0, 0, 1, 1, 1]


def second_order(theta):
    rows = np.r_[np.zeros((1, 3)), M]

    def barrier(x, mu):
        return theta[:3] @ x + mu * logs(theta[3] ** 2 - jnp.sum((M @ x) ** 2))

    cone = fn.SecondOrderCone().shift(-theta[3] * np.eye(7)[0])
    return jaxpd.composite(fn.Linear(theta[:3]), cone, rows), barrier, np.zeros(3)


def central_derivatives(model, mu):
    """The Jacobian of x and the gradient of the least value, by damped Newton steps."""

    def value(z, theta):
        return model(theta)[1](z, mu)

    @jax.jit
    def derivatives(z):
        both = (0, 1)
        return jax.grad(value, both)(z, THETA), jax.hessian(value, both)(z, THETA)[0]

    z = model(THETA)[2]
    for _ in range(300):
        (gradient, of_value), (hessian, mixed) = jax.device_get(derivatives(z))
        step = np.linalg.solve(hessian, gradient)
        z = z - step / (1 + np.sqrt(abs(step @ gradient) / mu))
    assert np.abs(step).max() < 1e-12
    return -np.linalg.solve(hessian, mixed)[:3], of_value


@pytest.mark.slow
@pytest.mark.parametrize("model", [linear, quadratic, lasso, second_order])
def test_the_jacobian_is_the_barrier_problems_and_tends_to_the_exact_one(model):
    @jax.jit
    def solved(theta, mu):
        def answer(theta):
            solution = jaxpd.solve(model(theta)[0], tol=1e-10, smoothing=mu)
            return (solution.x, solution.objective), solution.x

        return jax.jacrev(answer, has_aux=True)(theta)

    for mu in (0.5, 0.01):
        for found, expected in zip(
            solved(THETA, mu)[0], central_derivatives(model, mu), strict=True
        ):
            assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    # Differences of the solution show both that it is the exact one, and the exact Jacobian.
    moves = 1e-4 * np.eye(4)
    changes = [solved(THETA + h, 0.5)[1] - solved(THETA - h, 0.5)[1] for h in moves]
    assert_allclose(solved(THETA, 1e-9)[0][0], np.transpose(changes) / 2e-4, atol=1e-4)
    assert np.isnan(solved(THETA, -1.0)[0][0]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "options"),
    [
        (jaxpd.path, {"linear_solver": "sparse"}),
        (jaxpd.sweep, {"linear_solver": "iterative", "tol": 1e-8}),
    ],
)
def test_path_and_sweep_smooth_in_forward_mode_with_any_linear_algebra(driver, options):
    def solutions(bounds):
        def make(bound):
            return linear(jnp.append(COST, bound), scipy.sparse.csr_array(M))[0]

        return driver(make, bounds, smoothing=0.1, **options).x

    _, change = jax.jvp(solutions, (jnp.array([2.0, 1.0]),), (jnp.ones(2),))
    assert_allclose(change[1], central_derivatives(linear, 0.1)[0][:, 3], rtol=1e-3)


def test_a_function_with_no_barrier_is_named_before_any_derivative_is_taken():
    problem = jaxpd.composite(2 * fn.LInf(), fn.SquaredError(TARGET), M)
    with pytest.raises(ValueError, match="LInf has none"):
        jaxpd.solve(problem, smoothing=0.1)
    parts = fn.Separable([fn.L1() + fn.L2(), fn.Zero()])
    with pytest.raises(ValueError, match=r"no barrier for L1 \+ L2"):
        jaxpd.solve(jaxpd.composite(fn.Zero(), parts, op.vstack([M, M])), smoothing=0.1)


@pytest.mark.parametrize("mu", [0, -1.0, np.inf, [0.1, 0.2]])
def test_smoothing_is_one_positive_number(mu):
    with pytest.raises(ValueError, match="smoothing must be one positive number"):
        jaxpd.solve(linear(THETA)[0], smoothing=mu)


@pytest.mark.slow
def test_bounds_that_the_constraints_force_to_hold_act_as_equations():
    def shares(costs):
        sums = np.array([[1.0, 1, 0], [1, 1, 1]])
        problem = jaxpd.Problem(fn.Linear(costs) + fn.NonNegative(), A=sums, b=1.0)
        return jaxpd.solve(problem, smoothing=0.1).x

    # The first two shares are ½, where their barriers have the curvature 2·0.1/0.25.
    expected = np.array([[-1, 1, 0], [1, -1, 0], [0, 0, 0]]) / 0.8
    assert_allclose(jax.jacrev(shares)(jnp.ones(3)), expected, atol=1e-4)
