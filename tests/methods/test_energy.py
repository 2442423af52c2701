"""No step raises the energy by more than δαβε/2 (‖x*‖² + ‖y*‖²)."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd import schedules
from tests.methods import transcription

STEPS = 100
METHODS = {
    "joint": jaxpd.Joint,
    "splitting": jaxpd.Splitting,
    "swapped splitting": functools.partial(jaxpd.Splitting, swap=True),
    "linearized": jaxpd.Linearized,
    "swapped linearized": functools.partial(jaxpd.Linearized, swap=True),
}


def power_law(scale, exponent):
    """As a pytree, so that every schedule here shares one compilation."""
    return jax.tree_util.Partial(_power, np.float64(scale), np.float64(exponent))


def _power(scale, exponent, k):
    return scale * k**exponent


def regime(name, mu, norm):
    """Scales and exponents of α, β and ε, then γ and δ."""
    scale = mu / (3 * norm**2)
    return {
        "convex": ((1, -1), (1, 1), (1, -3), 2.0, 0.6),
        "every condition tight": ((1, -1), (1, 1), (0, 0), 1.0, 1.0),
        "minimum norm": ((1, -1), (1, 1), (1, -0.5), 2.0, 0.7),
        "strongly convex": ((1, -1), (scale, 2), (1, -4), 3.4, 0.3),
        "growing too fast": ((1, -1), (1, 3), (0, 0), 1.0, 1.0),
    }[name]


@functools.cache
def instance(seed, mu):
    """Two shifted elastic nets under general matrices, with a saddle point and a start."""
    rng = np.random.default_rng(seed)
    centres = [rng.standard_normal(size) for size in (8, 7)]
    matrices = [rng.uniform(0.2, 1) * rng.standard_normal((5, size)) for size in (8, 7)]
    b = 3 * rng.standard_normal(5)
    f, g = (fn.ElasticNet(0.7, mu).shift(c) for c in centres)
    problem = jaxpd.Problem(f, g, *map(op.Dense, matrices), b)

    def side(centre, matrix, operator):
        def expression(x):
            return 0.7 * cp.norm1(x - centre) + mu / 2 * cp.sum_squares(x - centre)

        return transcription.Side(expression, mu, matrix, float(operator.norm_bound))

    def value(positions):
        moves = np.concatenate(positions) - np.concatenate(centres)
        return 0.7 * np.abs(moves).sum() + mu / 2 * moves @ moves

    sides = list(map(side, centres, matrices, (problem.A, problem.B)))
    start = [2 * rng.standard_normal(size) for size in (8, 7, 5)]
    return problem, sides, value, transcription.saddle_point(sides, b), start


@jax.jit
def history(problem, method, start, saddle_point):
    energy = jaxpd.energy(problem, method, saddle_point)

    def step(state, _):
        return method.step(problem, state), (state.x, state.y, state.multiplier, energy(state))

    return jax.lax.scan(step, method.init(problem, *start), length=STEPS)[1]


def energies(name, regime_name, seed):
    """The energy by the transcription and by jaxpd, and what each step may add to it."""
    mu = 0.9 if regime_name == "strongly convex" else 0.0
    problem, sides, value, (optimum, multiplier), start = instance(seed, mu)
    *laws, gamma, delta = regime(regime_name, mu, max(side.bound for side in sides))
    method = METHODS[name](jaxpd.Schedule(*(power_law(*law) for law in laws), gamma, delta))
    *points, reported = map(np.asarray, history(problem, method, start, (*optimum, multiplier)))

    order = -1 if "swapped" in name else 1
    kind, saddle = name.split()[-1], (optimum[::order], multiplier)
    values, allowances, velocities = [], [], [0.0, 0.0]
    for k, (*positions, dual) in enumerate(zip(*points, strict=True), start=1):
        p = transcription.Parameters(*(_power(*law, float(k)) for law in laws), gamma, delta)
        momenta = [v + gamma * x for v, x in zip(velocities, positions, strict=True)]
        iterate = transcription.Iterate(positions[::order], momenta[::order], dual)
        error = value(positions) - value(optimum)
        b = np.asarray(problem.b)
        values.append(transcription.energy(kind, sides[::order], b, iterate, p, saddle, error))
        allowances.append(delta * p.alpha * p.beta * p.epsilon / 2 * sum(x @ x for x in optimum))
        if k < STEPS:
            velocities = [(z[k] - z[k - 1]) / p.alpha for z in points[:2]]
    return method, problem, np.array(values), reported, np.array(allowances[:-1])


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    "regime_name", ["convex", "every condition tight", "minimum norm", "strongly convex"]
)
def test_energy_never_grows_by_more_than_the_tikhonov_term(name, regime_name):
    for seed in range(8):
        method, problem, values, reported, allowances = energies(name, regime_name, seed)
        assert np.all(np.diff(values) <= allowances + 1e-8)
        assert_allclose(reported, values, rtol=1e-9, atol=1e-9)
    schedules.check(method, problem, STEPS)


@pytest.mark.parametrize("name", METHODS)
def test_energy_does_grow_under_a_schedule_that_check_refuses(name):
    method, problem, values, _, allowances = energies(name, "growing too fast", 0)
    assert np.max(np.diff(values) - allowances) > 1e-2
    with pytest.raises(ValueError, match="growth of beta"):
        schedules.check(method, problem, STEPS)


@pytest.mark.slow
def test_energy_is_an_observer_for_run_and_falls_under_the_geometric_schedule():
    problem, _, _, (optimum, multiplier), start = instance(0, 0.9)
    method = jaxpd.Joint(schedules.geometric(1.0))
    energy = jaxpd.energy(problem, method, (*optimum, multiplier))
    _, trace = jaxpd.run(problem, method, 12, state=method.init(problem, *start), observe=energy)
    assert np.all(np.diff(trace) < 0)
    assert trace[-1] > 0


@pytest.mark.parametrize(
    ("saddle_point", "error", "message"),
    [
        ((np.zeros(3), np.zeros(7), np.zeros(5)), ValueError, r"saddle_point.x has shape \(3,\)"),
        ((np.zeros(8), np.zeros(5)), TypeError, r"saddle_point must be .*\(x, y, multiplier\)"),
        (np.zeros(3), TypeError, r"saddle_point must be .*\(x, y, multiplier\)"),
        ((np.zeros(8), np.zeros(7), None), ValueError, "saddle_point.multiplier is missing"),
        ((np.zeros(8), None, np.zeros(5)), ValueError, "saddle_point.y is missing"),
    ],
)
def test_energy_names_what_is_wrong_with_a_saddle_point(saddle_point, error, message):
    with pytest.raises(error, match=message):
        jaxpd.energy(instance(0, 0.9)[0], jaxpd.Joint(schedules.convex()), saddle_point)
