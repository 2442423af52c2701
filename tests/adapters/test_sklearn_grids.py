"""`ElasticNetCV` and `LogisticRegressionCV` against scikit-learn's, run to a tight tolerance.

Most fits have two folds, two ratios and two penalties, so that they share a compilation.
"""

import inspect
import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import GroupKFold
from sklearn.utils.estimator_checks import check_estimator

from jaxpd.sklearn import ElasticNetCV, LogisticRegressionCV

pytestmark = [
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning:sklearn"),
]

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 6)) * (RNG.random((120, 6)) < 0.7) + [0.5, 0, 0, 0, 0, 0]
Y = X @ [2, -1, 0.5, 0, 0, 0] + 3 + 2 * RNG.normal(size=120)
WEIGHT = RNG.exponential(size=120) * (np.arange(120) % 7 > 0)
TWO, THREE = np.where(Y > 4.5, "yes", "no"), np.array([7, 2, 5])[np.digitize(Y, [3, 5])]
NET = {"l1_ratio": [0.3, 1], "alphas": 2, "eps": 0.05, "cv": 2}
RIDGE = {"Cs": [0.01, 0.1, 1, 10], "cv": 2}
# saga stops short of the best intercept if a smaller C leaves no coefficient.
MIXED = {"Cs": [0.4, 3], "l1_ratios": [0.2, 0.9], "cv": 2, "solver": "saga", "random_state": 0}
# From version 1.10, scikit-learn gives the class weights to the scorer. This one ignores them.
BY_CLASS = {
    "class_weight": {"no": 3},
    "scoring": lambda fit, X, y, **_: np.mean(fit.predict(X) == y),
}
TIGHT = {"tol": 1e-11, "max_iter": 100_000}


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def assert_same_attributes(ours, theirs, atol=1e-6):
    for name in (name for name in vars(theirs) if name.endswith("_") and name[0] != "_"):
        found, expected = getattr(ours, name), getattr(theirs, name)
        if isinstance(expected, dict):
            assert list(found) == list(expected)
            found, expected = list(found.values()), list(expected.values())
        assert np.shape(found) == np.shape(expected), name
        if np.asarray(expected).dtype.kind != "f" and name != "n_iter_":
            assert_array_equal(found, expected, err_msg=name)
        elif name != "n_iter_":
            assert_allclose(found, expected, atol=atol, err_msg=name)


