"""Each smoothed prox, against the stationarity of a barrier that is written out here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpd import functions as fn
from jaxpd._core.arrays import cast
from jaxpd._core.layout import Layout
from tests.functions.compiling import compiled

LOWER, UPPER = np.array([-1, 0, -np.inf, -np.inf]), np.array([0.5, np.inf, 2, np.inf])
WEIGHTS = np.array([1, 0.3, 0, 2])


def logs(*slacks):
    return -sum(jnp.sum(jnp.log(slack)) for slack in slacks)


def kink(square, mu):
    """The least t − μ·log(t² − square), which is at this t."""
    t = mu + jnp.sqrt(mu**2 + square)
    return jnp.sum(t - mu * jnp.log(2 * mu * t))


def box(x):
    return logs(x[0] + 1, 0.5 - x[0], x[1], 2 - x[2])


def exponential(x):
    return logs(x[:, 1] * jnp.log(x[:, 2] / x[:, 1]) - x[:, 0], x[:, 1:])


def power(x):
    first, second = x[:, 0], x[:, 1]
    return logs(first**0.6 * second**1.4 - x[:, 2] ** 2, first**0.7, second**0.3)


CASES = {
    "box": (3 * fn.Box(LOWER, UPPER), (4,), lambda x, mu: mu * box(x)),
    "kink": (
        fn.ElasticNet(2 * WEIGHTS, 1.0).shift(0.2),
        (4,),
        lambda x, mu: kink((2 * WEIGHTS * (x - 0.2)) ** 2, mu) + jnp.sum((x - 0.2) ** 2) / 2,
    ),
    "kink in a box": (
        fn.L1(WEIGHTS) + fn.Box(LOWER, UPPER),
        (4,),
        lambda x, mu: kink((WEIGHTS * x) ** 2, mu) + mu * box(x),
    ),
    "loss in a box": (
        fn.Logistic(1.0, WEIGHTS) + fn.Box(LOWER, UPPER),
        (4,),
        lambda x, mu: WEIGHTS @ jnp.logaddexp(0, -x) + mu * box(x),
    ),
    "entropy under a cap": (
        fn.NegativeEntropy(20.0) + fn.Box(None, UPPER),
        (4,),
        lambda x, mu: 20 * x @ jnp.log(x) + mu * logs(0.5 - x[0], 2 - x[2]),
    ),
    "norms": (fn.L21(1.5, axis=1), (4, 3), lambda x, mu: kink(2.25 * jnp.sum(x**2, 1), mu)),
    "ball": (fn.L2Ball(1.5), (4,), lambda x, mu: mu * logs(2.25 - x @ x)),
    "halfspace": (fn.Halfspace(WEIGHTS, -1), (4,), lambda x, mu: mu * logs(-1 - x @ WEIGHTS)),
    "simplex": (fn.Simplex(2), (4,), lambda x, mu: mu * logs(x)),
    "second-order": (
        fn.SecondOrderCone(axis=1),
        (4, 3),
        lambda x, mu: mu * logs(x[:, 0] ** 2 - jnp.sum(x[:, 1:] ** 2, 1)),
    ),
    "semidefinite": (fn.PSDCone(), (3, 3), lambda x, mu: -mu * jnp.linalg.slogdet(x)[1]),
    "exponential": (fn.ExponentialCone(), (200, 3), lambda x, mu: mu * exponential(x)),
    "power": (fn.PowerCone(0.3), (200, 3), lambda x, mu: mu * power(x)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_smoothed_prox_is_stationary_and_tends_to_the_prox(name):
    f, shape, written = CASES[name]
    f = fn.structured(f, Layout.from_shape(shape))
    v, direction = 2 * np.random.default_rng(0).normal(size=(2, *shape))
    if name == "semidefinite":
        v, direction = v + v.T, direction + direction.T

    @compiled
    def prox(v, step, mu):
        step, smoothed = (
            jnp.asarray(step, v.dtype),
            cast(f, v.dtype).smoothed(jnp.asarray(mu, v.dtype)),
        )
        along = jnp.asarray(direction, v.dtype)
        x, change = jax.jvp(lambda v: smoothed.prox_in_metric(v, step), (v,), (along,))
        return x, change, smoothed.value_on_domain(x)

    reference = jax.jit(jax.value_and_grad(written))
    for scale, step, mu in [
        (1, 0.7, 0.3),
        (1, 30.0, 5.0),
        (1, 0.01, 0.1),
        (0, 1.0, 1.0),
        (10, 1.0, 0.01),
    ]:
        x, change, value = prox(scale * v, step, mu)
        expected, gradient = reference(x, mu)
        residual = x - scale * v + step * gradient
        if name == "simplex":
            residual -= residual.mean() + x.sum() - 2
        assert_allclose(residual, 0, atol=1e-8)
        assert_allclose(value, expected, 1e-9, 1e-9)
        above, below = (prox(scale * v + h * direction, step, mu)[0] for h in (1e-6, -1e-6))
        assert_allclose(change, (above - below) / 2e-6, atol=1e-6)
    for scale in (1e-6, 1, 1e6):
        exact = f.prox(scale * v, 0.7)
        x, change, _ = prox(scale * v, 0.7, 1e-22 * scale**2)
        assert_allclose(x, exact, atol=1e-6 * max(scale, np.abs(exact).max()))
        assert np.isfinite(change).all()
    single = prox(np.float32(v), np.float32(0.7), np.float32(0.3))[0]
    assert single.dtype == np.float32
    assert_allclose(single, prox(v, 0.7, 0.3)[0], atol=2e-5)
