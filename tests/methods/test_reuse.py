"""`run` keeps a state's factors for the same data, and for no other."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

M = np.random.default_rng(0).normal(size=(4, 4))
LINEARIZED = jaxpd.Linearized(jaxpd.schedules.convex())


def lasso(matrix):
    return jaxpd.composite(fn.L1(0.1), fn.SquaredError(np.ones(4)), matrix)


def marked(state):
    """With its factors doubled, which shows whether a run has made them again."""
    doubled = jax.tree.map(lambda a: 2 * a if a.dtype.kind == "f" else a, state.factors)
    return replace(state, factors=doubled)


def factors_after(problem, method, state):
    return jax.tree.leaves(jaxpd.run(problem, method, 1, state=state)[0].factors)


@pytest.mark.parametrize("method", [LINEARIZED, jaxpd.Adaptive()], ids=["Linearized", "Adaptive"])
def test_factors_are_kept_for_the_same_data_and_made_again_if_two_signs_change(method):
    state = marked(method.init(lasso(M)))
    np.testing.assert_equal(
        *jax.device_get([factors_after(lasso(M), method, state), jax.tree.leaves(state.factors)])
    )
    other = lasso(M * np.where(np.eye(4) * [1, 1, 0, 0], -1, 1))
    pairs = zip(
        factors_after(other, method, state),
        jax.tree.leaves(method.init(other).factors),
        strict=True,
    )
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_factors_of_a_complex_problem_are_kept_from_init_to_run():
    problem = lasso(op.Fourier(4))
    state = marked(LINEARIZED.init(problem))
    assert jaxpd.run(problem, LINEARIZED, 1, state=state)[0].factors["norm_x"] == 2


@pytest.mark.parametrize(
    ("first", "second", "norm"),
    [
        (op.FromFunction(jnp.flip, 4), op.FromFunction(lambda x: x + x, 4), 2),
        (scipy.sparse.eye(4), scipy.sparse.csr_array(np.eye(4)[[0, 0, 0, 0]]), 2),
    ],
    ids=["code", "pattern"],
)
def test_the_same_numbers_in_another_structure_are_other_data(first, second, norm):
    state = LINEARIZED.init(lasso(first))
    resumed, _ = jaxpd.run(lasso(second), LINEARIZED, 1, state=state)
    assert norm <= resumed.factors["norm_x"] <= 1.03 * norm


def test_a_kept_norm_has_its_derivative():
    state = LINEARIZED.init(lasso(M))

    @jax.jit
    @jax.value_and_grad
    def loss(scale):
        return jaxpd.run(lasso(scale * M), LINEARIZED, 3, state=state)[0].x.sum()

    expected = float(loss(1 + 1e-6)[0] - loss(1 - 1e-6)[0]) / 2e-6
    assert float(loss(1.0)[1]) == pytest.approx(expected, rel=1e-6)
