"""Fits in the ∞-norm, judged by Clarabel and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
M, TARGET = RNG.normal(size=(40, 6)), RNG.normal(size=40)


def fit(weight, ridge):
    loss = (2 * fn.LInf(weight)).shift(TARGET) + fn.SquaredL2(ridge)
    return jaxpd.composite(fn.L1(0.3) + fn.Box(-0.1, 1.0), loss, M)


def test_a_batch_has_clarabels_answers_and_the_derivatives_of_differences():
    assert "epigraph" in str(jaxpd.explain(fit(1.0, 0.0)))

    def objective(weight, ridge):
        solution = jaxpd.solve(fit(weight, ridge), tol=1e-9)
        return solution.objective, solution

    # A squared term has no place on the epigraph, so that member is semismooth Newton's.
    weights, ridges = np.array([0.999, 1, 1.001, 0, 3, 3]), np.array([0, 0, 0, 0, 0, 0.2])
    (values, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(objective, has_aux=True)))(
        weights, ridges
    )
    assert found.converged.all()
    assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, rtol=1e-5)
    for weight, ridge, ours in zip(weights, ridges, found.x, strict=True):
        x = cp.Variable(6)
        loss = 2 * weight * cp.norm_inf(M @ x - TARGET) + ridge / 2 * cp.sum_squares(M @ x)
        cp.Problem(cp.Minimize(loss + 0.3 * cp.norm1(x)), [x >= -0.1, x <= 1]).solve(cp.CLARABEL)
        assert_allclose(ours, x.value, atol=1e-5)


def test_the_best_line_through_a_parabola_is_chebyshevs_in_any_units():
    # On [−1, 1], x² − ½ equioscillates.
    grid = np.linspace(-1, 1, 41, dtype=np.float32)

    def line(unit):
        A, B = np.c_[grid**0, grid], jaxpd.operators.Diagonal(jnp.full(41, -3 * unit))
        return jaxpd.solve(jaxpd.Problem(fn.Zero(), fn.LInf(), A, B, unit * grid**2))

    units = np.float32([1e-4, 1, 1e4])
    found = jax.jit(jax.vmap(line))(units)
    assert found.converged.all()
    assert_allclose(found.x / units[:, None], [[0.5, 0]] * 3, atol=1e-3)
    assert_allclose(found.objective, 1 / 6, rtol=1e-3)
