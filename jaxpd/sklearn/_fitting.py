"""Penalised quantile regression on checked NumPy data, in float64 and in few compiled shapes."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxpd
from jaxpd._core.padding import padded
from jaxpd.functions import ElasticNet, Pinball
from jaxpd.operators import Dense, Sparse
from jaxpd.sklearn._design import Design

MAX_PATH_ENTRIES = 2**22
"""A path returns a few vectors as long as y for each fit. Past this, each fold has its own."""
FACTORISED_TOL, MATRIX_FREE_TOL = 1e-10, 1e-4
"""With a factorisation the last digits cost a step or two. Without one, most of the time."""


class Settings(NamedTuple):
    """The numbers that do not change along a path. None of them shapes the compiled program."""

    quantile: float
    l1_ratio: float
    tol: float | None
    max_steps: int | None


class Fits(NamedTuple):
    """One row for each penalty. `error` is the largest of the residuals and the gap."""

    coef: np.ndarray
    intercept: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    error: np.ndarray
    tol: float


class Regression:
    """A data set that is prepared once, and then fitted under any weights and penalties."""

    def __init__(
        self, X: Any, y: np.ndarray, weight: np.ndarray, fit_intercept: bool, penalised: bool
    ) -> None:
        self.X, self.y, self.fit_intercept = X, y, fit_intercept
        counts = weight > 0
        self.design = Design(X, counts, fit_intercept, any_basis=not penalised)
        rows, columns = (matrix := self.design.matrix).shape
        self._target = padded(np.where(counts, y - fit_intercept * np.median(y[counts]), 0), rows)
        self._is_penalised = (np.arange(columns) != X.shape[1]).astype(float)
        with jax.enable_x64(True):
            self._operator = Sparse(matrix) if scipy.sparse.issparse(matrix) else Dense(matrix)

    def fit(self, weight: np.ndarray, alpha: float, at: Settings) -> Fits:
        """One fit."""
        with jax.enable_x64(True):
            problem = self._problem(self._shares(weight), alpha, at.quantile, at.l1_ratio)
            tol = _tolerance(problem, at)
            solution = _quietly(jaxpd.solve, problem, tol=tol, max_steps=at.max_steps)
        return self._fits([part[None] for part in _report(solution)], weight, tol, at)

    def sweep(self, weights: list[np.ndarray], alphas: np.ndarray, at: Settings) -> list[Fits]:
        """The fits at each alpha under each set of weights, as one path over the one matrix."""
        if len(weights) > 1 and len(weights) * len(alphas) * len(self.y) > MAX_PATH_ENTRIES:
            return [self.sweep([weight], alphas, at)[0] for weight in weights]
        # Down the alphas and up again in turn, so that every fit starts from a neighbour.
        order = np.arange(len(weights) * len(alphas)).reshape(len(weights), -1)
        order[1::2] = order[1::2, ::-1]
        folds, places = np.divmod(order.ravel(), len(alphas))
        with jax.enable_x64(True):
            numbers = np.array([at.quantile, at.l1_ratio])
            shares, numbers = jax.device_put((np.stack(list(map(self._shares, weights))), numbers))
            tolerances = []

            def problem(value: tuple[Any, Any]) -> jaxpd.Problem:
                member = self._problem(shares[value[0]], value[1], numbers[0], numbers[1])
                tolerances.append(_tolerance(member, at))  # the plan differs inside a trace
                return member

            jax.eval_shape(problem, (folds[0], alphas[0]))
            options = {"tol": tolerances[0], "max_steps": at.max_steps}
            report = _report(_quietly(jaxpd.path, problem, (folds, alphas[places]), **options))
        return [
            self._fits([part[members] for part in report], weight, tolerances[0], at)
            for members, weight in zip(order, weights, strict=True)
        ]

    def _shares(self, weight: np.ndarray) -> np.ndarray:
        return padded(weight / weight.sum(), len(self._target))

    def _problem(self, shares: Any, alpha: Any, quantile: Any, l1_ratio: Any) -> jaxpd.Problem:
        strength = alpha * self._is_penalised
        penalty = ElasticNet(l1_ratio * strength, (1 - l1_ratio) * strength)
        return jaxpd.composite(penalty, Pinball(self._target, quantile, shares), self._operator)

    def _fits(self, report: list[np.ndarray], weight: np.ndarray, tol: float, at: Settings) -> Fits:
        x, status, steps, error = report
        coef = self.design.coefficients(x)
        intercept = [self._intercept(self.y - self.X @ c, weight, at.quantile) for c in coef]
        return Fits(coef, np.array(intercept), status, steps, error, tol)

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


def _tolerance(problem: jaxpd.Problem, at: Settings) -> float:
    if at.tol is not None:
        return at.tol
    return FACTORISED_TOL if jaxpd.explain(problem).factorises else MATRIX_FREE_TOL


def _quietly(driver: Any, *arguments: Any, **options: Any) -> jaxpd.Solution:
    """The estimator words its own warning, in scikit-learn's terms."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxpd.ConvergenceWarning)
        return driver(*arguments, **options)


def _report(solution: jaxpd.Solution) -> list[np.ndarray]:
    error = np.max([solution.primal_residual, solution.dual_residual, solution.gap], axis=0)
    return list(map(np.asarray, (solution.x, solution.status, solution.steps, error)))
