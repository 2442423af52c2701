"""Logistic and multinomial regression with an elastic net, cross-validated."""

import numbers
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from sklearn import linear_model
from sklearn.metrics import get_scorer_names
from sklearn.utils import metadata_routing as routing
from sklearn.utils.class_weight import compute_class_weight

from jaxpd.functions import Logistic, Multinomial
from jaxpd.sklearn import _checks
from jaxpd.sklearn._classifier import Classifier, held_out_scores, named_scorer
from jaxpd.sklearn._design import Design
from jaxpd.sklearn._fitting import Fits, Fitter, Settings
from jaxpd.sklearn._folds import CrossValidated, first_least

_NEWTON_SOLVERS = ("newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky")
_SOLVERS = ("auto", "lbfgs", "liblinear", *_NEWTON_SOLVERS, "sag", "saga")
_THEIRS = linear_model.LogisticRegressionCV().get_params()
"""The defaults that shape the attributes are those of the installed scikit-learn."""
_RATIO_OF_PENALTY = {"l1": 1.0, "l2": 0.0}


class LogisticRegressionCV(Classifier, CrossValidated):
    """scikit-learn's estimator of this name, with all folds and penalties in one `jaxpd.sweep`.

    It minimises C times the weighted sum of the cross-entropies plus
    l1_ratio·‖coef‖₁ + (1 − l1_ratio)/2·‖coef‖², in float32 if X is, and else in float64. More
    than two classes get a multinomial model.

    Args:
        Cs: The values of C to try, or how many to take from 1e-4 to 1e4 on a logarithmic scale.
        alphas: The values of 1/C, or how many, in the place of `Cs`.
        l1_ratios: The shares of the penalty that are the 1-norm, to try. `None` is a ridge.
        fit_intercept: Whether to fit an intercept.
        cv: A number of stratified folds (5 if `None`), a splitter, or (train, test) pairs.
        dual: No effect.
        penalty: `"l1"`, `"l2"` or `"elasticnet"`: the older way to give `l1_ratios`.
        scoring: A scorer or its name, for choosing and for `score`. `None` is the accuracy.
        solver: Any of scikit-learn's names. `"liblinear"` penalises the intercept and takes only
            two classes, as it does there. The others have no effect.
        tol: The bound on the relative residuals and duality gap. `None` is 1e-10, or 1e-4 if X is
            float32 or too large to factorise.
        max_iter: The most steps of one solve. `None` leaves it to the solver.
        class_weight: A dictionary from classes to weights, or `"balanced"`.
        n_jobs: No effect. The fits are shared out among JAX's devices.
        verbose: Whether to show a count of the finished fits.
        refit: Whether to fit all the data at the best mean score, or else to average each fold's
            best fit.
        intercept_scaling: With `"liblinear"`, the intercept is penalised after division by this.
        random_state: No effect. Nothing is random.
        use_legacy_attributes: Which of scikit-learn's two layouts the attributes of the search
            have. The shapes below are those of `False`. `None` is as the installed one has them.

    Attributes:
        classes_: The classes, sorted.
        coef_: The coefficients, with exact zeros: one row for two classes, or else one for each.
        intercept_: The intercept of each row.
        C_: The chosen C.
        alpha_: Its inverse.
        l1_ratio_: The chosen share.
        Cs_: The values of C that were tried.
        alphas_: Their inverses.
        solver_: `solver`.
        l1_ratios_: The shares that were tried.
        scores_: The held-out scores, of shape (folds, shares, Cs). A fold with no weight on one of
            its sides is left out.
        coefs_paths_: For each of those fits, its rows of coefficients, any intercept last.
        n_iter_: The steps that each took.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names, if X had any.
    """

    # It is the scorer that asks for these weights.
    __metadata_request__score: ClassVar[dict[str, Any]] = {"sample_weight": routing.UNUSED}

    def __init__(
        self,
        *,
        Cs: Any = 10,
        alphas: Any = None,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "deprecated",
        scoring: Any = None,
        solver: str = "lbfgs",
        tol: float | None = None,
        max_iter: int | None = None,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: Any = None,
    ) -> None:
        self.Cs = Cs
        self.alphas = alphas
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Self:
        """Choose C and the share of the 1-norm, and fit with them.

        `groups` goes to the splitter. With metadata routing, `params` go to it and the scorer.
        """
        settings, ratios, Cs, scoring = (
            self._settings(),
            self._ratios(),
            self._Cs(),
            self._scoring(),
        )
        self.solver_ = _checks.one_of(self.solver, "solver", _SOLVERS)
        _checks.one_of(self.refit, "refit", (True, False))
        layouts = None, True, False, "warn", "deprecated"
        _checks.one_of(self.use_legacy_attributes, "use_legacy_attributes", layouts)
        routed = self._routed("fit", params, sample_weight=sample_weight, groups=groups)
        X, y, weight = self._data(X, y, sample_weight, [np.float64, np.float32])
        if isinstance(routed["scorer"].get("sample_weight"), numbers.Real):
            routed["scorer"]["sample_weight"] = weight
        self.classes_, codes = np.unique(y, return_inverse=True)
        of_class = self._class_weights(y, weight)[codes]
        if len(present := np.unique(y[weight * of_class > 0])) < 2:
            raise ValueError(
                f"y needs two classes of positive weight, but has one class: {present}."
            )
        folds = self._folds(X, y, weight, routed["splitter"])
        weights = [part * of_class for part in folds.weights + [weight] * bool(self.refit)]
        if not all(part.any() for part in weights):
            raise ValueError("class_weight is zero for all the rows that a fold of cv trains on.")
        fits, design = self._sweep(X, codes, weights, ratios, Cs, settings)

        def fold_scores(fold: int, rows: np.ndarray) -> np.ndarray:
            keywords = {k: _checks.taken(v, rows, len(y)) for k, v in routed["scorer"].items()}
            return held_out_scores(self, scoring, fits.at(fold), X[rows], codes[rows], keywords)

        self._store(fits, np.array([fold_scores(*f) for f in enumerate(folds.tests)]), ratios, Cs)
        self._warn_of_failure([fits], design, self._absences(codes, weights))
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """The score that `scoring` names. `params` need metadata routing."""
        routed = self._routed("score", params, sample_weight=sample_weight)
        return self._scorer()(self, X, y, **routed["scorer"])

    def get_metadata_routing(self) -> Any:
        """What `fit` passes on to the splitter, and `fit` and `score` to the scorer."""
        to_score = routing.MethodMapping().add(caller="fit", callee="score")
        to_score.add(caller="score", callee="score")
        return super().get_metadata_routing().add(scorer=self._scorer(), method_mapping=to_score)

    def _sweep(
        self,
        X: Any,
        codes: np.ndarray,
        weights: list[np.ndarray],
        ratios: np.ndarray,
        Cs: np.ndarray,
        settings: Settings,
    ) -> tuple[Fits, Design]:
        """The fits by weights, ratio and C, each with its rows of coefficients."""
        classes, scaling = len(self.classes_), None
        if self.solver == "liblinear" and classes > 2:
            raise ValueError(f"solver='liblinear' takes two classes, not {classes}; leave it out.")
        if self.solver == "liblinear" and self.fit_intercept:  # its intercept is one more feature
            scaling = _checks.in_range(self.intercept_scaling, "intercept_scaling", "above 0")
            stack = scipy.sparse.hstack if scipy.sparse.issparse(X) else np.hstack
            X = stack([X, np.full((len(codes), 1), scaling, X.dtype)])
            X = X.tocsr() if scipy.sparse.issparse(X) else X
        counts, is_free = np.any(weights, axis=0), self.fit_intercept and scaling is None
        design = Design(X, counts, is_free, narrow=classes > 2)
        labels = design.column(codes)
        loss: Any = partial(Logistic, 2 * labels - 1)
        if classes > 2:
            loss = partial(Multinomial, labels, classes=classes)
        # C multiplies the sum of the losses, and the fitter takes their mean.
        strength = 1 / (np.sum(weights, axis=1)[:, None, None] * Cs)
        l1, l2 = strength * ratios[:, None], strength * (1 - ratios[:, None])
        fits = Fitter(design).sweep(loss, weights, l1, l2, settings)
        coef, intercept = fits.coef, fits.intercept
        if scaling is not None:
            coef, intercept = coef[..., :-1], scaling * coef[..., -1]
        if classes == 2:
            coef, intercept = coef[..., None, :], intercept[..., None]
        else:  # a shift of all classes' unpenalised terms changes nothing, so centre them
            intercept = intercept - intercept.mean(axis=-1, keepdims=True)
            coef[:, :, np.isinf(Cs)] -= coef[:, :, np.isinf(Cs)].mean(axis=-2, keepdims=True)
        return fits._replace(coef=coef, intercept=intercept.astype(X.dtype)), design

    def _store(self, fits: Fits, scores: np.ndarray, ratios: np.ndarray, Cs: np.ndarray) -> None:
        """Of scores that tie, scikit-learn takes the first C, and then the first ratio."""
        deciding = scores.mean(axis=0, keepdims=True) if self.refit else scores
        at_C, at_ratio = np.transpose([first_least(-table.T) for table in deciding])
        chosen = fits.at(([-1] if self.refit else np.arange(len(scores)), at_ratio, at_C))
        self.coef_, self.intercept_ = chosen.coef.mean(axis=0), chosen.intercept.mean(axis=0)
        self.alphas_ = 1 / Cs
        with np.errstate(divide="ignore"):  # the folds' choices are averaged as they were given
            C = Cs[at_C].mean() if self.alphas is None else 1 / self.alphas_[at_C].mean()
        self.C_: Any = float(C)
        self.alpha_: Any = 1 / self.C_
        self.l1_ratio_: Any = float(ratios[at_ratio].mean())
        self.Cs_, self.l1_ratios_ = Cs, ratios if self._has_ratios() else np.array([None])
        searched = fits.at(slice(len(scores)))
        paths = [searched.coef, *[searched.intercept[..., None]] * bool(self.fit_intercept)]
        self.coefs_paths_: Any = np.concatenate(paths, axis=-1)
        self.scores_: Any = scores
        self.n_iter_ = searched.steps
        layout = self.use_legacy_attributes
        if (_THEIRS.get("use_legacy_attributes") if layout is None else layout) in (True, "warn"):
            self._use_legacy_layout()

    def _use_legacy_layout(self) -> None:
        """Each row of coefficients gets its own entry, and the axis of ratios follows that of C."""

        def turned(table: np.ndarray) -> np.ndarray:
            return table.swapaxes(1, 2) if self._has_ratios() else table[:, 0]

        labels = self.classes_[-len(self.coef_) :]
        paths = np.moveaxis(turned(self.coefs_paths_), -2, 0)
        self.coefs_paths_ = dict(zip(labels, paths, strict=True))
        self.scores_ = {label: turned(self.scores_).copy() for label in labels}
        self.n_iter_ = turned(self.n_iter_)[None]
        self.C_, self.alpha_ = np.full(len(labels), self.C_), np.full(len(labels), self.alpha_)
        is_none = self.refit and not self._has_ratios()
        self.l1_ratio_ = np.full(len(labels), None if is_none else self.l1_ratio_)

    def _absences(self, codes: np.ndarray, weights: list[np.ndarray]) -> list[str]:
        """A class's intercept falls without limit in a fit that has none of its rows."""
        is_absent = np.any([np.bincount(codes, part) == 0 for part in weights], axis=0)
        cure = f"Some folds train on no row of the classes {self.classes_[is_absent]}: change cv."
        return [cure] * bool(self.fit_intercept and is_absent.any())

    def _has_ratios(self) -> bool:
        """Whether the attributes list them."""
        return not (_is_default(self.l1_ratios) and _is_default(_THEIRS["l1_ratios"]))

    def _ratios(self) -> np.ndarray:
        _checks.one_of(self.penalty, "penalty", ("deprecated", "elasticnet", *_RATIO_OF_PENALTY))
        fixed = _RATIO_OF_PENALTY.get(self.penalty)
        if _is_default(self.l1_ratios) and self.penalty != "elasticnet":
            return np.array([fixed or 0.0])
        ratios = _checks.in_range(self.l1_ratios, "l1_ratios", "from 0 to 1", several=True).ravel()
        if fixed is not None and np.any(ratios != fixed):
            raise ValueError(f"penalty={self.penalty!r} contradicts l1_ratios; leave one out.")
        return ratios

    def _Cs(self) -> np.ndarray:
        name, given = ("Cs", self.Cs) if self.alphas is None else ("alphas", self.alphas)
        if name == "alphas" and not (np.isscalar(self.Cs) and self.Cs in (10, "deprecated")):
            raise ValueError("alphas is another way to give Cs; leave one out.")
        if isinstance(given, numbers.Real):
            count = _checks.positive_integer(given, f"{name}, unless it is a list,")
            return np.logspace(-4, 4, count)
        if name == "Cs":
            return _checks.in_range(given, name, "above 0", several=True, finite=False).ravel()
        with np.errstate(divide="ignore"):
            return 1 / _checks.in_range(given, name, "at least 0", several=True).ravel()

    def _scoring(self) -> Any:
        """A name or a callable."""
        if _is_default(self.scoring):
            return "accuracy"
        is_name = isinstance(self.scoring, str) and self.scoring in get_scorer_names()
        if not (is_name or callable(self.scoring)):
            raise ValueError(f"scoring must be a scorer or the name of one, not {self.scoring!r}.")
        return self.scoring

    def _scorer(self) -> Any:
        scoring = self._scoring()
        return named_scorer(scoring) if isinstance(scoring, str) else scoring

    def _class_weights(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        given = self.class_weight
        if not isinstance(given, dict):
            _checks.one_of(given, "class_weight, unless it is a dictionary,", (None, "balanced"))
        elif unknown := set(given) - set(self.classes_):
            raise ValueError(f"class_weight has keys that are not classes of y: {unknown}.")
        with np.errstate(divide="ignore"):
            found = compute_class_weight(given, classes=self.classes_, y=y, sample_weight=weight)
        if given == "balanced":  # a class with no weight has nothing to scale
            found[np.isinf(found)] = 0
        return _checks.in_range(found, "Each class_weight", "at least 0", several=True)


def _is_default(value: Any) -> bool:
    """scikit-learn's `get_params` gives "warn" for a default that it is going to change."""
    return value is None or (isinstance(value, str) and value == "warn")
