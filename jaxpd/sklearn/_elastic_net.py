"""Least squares with an elastic net, cross-validated."""

import numbers
from functools import partial
from typing import Any, Self

import numpy as np

from jaxpd.functions import SquaredError
from jaxpd.sklearn import _checks
from jaxpd.sklearn._design import Design
from jaxpd.sklearn._fitting import Fits, Fitter
from jaxpd.sklearn._folds import CrossValidated, first_least
from jaxpd.sklearn._model import Regressor

_LEAST_ALPHA = 1e-15
"""scikit-learn's grid has only this if no feature is correlated with the target."""


class ElasticNetCV(Regressor, CrossValidated):
    """scikit-learn's estimator of this name, with all folds and penalties in one `jaxpd.sweep`.

    It minimises half the weighted mean of the squared error plus
    alpha·(l1_ratio·‖coef‖₁ + (1 − l1_ratio)/2·‖coef‖²), in float32 if X is, and else in float64.

    Args:
        l1_ratio: The share of the penalty that is the 1-norm, or a list of shares to try.
        eps: Where the grid ends, as a share of the least alpha that zeroes all coefficients.
        alphas: The alphas to try, or how many to take from that grid.
        fit_intercept: Whether to fit an intercept. It is not penalised.
        precompute: `"auto"` or a boolean, with no effect. A Gram matrix is refused.
        max_iter: The most steps of one solve. `None` leaves it to the solver.
        tol: The bound on the relative residuals and duality gap. `None` is 1e-10, or 1e-4 if X is
            float32 or too large to factorise.
        cv: A number of folds (5 if `None`), a splitter, or (train, test) pairs of indices.
        copy_X: No effect. X is never overwritten.
        verbose: Whether to show a count of the finished fits.
        n_jobs: No effect. The fits are shared out among JAX's devices.
        positive: Whether the coefficients must not be negative.
        random_state: No effect. Nothing is random.
        selection: `"cyclic"` or `"random"`, with no effect.

    Attributes:
        alpha_: The chosen alpha.
        l1_ratio_: The chosen share.
        coef_: The coefficients of the fit to all the data with those, with exact zeros.
        intercept_: Its intercept.
        dual_gap_: A bound on how far its objective is above the least.
        n_iter_: The steps that it took.
        alphas_: The alphas, largest first. A generated grid has a row for each of several shares.
        mse_path_: The mean held-out squared error, of shape (shares, alphas, folds) without the
            axes of length one. A fold with no weight on one of its sides is left out.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        cv: Any = None,
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.cv = cv
        self.copy_X = copy_X
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Choose alpha and l1_ratio, and fit with them.

        `groups` goes to the splitter. So do `params`, which need metadata routing.
        """
        settings = self._settings()
        ratios = _checks.in_range(self.l1_ratio, "l1_ratio", "from 0 to 1", several=True).ravel()
        _checks.one_of(self.precompute, "precompute", ("auto", True, False))
        _checks.one_of(self.selection, "selection", ("cyclic", "random"))
        positive = _checks.one_of(self.positive, "positive", (True, False))
        routed = self._routed("fit", params, sample_weight=sample_weight, groups=groups)
        X, y, weight = self._data(X, y, sample_weight, [np.float64, np.float32])
        folds = self._folds(X, y, weight, routed["splitter"])
        design = Design(X, weight > 0, self.fit_intercept)
        shares = weight / weight.sum()
        offset = self.fit_intercept * (shares @ y)
        alphas = self._grid(self._pull(design, shares * (y - offset)), ratios)
        l1, l2 = alphas * ratios[:, None], alphas * (1 - ratios[:, None])

        loss = partial(SquaredError, design.column(y - offset))
        weights = [*folds.weights, weight]
        fits = Fitter(design, positive).sweep(loss, weights, l1[None], l2[None], settings)
        fits = fits._replace(intercept=fits.intercept + offset)
        errors = np.stack(
            [_errors(fits.at(i), X[t], y[t], weight[t]) for i, t in enumerate(folds.tests)], axis=-1
        )
        best = first_least(errors.mean(axis=-1))
        whole = fits.at((-1, *best))

        self.mse_path_ = np.squeeze(errors)
        self.alphas_ = alphas if len(ratios) > 1 and np.ndim(self.alphas) == 0 else alphas[0]
        self.alpha_, self.l1_ratio_ = alphas[best], ratios[best[0]]
        self.coef_, self.intercept_ = whole.coef.copy(), X.dtype.type(whole.intercept)
        self.n_iter_ = int(whole.steps)
        residual = y - X @ whole.coef - whole.intercept
        self.dual_gap_ = self._gap(design, residual, shares, l1[best], l2[best])
        self._warn_of_failure([fits], design)
        return self

    def _pull(self, design: Design, residual: np.ndarray) -> np.ndarray:
        """Xᵀ·residual, as much of each entry as the bounds let a coefficient follow."""
        pull = (design.column(residual) @ design.matrix)[design.is_feature].astype(float)
        return np.maximum(pull, 0) if self.positive else np.abs(pull)

    def _grid(self, pull: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """A row of falling alphas for each ratio."""
        eps = float(_checks.in_range(self.eps, "eps", "above 0"))
        if not isinstance(self.alphas, numbers.Real):
            return np.tile(_checks.falling_alphas(self.alphas), (len(ratios), 1))
        count = _checks.positive_integer(self.alphas, "alphas, unless it is a list,")
        if not ratios.all():
            raise ValueError("No alpha zeroes the coefficients at l1_ratio=0; list the alphas.")
        largest = pull.max() / ratios[:, None]
        grid = largest * np.geomspace(1, eps, count)
        return np.where(largest > _LEAST_ALPHA, grid, _LEAST_ALPHA)

    def _gap(
        self, design: Design, residual: np.ndarray, shares: np.ndarray, l1: float, l2: float
    ) -> float:
        """The duality gap at a multiple of the centred residual, as Fenchel–Young terms."""
        dual = residual - self.fit_intercept * (shares @ residual)
        pull, coef = self._pull(design, shares * dual), self.coef_.astype(float)
        if l2:
            conjugate = np.sum(np.maximum(pull - l1, 0) ** 2) / (2 * l2)
        else:  # the conjugate of the 1-norm is finite only in a box
            conjugate, dual = 0.0, dual * (l1 / pull.max() if pull.max() > l1 else 1)
        penalty = l1 * np.abs(coef).sum() + l2 / 2 * coef @ coef
        pairing = (design.column(shares * dual) @ design.matrix)[: len(coef)] @ coef
        return max(float(shares @ (residual - dual) ** 2 / 2 + penalty + conjugate - pairing), 0.0)


def _errors(fits: Fits, X: Any, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The weighted mean squared error, for fits with an axis of ratios and one of alphas."""
    rows = zip(fits.coef, fits.intercept, strict=True)
    squares = ((y[:, None] - X @ coef.T - intercept) ** 2 for coef, intercept in rows)
    return np.array([weight @ square for square in squares]) / weight.sum()
