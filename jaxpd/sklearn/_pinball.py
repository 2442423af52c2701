"""Penalised quantile regression on checked NumPy data: its fits, losses and range of penalties."""

from functools import partial
from typing import Any

import numpy as np

from jaxpd.functions import Pinball
from jaxpd.sklearn._design import Design
from jaxpd.sklearn._fitting import Fits, Fitter, Settings


class Regression:
    """A data set that is prepared once, and then fitted under any weights and penalties."""

    def __init__(
        self, X: Any, y: np.ndarray, weight: np.ndarray, fit_intercept: bool, penalised: bool = True
    ) -> None:
        self.X, self.y, self.fit_intercept = X, y, fit_intercept
        self.design = Design(X, weight > 0, fit_intercept, any_basis=not penalised)
        self._target = self.design.column(y - fit_intercept * np.median(y[weight > 0]))
        self._fitter = Fitter(self.design)

    def fit(
        self, weight: np.ndarray, alpha: float, l1_ratio: float, quantile: float, at: Settings
    ) -> Fits:
        """One fit."""
        loss = partial(Pinball, self._target, quantile)
        fit = self._fitter.fit(loss, weight, alpha * l1_ratio, alpha * (1 - l1_ratio), at)
        return fit._replace(intercept=self._intercept(self.y - self.X @ fit.coef, weight, quantile))

    def sweep(
        self,
        weights: list[np.ndarray],
        alphas: np.ndarray,
        l1_ratio: float,
        quantile: float,
        at: Settings,
    ) -> Fits:
        """The fits, with one axis over the weights and one over the alphas."""
        loss, alphas = partial(Pinball, self._target, quantile), alphas[None]
        fits = self._fitter.sweep(loss, weights, alphas * l1_ratio, alphas * (1 - l1_ratio), at)
        intercepts = [
            self._intercept(self.y - coef @ self.X.T, weight, quantile)
            for coef, weight in zip(fits.coef, weights, strict=True)
        ]
        return fits._replace(intercept=np.array(intercepts))

    def loss(self, fits: Fits, rows: Any, weight: np.ndarray, quantile: float) -> np.ndarray:
        """The weighted mean pinball loss of each fit on the given rows."""
        residual = self.y[rows, None] - self.X[rows] @ fits.coef.T - fits.intercept
        losses = np.maximum(quantile * residual, (quantile - 1) * residual)
        return np.average(losses, axis=0, weights=weight[rows])

    def _intercept(self, residual: np.ndarray, weight: np.ndarray, quantile: float) -> Any:
        """The best intercept, exactly. Where a whole interval is best, this is its lower end."""
        if not self.fit_intercept:
            return np.zeros(residual.shape[:-1])
        residual, weight = residual[..., weight > 0], weight[weight > 0]
        return np.quantile(residual, quantile, axis=-1, weights=weight, method="inverted_cdf")

    def penalties(
        self, weight: np.ndarray, count: int, eps: float, l1_ratio: float, quantile: float
    ) -> np.ndarray:
        """A falling grid of alphas, from one that leaves nothing of the coefficients."""
        share = weight / weight.sum()
        residual = self.y - self._intercept(self.y, weight, quantile)
        slope = np.select([residual > 0, residual < 0], [quantile, quantile - 1])
        if self.fit_intercept:
            slope[residual == 0] = -(share @ slope) / share[residual == 0].sum()
        gradient = self.X.T @ (share * slope)
        change = self.X @ gradient
        change = np.sqrt(share @ (change - self.fit_intercept * (share @ change)) ** 2)
        if not change > 0:
            return np.geomspace(1, eps, count)
        with np.errstate(divide="ignore"):
            # From `lasso` on all coefficients are zero; at `ridge` the squared term starts to bite.
            lasso = np.abs(gradient).max() / l1_ratio
            ridge = change / (share @ np.abs(residual)) / (1 - l1_ratio)
        # At `lasso` itself the solution is not unique.
        return np.geomspace(min(1.05 * lasso, 100 * ridge), eps * min(lasso, ridge), count)
