"""Quantile regression as scikit-learn estimators."""

# The estimators are defined here because a pickle names the module of its class.

import numbers
import warnings
from typing import Any, Self

import numpy as np

from jaxpd._core.extras import needs_extra

with needs_extra("sklearn"):
    from sklearn.model_selection import check_cv

from jaxpd.sklearn import _checks
from jaxpd.sklearn._fitting import Fits, Regression, Settings
from jaxpd.sklearn._model import QuantileModel

__all__ = ["QuantileRegressor", "QuantileRegressorCV"]

_TIE = 1e-8
"""Held-out losses that differ by less than this share count as equal."""
_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")


class QuantileRegressor(QuantileModel):
    """A linear model of conditional quantiles, in place of scikit-learn's of the same name.

    It minimises the weighted mean of the pinball loss plus
    alpha·(l1_ratio·‖coef‖₁ + (1 − l1_ratio)/2·‖coef‖²), always in float64.

    Args:
        quantile: A number strictly between 0 and 1, or a list of them. With a list, every fitted
            attribute gains a first axis and `predict` gives one column for each quantile.
        alpha: The strength of the penalty. The intercept is not penalised.
        l1_ratio: The share of the penalty that is the 1-norm. 1 is scikit-learn's model.
        fit_intercept: Whether to fit an intercept.
        tol: The bound on the relative residuals and duality gap. `None` is 1e-10, or 1e-4 if X is
            too large to factorise.
        max_iter: The most steps of one solve. `None` leaves it to the solver.
        solver: Any of scikit-learn's names, so that existing calls run. It has no effect.
        solver_options: Ignored, with a warning; use `tol` and `max_iter`.

    Attributes:
        coef_: The coefficients, with exact zeros.
        intercept_: The intercept.
        quantile_: The quantile that was fitted.
        n_iter_: The steps that the solver took.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.
    """

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        tol: float | None = None,
        max_iter: int | None = None,
        solver: str = "highs",
        solver_options: dict | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.solver = solver
        self.solver_options = solver_options

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a data frame or a sparse matrix."""
        settings = self._settings()
        alpha = _checks.in_range(self.alpha, "alpha", "at least 0")
        if self.solver not in _SOLVERS:
            raise ValueError(f"solver must be one of {_SOLVERS}, not {self.solver!r}.")
        if self.solver_options:
            warnings.warn("jaxpd ignores solver_options; set tol and max_iter.", stacklevel=2)
        regression, weight = self._data(X, y, sample_weight)
        fits = [regression.fit(weight, alpha[None], at) for at in settings]
        self._store([_attributes(fit, 0, at) for fit, at in zip(fits, settings, strict=True)])
        self._warn_of_failure(fits)
        return self


class QuantileRegressorCV(QuantileModel):
    """`QuantileRegressor` with the alpha of least cross-validated pinball loss.

    Each fold is one `jaxpd.path`, with its held-out rows at weight zero, so all share one
    compilation. Of alphas that tie, the largest is taken.

    Args:
        quantile: A number or a list, as in `QuantileRegressor`. Each gets its own alpha.
        alphas: The alphas to try, or how many to take from a grid that suits the data.
        eps: Where that grid ends, as a share of the alpha at which the penalty takes over.
        l1_ratio: The share of the penalty that is the 1-norm.
        fit_intercept: Whether to fit an intercept.
        cv: A number of folds (5 if `None`), a splitter, or a list of (train, test) indices.
        tol: The bound on the relative residuals and duality gap. `None` is 1e-10, or 1e-4 if X is
            too large to factorise.
        max_iter: The most steps of one solve. `None` leaves it to the solver.

    Attributes:
        alpha_: The chosen alpha. `coef_` and the other attributes of `QuantileRegressor` are those
            of the fit to all the data with it.
        alphas_: The alphas that were tried, largest first.
        loss_path_: The mean held-out loss, of shape (alphas, folds). A fold with no weight on one
            of its sides is left out.
        coef_path_: The coefficients on all the data, of shape (alphas, features).
    """

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alphas: Any = 20,
        eps: float = 1e-3,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        cv: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.quantile = quantile
        self.alphas = alphas
        self.eps = eps
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose alpha and fit with it. `groups` goes to the splitter."""
        settings = self._settings()
        regression, weight = self._data(X, y, sample_weight)
        splits = list(check_cv(self.cv).split(regression.X, regression.y, groups))
        splits = [split for split in splits if all(weight[rows].any() for rows in split)]
        if not splits:
            raise ValueError("No split of cv has rows of positive weight on both of its sides.")
        results, fits = [], []
        for at in settings:
            alphas, losses = self._grid(regression, weight, at), []
            for train, test in splits:
                repeats = np.bincount(np.arange(len(weight))[train], minlength=len(weight))
                fits.append(regression.fit(repeats * weight, alphas, at))
                losses.append(regression.loss(fits[-1], test, weight, at.quantile))
            mean = np.mean(losses, axis=0)
            best = int(np.argmax(mean <= np.nanmin(mean) * (1 + _TIE)))
            fits.append(whole := regression.fit(weight, alphas, at))
            path = {"alphas_": alphas, "loss_path_": np.transpose(losses), "coef_path_": whole.coef}
            results.append({**_attributes(whole, best, at), "alpha_": alphas[best], **path})
        self._store(results)
        self._warn_of_failure(fits)
        return self

    def _grid(self, regression: Regression, weight: np.ndarray, at: Settings) -> np.ndarray:
        eps = float(_checks.in_range(self.eps, "eps", "strictly between 0 and 1"))
        if isinstance(self.alphas, numbers.Real):
            count = _checks.positive_integer(self.alphas, "alphas, unless it is a list,")
            return regression.penalties(weight, count, eps, at)
        alphas = _checks.in_range(self.alphas, "alphas", "at least 0", several=True)
        return np.sort(alphas.ravel())[::-1]


def _attributes(fits: Fits, row: int, at: Settings) -> dict[str, Any]:
    return {
        "coef_": fits.coef[row],
        "intercept_": fits.intercept[row],
        "quantile_": at.quantile,
        "n_iter_": fits.steps[row],
    }
