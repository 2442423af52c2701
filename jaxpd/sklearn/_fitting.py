"""Penalised quantile regression on checked NumPy data, in float64 and in few compiled shapes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jaxpd
from jaxpd._core.padding import padded, small_shape
from jaxpd._solve.plan import Context, make_plan
from jaxpd._solve.request import DEFAULT
from jaxpd.functions import ElasticNet, Pinball
from jaxpd.operators import Operator, as_operator

FACTORISED_TOL, MATRIX_FREE_TOL = 1e-10, 1e-4
"""With a factorisation the last digits cost a step or two. Without one, most of the time."""


class Settings(NamedTuple):
    """The numbers that do not change along a path. None of them shapes the compiled program."""

    quantile: float
    l1_ratio: float
    tol: float
    max_steps: int


class Fits(NamedTuple):
    """One row for each penalty. `error` is the largest of the residuals and the gap."""

    coef: np.ndarray
    intercept: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    error: np.ndarray
    tol: float


class _Design(NamedTuple):
    """Padded data. The intercept's column, ones or zeros, is the one after the features."""

    matrix: Operator
    target: Array
    is_penalised: Array


class Regression:
    """A data set that is prepared once, and then fitted under any weights and penalties."""

    def __init__(self, X: Any, y: np.ndarray, weight: np.ndarray, fit_intercept: bool) -> None:
        self.X, self.y, self.fit_intercept = X, y, fit_intercept
        with jax.enable_x64(True):
            self._design = _design(X, y, weight > 0, fit_intercept)

    def fit(self, weight: np.ndarray, alphas: np.ndarray, settings: Settings) -> Fits:
        """Fit at each alpha in turn."""
        shares = padded(weight / weight.sum(), self._design.target.size)
        with jax.enable_x64(True):
            x, *report = jax.device_get(_solve(self._design, shares, alphas, settings))
        coef = x[:, : self.X.shape[1]] + 0.0  # no negative zeros
        intercept = [self._intercept(self.y - self.X @ c, weight, settings.quantile) for c in coef]
        return Fits(coef, np.array(intercept), *report)

    def loss(self, fits: Fits, rows: Any, weight: np.ndarray, quantile: float) -> np.ndarray:
        """The weighted mean pinball loss of each fit on the given rows."""
        residual = self.y[rows, None] - self.X[rows] @ fits.coef.T - fits.intercept
        losses = np.maximum(quantile * residual, (quantile - 1) * residual)
        return np.average(losses, axis=0, weights=weight[rows])

    def _intercept(self, residual: np.ndarray, weight: np.ndarray, quantile: float) -> float:
        """The best intercept, exactly. Where a whole interval is best, this is its lower end."""
        if not self.fit_intercept:
            return 0.0
        residual, weight = residual[weight > 0], weight[weight > 0]
        return np.quantile(residual, quantile, weights=weight, method="inverted_cdf")

    def penalties(self, weight: np.ndarray, count: int, eps: float, at: Settings) -> np.ndarray:
        """A falling grid of alphas, from one that leaves nothing of the coefficients."""
        share = weight / weight.sum()
        residual = self.y - self._intercept(self.y, weight, at.quantile)
        slope = np.select([residual > 0, residual < 0], [at.quantile, at.quantile - 1])
        if self.fit_intercept:
            slope[residual == 0] = -(share @ slope) / share[residual == 0].sum()
        gradient = self.X.T @ (share * slope)
        change = self.X @ gradient
        change = np.sqrt(share @ (change - self.fit_intercept * (share @ change)) ** 2)
        if not change > 0:
            return np.geomspace(1, eps, count)
        with np.errstate(divide="ignore"):
            # From `lasso` on all coefficients are zero; at `ridge` the squared term starts to bite.
            lasso = np.abs(gradient).max() / at.l1_ratio
            ridge = change / (share @ np.abs(residual)) / (1 - at.l1_ratio)
        # At `lasso` itself the solution is not unique.
        return np.geomspace(min(1.05 * lasso, 100 * ridge), eps * min(lasso, ridge), count)


def _design(X: Any, y: np.ndarray, counts: np.ndarray, fit_intercept: bool) -> _Design:
    """Rows that do not count become zeros, so that their values cannot sway the scaling."""
    samples, features = X.shape
    small = small_shape(samples, features + 1)
    rows, columns = small or (_rounded_up(samples), features + 1)
    ones = (counts & fit_intercept).astype(float)
    if scipy.sparse.issparse(X) and not small:
        kept = scipy.sparse.diags_array(counts.astype(float)) @ X
        matrix = scipy.sparse.hstack([kept, ones[:, None]], format="csr")
        matrix.resize(rows, columns)
    else:
        matrix = padded(X, rows, columns)
        block = matrix[:samples, :features]
        if fit_intercept:
            block -= _centre(block, counts[:, None])
        block[~counts] = 0
        matrix[:samples, features] = ones
    target = np.where(counts, y - fit_intercept * np.median(y[counts]), 0)
    is_penalised = (np.arange(columns) != features).astype(float)
    return _Design(as_operator(matrix, "X"), *jax.device_put((padded(target, rows), is_penalised)))


def _centre(X: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The columns' means. That of a constant column is exact, or its rounding would be fitted."""
    least = X.min(axis=0, where=counts, initial=np.inf)
    most = X.max(axis=0, where=counts, initial=-np.inf)
    return np.clip(X.mean(axis=0, where=counts), least, most)


def _rounded_up(rows: int) -> int:
    """At most a sixteenth more, so that folds which differ by a row mostly share a shape."""
    grain = 1 << max(rows.bit_length() - 5, 0)
    return -(-rows // grain) * grain


@jax.jit
def _solve(design: _Design, shares: Array, alphas: Array, at: Settings) -> tuple[Array, ...]:
    loss = Pinball(design.target, at.quantile, weight=shares)

    def problem(alpha: Array) -> jaxpd.Problem:
        strength = alpha * design.is_penalised
        penalty = ElasticNet(at.l1_ratio * strength, (1 - at.l1_ratio) * strength)
        return jaxpd.composite(penalty, loss, design.matrix)

    usual = (
        FACTORISED_TOL
        if make_plan(problem(alphas[0]), Context()).linear_solver.direct
        else MATRIX_FREE_TOL
    )
    tol = jnp.where(at.tol == DEFAULT, usual, at.tol)
    fits = jaxpd.path(problem, alphas, tol=tol, max_steps=at.max_steps)
    error = jnp.max(jnp.stack([fits.primal_residual, fits.dual_residual, fits.gap]), axis=0)
    return fits.x, fits.status, fits.steps, error, tol