def both(kind, arguments, *data, **metadata):
    theirs = getattr(linear_model, kind.__name__)(**{**TIGHT, **arguments})
    return kind(**arguments).fit(*data, **metadata), theirs.fit(*data, **metadata)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [ElasticNetCV(**NET), LogisticRegressionCV(Cs=[1.0], cv=2)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_every_check_of_scikit_learn_passes(estimator):
    results = check_estimator(estimator)
    # scikit-learn itself skips this one unless SciPy was imported in its array API mode.
    others = [r["status"] for r in results if r["check_name"] != "check_array_api_input"]
    assert set(others) == {"passed"}


@pytest.mark.parametrize("kind", [ElasticNetCV, LogisticRegressionCV])
def test_the_arguments_are_those_of_scikit_learn(kind):
    theirs = set(inspect.signature(getattr(linear_model, kind.__name__)).parameters)
    # Its version 1.9 has the one, and 1.10 the other.
    of_either = {"penalty", "alphas"} if kind is LogisticRegressionCV else set()
    assert set(inspect.signature(kind).parameters) == theirs | of_either


def test_alphas_are_the_inverses_of_scikit_learns_Cs():
    ours = LogisticRegressionCV(alphas=[100, 10, 1, 0.1], cv=2, solver="newton-cholesky")
    theirs = linear_model.LogisticRegressionCV(**RIDGE, **TIGHT, solver="newton-cholesky")
    assert_same_attributes(ours.fit(X, TWO), theirs.fit(X, TWO))
    assert_allclose(ours.alpha_ * theirs.C_, 1)
    with pytest.raises(ValueError, match="alphas is another way to give Cs"):
        LogisticRegressionCV(alphas=3, Cs=[1.0]).fit(X, TWO)


@pytest.mark.parametrize(
    ("arguments", "form", "weight"),
    [
        ({}, np.asarray, None),
        ({"fit_intercept": False}, np.asarray, WEIGHT),
        ({"l1_ratio": [0, 0.5], "alphas": [0.02, 0.3]}, scipy.sparse.csc_array, WEIGHT),
        ({"l1_ratio": 1, "alphas": 4, "eps": 1e-3}, np.asarray, WEIGHT),
        pytest.param({"positive": True}, np.negative, WEIGHT, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*l1_ratio=0|.*L1 reg|.*no regulariz")
def test_an_elastic_net_has_the_attributes_of_scikit_learn(arguments, form, weight):
    ours, theirs = both(ElasticNetCV, NET | arguments, form(X), Y, weight)
    assert_same_attributes(ours, theirs)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.predict(form(X)), theirs.predict(form(X)), atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [0.5, 1])
def test_the_dual_gap_of_a_rough_fit_bounds_its_excess(l1_ratio):
    def objective(model):
        penalty = l1_ratio * np.abs(model.coef_).sum() + (1 - l1_ratio) / 2 * sum(model.coef_**2)
        return np.mean((Y - model.predict(X)) ** 2) / 2 + model.alpha_ * penalty

    arguments = {"l1_ratio": l1_ratio, "alphas": [0.1] * 4, "cv": 2}
    early = ElasticNetCV(**arguments, tol=0.5).fit(X, Y)
    best = linear_model.ElasticNetCV(**arguments, **TIGHT).fit(X, Y)
    assert objective(early) - objective(best) <= early.dual_gap_ + 1e-12 < objective(early)


@pytest.mark.parametrize(
    ("arguments", "target", "weight"),
    [
        (RIDGE | {"solver": "newton-cholesky"}, TWO, None),
        (RIDGE | {"solver": "newton-cholesky", "scoring": "f1", "refit": False}, TWO, WEIGHT),
        # scikit-learn's own refit forgets intercept_scaling.
        (RIDGE | {"solver": "liblinear", "intercept_scaling": 2, "refit": False}, TWO, WEIGHT),
        (MIXED | BY_CLASS | {"fit_intercept": False}, TWO, None),
        *[
            pytest.param(arguments, THREE, weight, marks=pytest.mark.slow)
            for arguments, weight in [
                (RIDGE | {"solver": "newton-cholesky", "class_weight": "balanced"}, WEIGHT),
                (MIXED | {"scoring": "neg_log_loss", "use_legacy_attributes": False}, None),
                (MIXED | {"scoring": "roc_auc_ovr"}, None),
            ]
        ],
    ],
)
def test_a_logistic_model_has_the_attributes_of_scikit_learn(arguments, target, weight):
    ours, theirs = both(LogisticRegressionCV, arguments, X, target, weight)
    assert_same_attributes(ours, theirs)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    for method in "decision_function", "predict_proba", "predict_log_proba":
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-5)
    if arguments.get("scoring") != "f1":  # which needs to be told the positive class
        assert_allclose(ours.score(X, target), theirs.score(X, target), atol=1e-6)


@pytest.mark.slow
def test_the_warning_names_a_class_that_a_fold_lacks():
    order = np.argsort(THREE != 5, kind="stable")
    splits = [(order[60:], order[:60]), (order[::2], order[1::2])]
    model = LogisticRegressionCV(**RIDGE | {"cv": splits}, scoring="neg_log_loss", max_iter=3)
    with pytest.warns(ConvergenceWarning, match=r"no row of the classes \[5\]"):
        model.fit(X, THREE)


def test_metadata_routing_reaches_the_splitter_and_the_scorer():
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(log_loss, response_method="predict_proba", greater_is_better=False)
        scorer.set_score_request(sample_weight="held_out")
        arguments = RIDGE | {"cv": GroupKFold(2), "scoring": scorer, "solver": "newton-cholesky"}
        metadata = {"groups": np.arange(120) % 5, "held_out": WEIGHT}
        ours, theirs = both(LogisticRegressionCV, arguments, X, TWO, **metadata)
        assert_same_attributes(ours, theirs)
        scores = [model.score(X, TWO, held_out=WEIGHT) for model in (ours, theirs)]
    assert_allclose(*scores, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "target"), [(ElasticNetCV(**NET), Y), (LogisticRegressionCV(**RIDGE), TWO)]
)
def test_float32_stays_float32_with_columns_far_from_zero(model, target):
    far = np.float32(X + 100)
    expected = model.fit(far.astype(float), target).coef_
    with jax.enable_x64(True):
        assert model.fit(far, target).coef_.dtype == model.intercept_.dtype == np.float32
    assert_allclose(model.coef_, expected, atol=2e-3)
    assert b"jax." not in pickle.dumps(model) and b"jaxpd.sklearn._" not in pickle.dumps(model)
    with pytest.warns(ConvergenceWarning, match="did not converge.*X is float32"):
        sklearn.clone(model).set_params(tol=1e-15).fit(far, target)


@pytest.mark.slow
def test_a_sparse_matrix_too_large_to_pad_is_fitted_with_its_progress_shown(capsys):
    rng = np.random.default_rng(1)
    matrix = scipy.sparse.csr_array(rng.normal(size=(1101, 40)) * (rng.random((1101, 40)) < 0.1))
    target = matrix @ rng.normal(size=40) + 5 + rng.normal(size=1101)
    ours = ElasticNetCV(**NET, verbose=1).fit(matrix, target)
    assert "solved 12 of 12" in capsys.readouterr().err
    assert_same_attributes(ours, linear_model.ElasticNetCV(**NET, **TIGHT).fit(matrix, target))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[(ElasticNetCV, "l1_ratio", v) for v in (2, [], [0.5, 0])],
        *[(ElasticNetCV, "alphas", v) for v in (0, [-1])],
        (ElasticNetCV, "eps", 0),
        (ElasticNetCV, "precompute", np.eye(6)),
        (ElasticNetCV, "selection", "best"),
        (ElasticNetCV, "positive", "yes"),
        *[(LogisticRegressionCV, "Cs", v) for v in (0, 0.5, [0], [np.nan])],
        (LogisticRegressionCV, "l1_ratios", [2]),
        (LogisticRegressionCV, "penalty", "l3"),
        (LogisticRegressionCV, "scoring", "luck"),
        *[(LogisticRegressionCV, "solver", v) for v in ("newton", "liblinear")],
        *[(LogisticRegressionCV, "class_weight", v) for v in ("even", {3: 1}, {2: -1})],
        (LogisticRegressionCV, "refit", None),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(X, THREE)
