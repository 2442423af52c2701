"""Quantile regression as scikit-learn estimators."""

# The estimators are defined here because a pickle names the module of its class.

import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from jaxpd._core.extras import needs_extra

with needs_extra("sklearn"):
    from sklearn import get_config
    from sklearn.model_selection import check_cv
    from sklearn.utils import metadata_routing as _routing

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
        settings = self._settings()
        alpha = _checks.in_range(self.alpha, "alpha", "at least 0")
        if self.solver not in _SOLVERS:
            raise ValueError(f"solver must be one of {_SOLVERS}, not {self.solver!r}.")
        if self.solver_options:
            warnings.warn("jaxpd ignores solver_options; set tol and max_iter.", stacklevel=2)
        regression, weight = self._data(X, y, sample_weight, penalised=bool(alpha))
        fits = [regression.fit(weight, float(alpha), at) for at in settings]
        self._store([_attributes(fit, 0, at) for fit, at in zip(fits, settings, strict=True)])
        self._warn_of_failure(fits, regression)
        return self


class QuantileRegressorCV(QuantileModel):
    """`QuantileRegressor` with the alpha of least cross-validated pinball loss.

    Held-out rows get the weight zero, so all folds and alphas are one `jaxpd.path` over one copy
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

    Attributes:
        alpha_: The chosen alpha. `coef_` and the other attributes of `QuantileRegressor` are those
            of the fit to all the data with it.
        alphas_: The alphas that were tried, largest first.
        loss_path_: The mean held-out loss, of shape (alphas, folds). A fold with no weight on one
            of its sides is left out.
        coef_path_: The coefficients on all the data, of shape (alphas, features).
    """

    # With metadata routing it is the splitter that asks for groups, or does not.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": _routing.UNUSED}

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

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Choose alpha and fit with it.

        `groups` goes to the splitter. So do `params`, which need metadata routing.
        """
        settings = self._settings()
        for_splitter = self._routed(sample_weight, groups, params)
        regression, weight = self._data(X, y, sample_weight)
        splits = list(check_cv(self.cv).split(regression.X, regression.y, **for_splitter))
        splits = [split for split in splits if all(weight[rows].any() for rows in split)]
        if not splits:
            raise ValueError("No split of cv has rows of positive weight on both of its sides.")
        rows = np.arange(len(weight))
        weights = [np.bincount(rows[train], minlength=len(rows)) * weight for train, _ in splits]
        results, fits = [], []
        for at in settings:
            alphas = self._grid(regression, weight, at)
            *folds, whole = regression.sweep([*weights, weight], alphas, at)
            fits += [*folds, whole]
            losses = [
                regression.loss(fold, test, weight, at.quantile)
                for fold, (_, test) in zip(folds, splits, strict=True)
            ]
            mean = np.mean(losses, axis=0)
            best = int(np.argmax(mean <= np.nanmin(mean) * (1 + _TIE)))
            path = {"alphas_": alphas, "loss_path_": np.transpose(losses), "coef_path_": whole.coef}
            results.append({**_attributes(whole, best, at), "alpha_": alphas[best], **path})
        self._store(results)
        self._warn_of_failure(fits, regression)
        return self

    def get_metadata_routing(self) -> Any:
        """What `fit` passes on to the splitter, as in scikit-learn's `LassoCV`."""
        to_split = _routing.MethodMapping().add(caller="fit", callee="split")
        router = _routing.MetadataRouter(owner=self).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_split)

    def _routed(self, sample_weight: Any, groups: Any, params: dict[str, Any]) -> dict[str, Any]:
        if get_config()["enable_metadata_routing"]:
            given = params if groups is None else {**params, "groups": groups}
            routed = _routing.process_routing(self, "fit", sample_weight=sample_weight, **given)
            return routed.splitter.split
        if params:
            raise ValueError(
                f"fit got {sorted(params)}, which only metadata routing can pass on; call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return {"groups": groups}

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
