"""Batches of small programs, on which several interior steps pass between two checks."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpd
from benchmarks import data
from benchmarks.speed.references import qp_with_gradients
from jaxpd import functions as fn

P, Q, G, H = data.qp_batch(6, 5, 9)


def one_qp(P, q, G, h, start=None):
    return jaxpd.solve(jaxpd.qp(P, q, G, None, h), start=start)


def test_the_steps_reach_exact_bounds_and_take_fewer_from_a_warm_start():
    solve = jax.jit(jax.vmap(one_qp))
    shapes = jax.eval_shape(jax.vmap(one_qp), P, Q, G, H)
    nothing = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    cold = solve(P, Q, G, H, nothing)
    assert cold.converged.all()
    for x, y, h, *qp in zip(cold.x, cold.y, H, P, Q, G, H, strict=True):
        best = qp_with_gradients(*qp)[:5]
        np.testing.assert_allclose(x, best, atol=1e-9)
        np.testing.assert_array_equal(y == h, qp[2] @ best > h - 1e-7)
    warm = solve(P, Q + 0.02, G, H, cold)
    assert warm.converged.all() and warm.steps.max() <= 3 < cold.steps.min()


@pytest.mark.slow
def test_entropy_models_whose_entries_span_many_digits_are_solved():
    scores = np.random.default_rng(0).normal(size=(4, 7)) * np.array([[0.1], [1], [3], [8]])

    def capped_softmax(scores):
        f = fn.NegativeEntropy() + fn.Linear(-scores) + fn.Box(None, 0.4)
        return jaxpd.solve(jaxpd.composite(f, fn.Box(1.0, 1.0), np.ones((1, 7))))

    batch = jax.jit(jax.vmap(capped_softmax))(scores)
    assert batch.converged.all()
    for x, own in zip(batch.x, scores, strict=True):
        level = brentq(lambda t, s=own: np.minimum(0.4, np.exp(s - t)).sum() - 1, -50, 50)
        np.testing.assert_allclose(x, np.minimum(0.4, np.exp(own - level)), rtol=1e-7)


@pytest.mark.slow
def test_a_member_is_found_infeasible_and_the_others_keep_their_bits():
    rows, bounds = G.copy(), H.copy()
    rows[2, 1], bounds[2, 1] = -G[2, 0], -H[2, 0] - 1
    solve = jax.jit(jax.vmap(one_qp))
    clean, mixed = solve(P, Q, G, H), solve(P, Q, rows, bounds)
    assert mixed.status[2] == jaxpd.Status.INFEASIBLE
    np.testing.assert_array_equal(np.delete(mixed.x, 2, 0), np.delete(clean.x, 2, 0))
