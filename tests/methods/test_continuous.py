"""With a small constant α the methods trace the paper's differential equation."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import jaxpd
from examples import continuous_system
from jaxpd import functions as fn

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((2, 3)), RNG.standard_normal((2, 4))
RHS, TARGET, LABELS = RNG.standard_normal(2), RNG.standard_normal(4), np.array([1.0, -1, 1])
START = [RNG.standard_normal(size) for size in (3, 4, 2)]
MU, GAMMA, DELTA, DURATION = 0.7, 2.0, 0.6, 3


def beta(t):
    return 1 + t / 2


def epsilon(t):
    return 0.5 / (1 + t)


def derivative(t, state):
    x, y, multiplier, dx, dy = np.split(state, [3, 7, 9, 12])
    x_force = -LABELS * expit(-LABELS * x) + multiplier @ A + epsilon(t) * x
    y_force = MU * (y - TARGET) + multiplier @ B + epsilon(t) * y
    ddx = -GAMMA * dx - beta(t) * x_force
    ddy = -(GAMMA + MU * DELTA * beta(t)) * dy - beta(t) * y_force
    ahead = A @ (x + DELTA * dx) + B @ (y + DELTA * dy) - RHS
    return np.concatenate([dx, dy, beta(t) * ahead, ddx, ddy])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxpd.Joint, jaxpd.Splitting, jaxpd.Linearized])
def test_the_distance_from_an_ode_solvers_trajectory_falls_in_proportion_to_alpha(kind):
    problem = jaxpd.Problem(fn.Logistic(LABELS), fn.SquaredError(TARGET, weight=MU), A, B, RHS)
    start = np.concatenate([*START, np.zeros(7)])
    ode = solve_ivp(derivative, (0, DURATION), start, dense_output=True, rtol=1e-10, atol=1e-10)

    @jax.jit
    def trajectory(alpha):
        laws = (lambda k, law=law: law((k - 1) * alpha) for law in (beta, epsilon))
        method = kind(jaxpd.Schedule(alpha, *laws, GAMMA, DELTA))
        state = method.init(problem, *START)
        return jaxpd.run(problem, method, 2500, state=state, observe=point_of)[1]

    def distance(alpha):
        times = alpha * np.arange(1, round(DURATION / alpha) + 1)
        return np.abs(np.asarray(trajectory(alpha))[: len(times)] - ode.sol(times)[:9].T).max()

    coarse, medium, fine = map(distance, (0.02, 0.005, 0.00125))
    assert 3 < coarse / medium < 5
    assert 3.5 < medium / fine < 4.5


def point_of(state):
    return jax.numpy.concatenate([state.x, state.y, state.multiplier])


def test_the_example_comes_closer_to_the_ode_solver_as_alpha_shrinks(capsys):
    distances = continuous_system.main(small=True)
    assert distances[0.01] < distances[0.1] / 5
    assert "ODE solver" in capsys.readouterr().out
