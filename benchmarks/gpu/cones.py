"""Portfolios with a limit on the risk: max pᵀw with Σw = 1, w ≥ 0 and ‖Fw‖ ≤ limit.

An answer is w, and the gradient in p of a weighted sum of its entries.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpd
from benchmarks.gpu.row import Row
from jaxpd import functions as fn

JUDGED = 16


def portfolios(small):
    count, n = (4, 20) if small else (4096, 50)
    random = np.random.default_rng(0)
    F = np.float32(random.normal(size=(2 * n, n)) / n**0.5)
    returns, probe = np.float32(random.normal(size=(count, n))), np.cos(np.arange(n))
    limit = 1.2 * float(np.linalg.norm(F.mean(axis=1)))

    def score(p, F):
        sets = fn.Separable([fn.Box(1.0, 1.0), fn.L2Ball(limit)])
        rows = jaxpd.operators.vstack([jnp.ones((1, n)), F])
        solution = jaxpd.solve(jaxpd.composite(fn.Linear(-p) + fn.NonNegative(), sets, rows))
        return solution.x @ probe, solution

    def ours(returns, F):
        gradient, batch = jax.vmap(jax.grad(score, has_aux=True), (0, None))(returns, F)
        return jnp.stack([batch.x, gradient], axis=1), batch.converged, batch.steps

    def judge(answers):
        covariance, exact = np.float64(F).T @ F, []
        for p, found in zip(np.float64(returns[:JUDGED]), answers, strict=False):
            held = _support(covariance, limit, p, found[0] > 1e-6)
            # A tiny imaginary step gives a derivative with no cancellation.
            moved = np.array([_on(held, covariance, limit, p + 1e-20j * e)[0] for e in np.eye(n)])
            exact.append([moved[0].real, 1e20 * moved.imag @ probe])
        # A portfolio of two assets has no gradient, so the errors are beside the largest.
        errors, sizes = np.linalg.norm([answers[:JUDGED] - exact, exact], axis=-1).max(axis=1)
        return np.max(errors / sizes)

    title = f"{count:,} portfolios of {n} assets with a norm constraint, with gradients"
    return Row(title, (returns, F), ours, [], judge, 1e-2)


def _on(held, covariance, limit, p):
    """The best w of these assets with any signs, and the multipliers of w ≥ 0 times a scale."""
    safest, by_return = np.zeros((2, len(p)), p.dtype)
    own = covariance[held][:, held]
    safest[held], by_return[held] = np.linalg.solve(own, np.c_[np.ones_like(p), p][held]).T
    safest /= safest.sum()
    tilt = by_return - by_return.sum() * safest
    scale = np.sqrt((limit**2 - safest @ covariance @ safest) / (tilt @ covariance @ tilt))
    prices = covariance @ (w := safest + scale * tilt) - scale * p
    return w, prices - prices[held].mean()


def _support(covariance, limit, p, held):
    """From a guess, which is changed until it meets the KKT conditions."""
    for _ in p:
        signed = np.where(held, *_on(held, covariance, limit, p))
        if signed.min() >= -1e-9:
            return held
        held[signed.argmin()] ^= True
    raise ValueError("The judge found no optimal set of assets.")
