"""Quantile regression as scikit-learn estimators."""

import numbers
import warnings
from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_pinball_score
from sklearn.utils.validation import check_is_fitted

from jaxpd.sklearn import _checks
from jaxpd.sklearn._fitting import Fits
from jaxpd.sklearn._folds import CrossValidated, first_least
from jaxpd.sklearn._model import Regressor
from jaxpd.sklearn._pinball import Regression

_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")


class QuantileModel(Regressor):
    """A linear model of one quantile or several."""

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², as in scikit-learn. With several quantiles, the mean of their pinball D² scores."""
        check_is_fitted(self, "coef_")
        if self.coef_.ndim == 1:
            return super().score(X, y, sample_weight)
        scores = [
            d2_pinball_score(y, column, sample_weight=sample_weight, alpha=quantile)
            for column, quantile in zip(self.predict(X).T, self.quantile_, strict=True)
        ]
        return float(np.mean(scores))

    def _quantiles_and_ratio(self) -> tuple[list[float], float]:
        rule = "strictly between 0 and 1"
        quantiles = _checks.in_range(self.quantile, "quantile", rule, several=True)
        l1_ratio = _checks.in_range(self.l1_ratio, "l1_ratio", "from 0 to 1")
        return quantiles.ravel().tolist(), float(l1_ratio)

    def _store(self, results: list[dict[str, Any]]) -> None:
        """Set the fitted attributes, with a first axis over the quantiles if those are a list."""
        for name in results[0]:
            values = np.array([result[name] for result in results])
            setattr(self, name, values if np.ndim(self.quantile) else values[0])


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

    Examples:
        >>> from jaxpd.sklearn import QuantileRegressor
        >>> model = QuantileRegressor(alpha=0).fit([[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9])
        >>> print(np.round(model.coef_, 2), np.round(model.intercept_, 2))
        [2.] 1.0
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
        settings, (quantiles, l1_ratio) = self._settings(), self._quantiles_and_ratio()
        alpha = float(_checks.in_range(self.alpha, "alpha", "at least 0"))
        _checks.one_of(self.solver, "solver", _SOLVERS)
        if self.solver_options:
            warnings.warn("jaxpd ignores solver_options; set tol and max_iter.", stacklevel=2)
        X, y, weight = self._data(X, y, sample_weight)
        regression = Regression(X, y, weight, bool(self.fit_intercept), penalised=bool(alpha))
        fits = [regression.fit(weight, alpha, l1_ratio, q, settings) for q in quantiles]
        self._store(list(map(_attributes, fits, quantiles)))
        self._warn_of_failure(fits, regression.design)
        return self


class QuantileRegressorCV(QuantileModel, CrossValidated):
    """`QuantileRegressor` with the alpha of least cross-validated pinball loss.

    Held-out rows get the weight zero, so all folds and alphas are one `jaxpd.sweep` over one copy
    of X. Of alphas that tie, the largest is taken.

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
        verbose: Whether to show a count of the finished fits.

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
        verbose: int = 0,
    ) -> None:
        self.quantile = quantile
        self.alphas = alphas
        self.eps = eps
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Choose alpha and fit with it.

        `groups` goes to the splitter. So do `params`, which need metadata routing.
        """
        settings, (quantiles, l1_ratio) = self._settings(), self._quantiles_and_ratio()
        routed = self._routed("fit", params, sample_weight=sample_weight, groups=groups)
        X, y, weight = self._data(X, y, sample_weight)
        folds = self._folds(X, y, weight, routed["splitter"])
        regression = Regression(X, y, weight, bool(self.fit_intercept))
        results, sweeps = [], []
        for quantile in quantiles:
            alphas = self._grid(regression, weight, l1_ratio, quantile)
            fits = regression.sweep([*folds.weights, weight], alphas, l1_ratio, quantile, settings)
            losses = [
                regression.loss(fits.at(fold), test, weight, quantile)
                for fold, test in enumerate(folds.tests)
            ]
            best, whole = first_least(np.mean(losses, axis=0)), fits.at(-1)
            path = {"alphas_": alphas, "loss_path_": np.transpose(losses), "coef_path_": whole.coef}
            results.append(
                {**_attributes(whole.at(best), quantile), "alpha_": alphas[best], **path}
            )
            sweeps.append(fits)
        self._store(results)
        self._warn_of_failure(sweeps, regression.design)
        return self

    def _grid(
        self, regression: Regression, weight: np.ndarray, l1_ratio: float, quantile: float
    ) -> np.ndarray:
        eps = float(_checks.in_range(self.eps, "eps", "strictly between 0 and 1"))
        if isinstance(self.alphas, numbers.Real):
            count = _checks.positive_integer(self.alphas, "alphas, unless it is a list,")
            return regression.penalties(weight, count, eps, l1_ratio, quantile)
        return _checks.falling_alphas(self.alphas)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"verbose": 0, **state})  # older pickles lack it


def _attributes(fit: Fits, quantile: float) -> dict[str, Any]:
    return {
        "coef_": fit.coef,
        "intercept_": fit.intercept,
        "quantile_": quantile,
        "n_iter_": fit.steps,
    }
