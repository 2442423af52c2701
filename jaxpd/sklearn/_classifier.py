"""Predicting classes from a linear model's coefficients, and scoring such predictions."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.special
from sklearn import config_context, metrics
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from jaxpd.sklearn._fitting import Fits
from jaxpd.sklearn._model import LinearModel

_OF_PROBABILITIES = {
    "neg_log_loss": metrics.log_loss,
    "neg_brier_score": metrics.brier_score_loss,
    "d2_log_loss_score": metrics.d2_log_loss_score,
    "d2_brier_score": metrics.d2_brier_score,
}
"""These have to be told the classes, since the held-out rows may lack one."""


class Classifier(ClassifierMixin, LinearModel):
    """A logistic model: one row of coefficients for two classes, or else one for each."""

    def decision_function(self, X: Any) -> np.ndarray:
        """A column of scores for each class, or the log-odds of the second of two."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class of each row."""
        scores = self._class_scores(X)
        return self.classes_[scores.argmax(axis=1)]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probabilities, with a column for each of `classes_`."""
        return scipy.special.softmax(self._class_scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Their logarithms."""
        return scipy.special.log_softmax(self._class_scores(X), axis=1)

    def sparsify(self) -> Self:
        """Keep `coef_` as a sparse matrix."""
        check_is_fitted(self, "coef_")
        self.coef_: Any = scipy.sparse.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Keep `coef_` as an array, as `fit` leaves it."""
        check_is_fitted(self, "coef_")
        if scipy.sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.c_[np.zeros_like(scores), scores] if scores.shape[1] == 1 else scores


def held_out_scores(
    owner: Classifier, scoring: Any, fits: Fits, X: Any, codes: np.ndarray, keywords: dict
) -> np.ndarray:
    """The score of each fit on rows whose classes are `owner.classes_[codes]`."""
    model, classes, scorer = copy.copy(owner), owner.classes_, scoring
    model.__dict__.pop("feature_names_in_", None)  # X is an array by now
    model.scoring = None  # a scorer may call `score`, which must not call it back
    if isinstance(scoring, str):
        # With codes for classes, the second of two is the positive one whatever its name.
        model.classes_, scorer = np.arange(len(classes)), named_scorer(scoring, len(classes))
    scores = np.empty(fits.status.shape)
    with config_context(assume_finite=True):  # X has been checked
        for index in np.ndindex(scores.shape):
            model.coef_, model.intercept_ = fits.coef[index], fits.intercept[index]
            scores[index] = scorer(model, X, model.classes_[codes], **keywords)
    return scores


def named_scorer(name: str, classes: int | None = None) -> Any:
    """scikit-learn's scorer of this name. It takes sample weights, under metadata routing too."""
    scorer = metrics.get_scorer(name)
    if classes is not None and name in _OF_PROBABILITIES:
        scorer = metrics.make_scorer(
            _OF_PROBABILITIES[name],
            response_method="predict_proba",
            greater_is_better=not name.startswith("neg_"),
            labels=np.arange(classes),
        )
    with config_context(enable_metadata_routing=True):
        return scorer.set_score_request(sample_weight=True)
