"""What the estimators share: predicting, scoring, reading their arguments and pickling."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import assert_all_finite
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxpd import Status
from jaxpd.sklearn import _checks
from jaxpd.sklearn._design import Design
from jaxpd.sklearn._fitting import LOOSE_TOL, Fits, Settings

_FORMAT = 1
"""The version of the pickled state. Raise it with a change that older releases would misread."""
_MOST_NAMED = 10
_MOST_STEPS = 2**29
"""A traced limit on the steps has to fit a 32-bit integer."""
_CHECKING = threading.Lock()
"""scikit-learn's checks of data set a warning filter, which stays behind if two overlap."""


class LinearModel(BaseEstimator):
    """A linear model whose fitted state is plain NumPy."""

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        product = X @ self.coef_.T
        return (product.toarray() if scipy.sparse.issparse(product) else product) + self.intercept_

    def _settings(self) -> Settings:
        """Check the arguments that all the estimators have."""
        tol = None if self.tol is None else float(_checks.in_range(self.tol, "tol", "above 0"))
        steps = self.max_iter
        if steps is not None:
            steps = min(_checks.positive_integer(steps, "max_iter"), _MOST_STEPS)
        _checks.one_of(self.fit_intercept, "fit_intercept", (True, False))
        return Settings(tol, steps, bool(getattr(self, "verbose", False)))

    def _data(
        self, X: Any, y: Any, sample_weight: Any, dtype: Any = np.float64
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """X as an array or in CSR, y, and the weights."""
        numeric = not is_classifier(self)
        with _CHECKING:
            X, y = validate_data(self, X, y, accept_sparse="csr", dtype=dtype, y_numeric=numeric)
            if numeric:
                # Objects and strings pass that check, and only then become NaN or infinity.
                assert_all_finite(y := y.astype(float), input_name="y")
            else:
                check_classification_targets(y)
            return X, y, _checks.weights(sample_weight, len(y))

    def _warn_of_failure(self, fits: list[Fits], design: Design, hints: Sequence[str] = ()) -> None:
        """A looser tol would hide a poor fit and not mend it, so that is never the advice."""
        status, error = np.ravel([f.status for f in fits]), np.ravel([f.error for f in fits])
        failed, basis, tol = status != Status.CONVERGED, design.basis, fits[0].tol.max()
        if failed.any():
            names = ", ".join(Status(code).name for code in np.unique(status[failed]))
            fault = (
                f"{failed.sum()} of {failed.size} solves did not converge ({names}), with a "
                f"relative error of up to {error[failed].max():.1e} against tol={tol:g}."
            )
        elif basis is not None and basis.is_short:
            fault = "rounding has erased part of what the columns span, so the fit leaves it out."
        else:
            return
        cures = [*hints, *["Raise max_iter."] * (Status.MAX_STEPS in status)]
        if design.dtype == np.float32 and (Status.STALLED in status or tol < LOOSE_TOL):
            cures.append("X is float32; pass it as float64 for more digits.")
        columns = design.dependent_columns()
        if len(columns := columns[columns < self.n_features_in_]):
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


class Regressor(RegressorMixin, LinearModel):
    """A linear model of a numeric target."""

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value of each row. Several quantiles give one column each."""
        return self._scores(X)
