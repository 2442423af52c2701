"""One route: how a solve is called changes neither its plan, nor its status, nor its steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

random = np.random.default_rng(0)
TALL, SMALL = (np.float32(random.normal(size=shape)) for shape in ((1300, 40), (24, 6)))
TARGET = np.float32(TALL[:, :3].sum(1) + random.normal(size=1300))
IMAGE = np.float32(random.random((56, 56)))


def cones(weight):
    inside = fn.SecondOrderCone(sizes=[3] * 8).shift(np.tile(np.float32([-2, 0, 0]), 8))
    return jaxpd.composite(fn.SquaredError(3 * SMALL[0], weight), inside, SMALL)


PROBLEMS = {
    "gradient steps": lambda w: jaxpd.composite(fn.L1(50 * w), fn.SquaredError(TARGET), TALL),
    "semismooth Newton": lambda w: jaxpd.composite(
        fn.SquaredL2(w), fn.Hinge(np.sign(SMALL[:, 0] + SMALL[0, 0])), SMALL
    ),
    "interior steps": lambda w: jaxpd.qp(w * jnp.eye(6), 3 * SMALL[0], SMALL, None, 1.0),
    "cones": cones,
    "first-order steps": lambda w: jaxpd.composite(
        fn.SquaredError(IMAGE),
        fn.L21(w / 20),
        op.FromFunction(lambda x: op.Gradient(IMAGE.shape) @ x, IMAGE.shape),
    ),
}
each_problem = pytest.mark.parametrize(
    "name",
    [n if n == "gradient steps" else pytest.param(n, marks=pytest.mark.slow) for n in PROBLEMS],
)


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


@each_problem
def test_tracing_and_watching_change_nothing(name):
    problem, plans = PROBLEMS[name], []

    @jax.jit
    def traced(weight):
        plans.append(jaxpd.explain(problem(weight)))
        return jaxpd.solve(problem(weight))

    direct, watched = (jaxpd.solve(problem(1.0), history=h) for h in (False, True))
    for other in traced(1.0), watched:
        assert direct.converged and other.converged and other.steps == direct.steps
        np.testing.assert_allclose(other.x, direct.x, atol=1e-5)
    assert plans == [jaxpd.explain(problem(1.0))]
    assert np.nanmax(watched.history.steps) == direct.steps


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_batch_a_sweep_and_a_path_have_the_answers_of_single_solves(name):
    problem, weights = PROBLEMS[name], np.linspace(1, 2, 8, dtype=np.float32)
    expected = np.array([jaxpd.solve(problem(float(w))).objective for w in weights])
    batched = jax.jit(jax.vmap(lambda w: jaxpd.solve(problem(w))))
    batches = [batched(weights[:size]) for size in (1, 3, 8)]
    for found in *batches, jaxpd.sweep(problem, weights), jaxpd.path(problem, weights):
        assert found.converged.all()
        np.testing.assert_allclose(found.objective, expected[: len(found.objective)], rtol=1e-3)


@pytest.mark.slow
def test_where_only_the_hosts_factor_fits_jit_takes_it_and_an_export_names_the_option():
    line = sp.eye(149, 150, 1) - sp.eye(149, 150)
    D = sp.vstack([sp.kron(line, sp.eye(150)), sp.kron(sp.eye(150), line)]).astype(np.float32)
    signal = np.float32(np.random.default_rng(0).random(150**2))

    def denoised(signal):
        return jaxpd.solve(jaxpd.composite(fn.SquaredError(signal), fn.L1(0.05), D))

    direct, traced = denoised(signal), jax.jit(denoised)(signal)
    assert traced.converged and traced.steps == direct.steps < 40
    with pytest.raises(ValueError, match='linear_solver="elimination"'):
        jax.export.export(jax.jit(lambda signal: denoised(signal).x))(signal)
