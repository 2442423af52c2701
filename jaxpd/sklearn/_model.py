"""What the estimators share: predicting, scoring, reading their arguments and pickling."""

import warnings
from typing import Any

import numpy as np

from jaxpd import Status
from jaxpd._core.extras import needs_extra

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import d2_pinball_score
    from sklearn.utils import assert_all_finite
    from sklearn.utils.validation import check_is_fitted, validate_data

from jaxpd.sklearn import _checks
from jaxpd.sklearn._fitting import Fits, Regression, Settings

_FORMAT = 1
"""The version of the pickled state. Raise it with any change, and convert in `__setstate__`."""
_MOST_NAMED = 10


class QuantileModel(RegressorMixin, BaseEstimator):
    """A linear model of quantiles whose fitted state is plain NumPy."""

    def predict(self, X: Any) -> np.ndarray:
        """The fitted quantile of each row. Several quantiles give one column each."""
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_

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

    def _settings(self) -> list[Settings]:
        """The checked arguments, once for each quantile."""
        quantile = _checks.in_range(
            self.quantile, "quantile", "strictly between 0 and 1", several=True
        )
        l1_ratio = float(_checks.in_range(self.l1_ratio, "l1_ratio", "from 0 to 1"))
        tol = None if self.tol is None else float(_checks.in_range(self.tol, "tol", "above 0"))
        steps = self.max_iter
        if steps is not None:
            steps = _checks.positive_integer(steps, "max_iter")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise ValueError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        return [Settings(float(q), l1_ratio, tol, steps) for q in quantile.ravel()]

    def _data(
        self, X: Any, y: Any, sample_weight: Any, penalised: bool = True
    ) -> tuple[Regression, np.ndarray]:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True)
        # Objects and strings pass scikit-learn's check, and only then become NaN or infinity.
        assert_all_finite(y := y.astype(float), input_name="y")
        weight = _checks.weights(sample_weight, len(y))
        return Regression(X, y, weight, bool(self.fit_intercept), penalised), weight

    def _store(self, results: list[dict[str, Any]]) -> None:
        """Set the fitted attributes, with a first axis over the quantiles if those are a list."""
        for name in results[0]:
            values = np.array([result[name] for result in results])
            setattr(self, name, values if np.ndim(self.quantile) else values[0])

    def _warn_of_failure(self, fits: list[Fits], regression: Regression) -> None:
        """A looser tol would hide a poor fit and not mend it, so that is never the advice."""
        status, error = np.ravel([f.status for f in fits]), np.ravel([f.error for f in fits])
        failed, basis = status != Status.CONVERGED, regression.design.basis
        if failed.any():
            names = ", ".join(Status(code).name for code in np.unique(status[failed]))
            fault = (
                f"{failed.sum()} of {failed.size} solves did not converge ({names}), with a "
                f"relative error of up to {error[failed].max():.1e} against tol={fits[0].tol:g}."
            )
        elif basis is not None and basis.is_short:
            fault = "rounding has erased part of what the columns span, so the fit leaves it out."
        else:
            return
        cures = ["Raise max_iter."] * (Status.MAX_STEPS in status)
        if len(columns := regression.design.dependent_columns()):
            labels = getattr(self, "feature_names_in_", np.arange(self.n_features_in_))[columns]
            listed = ", ".join(map(str, labels[:_MOST_NAMED])) + ", …" * (len(labels) > _MOST_NAMED)
            cures.append(
                f"Columns {listed} are nearly dependent: drop some, or centre a variable before "
                "taking its powers."
            )
        cure = " ".join(cures) or "Look for extreme values in X and y."
        warnings.warn(f"{type(self).__name__}: {fault} {cure}", ConvergenceWarning, stacklevel=3)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_jaxpd_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (found := state.pop("_jaxpd_format")) > _FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {found}, but this jaxpd reads "
                f"formats up to {_FORMAT}. Upgrade jaxpd."
            )
        super().__setstate__(state)
