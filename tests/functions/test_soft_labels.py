"""`Multinomial` with a row of probabilities for each label."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn

RNG = np.random.default_rng(0)
M, SCORES, CHANCES = RNG.normal(size=(20, 4)), RNG.normal(size=(20, 3)), RNG.dirichlet([1] * 3, 20)
CHANCES[:2] = [0, 1, 0], [0.5, 0, 0.5]


def test_the_value_and_its_gradient_in_the_labels_are_those_of_optax():
    ours = jax.value_and_grad(lambda p: fn.Multinomial(p)(SCORES))
    theirs = jax.value_and_grad(lambda p: optax.softmax_cross_entropy(SCORES, p).sum())
    for found, expected in zip(jax.jit(ours)(CHANCES), theirs(CHANCES), strict=True):
        assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
def test_a_fit_to_traced_probabilities_is_the_minimum_that_scipy_finds():
    def objective(x):
        x = x.reshape(4, 3)
        logs = scipy.special.log_softmax(M @ x, axis=1)
        gradient = M.T @ (np.exp(logs) - CHANCES) + 0.1 * x
        return 0.05 * np.sum(x**2) - np.sum(CHANCES * logs), gradient.ravel()

    def fit(chances):
        return jaxpd.solve(jaxpd.composite(fn.SquaredL2(0.1), fn.Multinomial(chances), M), tol=1e-9)

    best = scipy.optimize.minimize(objective, np.zeros(12), jac=True, tol=1e-9)
    found = jax.jit(jax.vmap(fit))(np.stack([CHANCES, 2 * CHANCES]))
    assert found.status.tolist() == [jaxpd.Status.CONVERGED, jaxpd.Status.INVALID]
    assert_allclose(found.x[0].ravel(), best.x, atol=1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: fn.Multinomial([[0.5, 0.6]]), "must sum to 1 in each row"),
        (lambda: fn.Multinomial([[-0.5, 1.5]]), "must not be negative"),
        (lambda: fn.Multinomial(CHANCES, classes=4), "3 columns, but classes=4"),
        (lambda: fn.Multinomial(CHANCES, CHANCES), r"weight of Multinomial has shape \(20, 3\)"),
        (lambda: fn.Multinomial(CHANCES)(M), "20 rows by 3"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
