"""The last iterate keeps within the theorems' bounds C/β, which a slower schedule breaks.

The constants are not fitted: they are those of docs/method.md, from the energy at the start.
"""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import schedules
from tests.methods import transcription
from tests.methods.transcription import Parameters, Side

MU = 0.5
RNG = np.random.default_rng(0)
MATRIX, TARGET = RNG.standard_normal((6, 12)) / np.sqrt(12), RNG.standard_normal(6) / 2
NORM = 1.001 * np.linalg.norm(MATRIX, 2)
METHODS = [jaxpd.Joint, jaxpd.Splitting, jaxpd.Linearized]
STEPS = 22_500


@functools.cache
def regression(mu):
    """The paper's first example in small, its twin for the transcription, and a saddle point."""
    loss, penalty = fn.AbsoluteError(TARGET), fn.ElasticNet(0.2, mu)
    sides = [
        Side(lambda x: cp.norm1(x - TARGET), 0.0, np.eye(6), 1.0),
        Side(lambda y: 0.2 * cp.norm1(y) + mu / 2 * cp.sum_squares(y), mu, -MATRIX, NORM),
    ]
    problem = jaxpd.Problem(loss, penalty, jaxpd.operators.Identity(6), -MATRIX)
    return problem, sides, transcription.saddle_point(sides, 0.0)


def variables(state):
    return state.x, state.y


def errors(method, mu, num_steps):
    """At k = 2, 3, …"""
    problem, sides, (best, _) = regression(mu)
    schedules.check(method, problem, num_steps)
    x, y = map(np.asarray, jaxpd.run(problem, method, num_steps, observe=variables)[1])
    value = np.abs(x - TARGET).sum(1) + 0.2 * np.abs(y).sum(1) + mu / 2 * (y**2).sum(1)
    return {
        "feasibility": np.linalg.norm(x - y @ MATRIX.T, axis=1),
        "objective": np.abs(value - transcription.value(sides, best)),
        "distance": mu / 2 * ((y - best[1]) ** 2).sum(1),
    }


def bounds(method, mu, parameters, num_steps):
    _, sides, saddle = regression(mu)
    (best, multiplier), first = saddle, parameters(1.0)
    zeros = [np.zeros(6), np.zeros(12)]
    start = transcription.start(zeros, np.zeros(6), first.gamma)
    error = transcription.value(sides, zeros) - transcription.value(sides, best)
    energy = transcription.energy(method.__name__.lower(), sides, 0.0, start, first, saddle, error)
    p = parameters(np.arange(1.0, num_steps + 2))
    energy += p.delta / 2 * np.sum(p.alpha * p.beta * p.epsilon) * sum(x @ x for x in best)
    gap = energy / (p.delta**2 * p.beta[1:])
    feasibility = 2 * np.sqrt(2 * energy / p.delta) / (p.delta * p.beta[1:])
    objective = gap + np.linalg.norm(multiplier) * feasibility
    return {"feasibility": feasibility, "objective": objective, "distance": gap}


def assert_only_the_first_keeps_within(
    parameters, method, pair, mu, names=("feasibility", "objective"), num_steps=STEPS
):
    limit = bounds(method, mu, parameters, num_steps)
    faster, slower = (errors(method(schedule), mu, num_steps) for schedule in pair)
    for name in names:
        assert np.all(faster[name] <= limit[name]), name
        assert slower[name][-1] > limit[name][-1], name


def one_over_k(k):
    return Parameters(1 / k, k, k**-3, 2.0, 0.6)


def one_over_k_squared(k):
    beta = MU * k**2 / (3 * NORM**2)
    return Parameters(1 / k, beta, 1 / (beta * k**2), 3.4, 0.3)


def power_schedule(power):
    """β = k^power with α = power/k and ε = 0: valid for a power up to 1, and no faster than 1/β."""
    law = schedules._PowerLaw
    return jaxpd.Schedule(law(power, -1.0), law(1.0, power), law(0.0, 0.0), gamma=1.0, delta=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_errors_fall_as_one_over_k_on_the_convex_schedule(method):
    pair = schedules.convex(), power_schedule(0.5)
    assert_only_the_first_keeps_within(one_over_k, method, pair, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_errors_fall_as_one_over_k_squared_on_the_strongly_convex_schedule(method):
    pair = schedules.strongly_convex(MU, NORM), power_schedule(1.0)
    assert_only_the_first_keeps_within(one_over_k_squared, method, pair, MU)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_squared_distance_of_a_strongly_convex_block_falls_as_one_over_beta(method):
    pair = schedules.strongly_convex(MU, NORM), power_schedule(0.5)
    assert_only_the_first_keeps_within(one_over_k_squared, method, pair, MU, ["distance"])


@pytest.mark.parametrize("mu", [0.0, MU])
def test_errors_fall_geometrically_on_the_geometric_schedule(mu):
    def doubling(k):
        return Parameters(1.0, 2.0**k, 0.0, 1.0, 1.0)

    pair = schedules.geometric(1.0), schedules.geometric(0.7)
    assert_only_the_first_keeps_within(doubling, jaxpd.Joint, pair, mu, num_steps=25)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_tikhonov_term_leads_to_the_solution_of_least_norm(method):
    """Any y ≥ 0 with y₁ + y₂ = 2 and y₃ = 1 is a solution. The start is near one of them."""
    matrix = np.array([[1.0, 1, 0], [0, 0, 1]])
    loss = fn.AbsoluteError(np.array([2.0, 1]))
    problem = jaxpd.Problem(loss, fn.L1(0.2), jaxpd.operators.Identity(2), -matrix)

    @jax.jit
    def distance(schedule):
        state = method(schedule).init(problem, np.array([2.0, 0]), np.array([2.0, 0, 0]))
        state, _ = jaxpd.run(problem, method(schedule), 2500, state=state)
        return abs(state.y - 1).max()

    law = schedules._PowerLaw
    assert distance(schedules.minimum_norm()) < 5e-3
    assert distance(jaxpd.Schedule(law(1.0, -1.0), law(1.0, 1.0), law(0.0, 0.0), 2.0, 0.7)) > 0.5
