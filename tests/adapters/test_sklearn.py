"""The estimators against scikit-learn's own, on its diabetes data (Efron et al., 2004)."""

import importlib
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_pinball_score, make_scorer, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from jaxpd.sklearn import QuantileRegressor, QuantileRegressorCV

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

# 250 rows are padded to the same shape as the data of scikit-learn's checks.
FRAME, Y = (part[:250] for part in load_diabetes(return_X_y=True, as_frame=True, scaled=False))
X, Y = FRAME.to_numpy(), Y.to_numpy()
WEIGHT = np.random.default_rng(0).exponential(size=250) * (np.arange(250) % 7 > 0)


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def assert_same_fit(ours, theirs):
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6, atol=1e-7)
    assert_allclose(ours.intercept_, theirs.intercept_, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [QuantileRegressor(), QuantileRegressorCV(alphas=4, cv=2)])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_every_check_of_scikit_learn_passes(estimator):
    results = check_estimator(estimator)
    # scikit-learn itself skips this one unless SciPy was imported in its array API mode.
    others = [r["status"] for r in results if r["check_name"] != "check_array_api_input"]
    assert set(others) == {"passed"}


@pytest.mark.parametrize("weight", [None, WEIGHT], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("quantile", "alpha"), [(0.5, 0), (0.13, 0.01), (0.87, 0.3)])
def test_fits_match_scikit_learn_although_jax_is_in_float32(quantile, alpha, fit_intercept, weight):
    arguments = {"quantile": quantile, "alpha": alpha, "fit_intercept": fit_intercept}
    ours = QuantileRegressor(**arguments).fit(X, Y, weight)
    theirs = linear_model.QuantileRegressor(**arguments).fit(X, Y, weight)
    assert_same_fit(ours, theirs)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.score(X, Y), theirs.score(X, Y), atol=1e-6)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("l1_ratio", [0, 0.4])
def test_l1_ratio_gives_the_elastic_net(l1_ratio):
    coef, intercept = cp.Variable(10), cp.Variable()
    residual = Y - X @ coef - intercept
    penalty = l1_ratio * cp.norm1(coef) + (1 - l1_ratio) / 2 * cp.sum_squares(coef)
    loss = cp.sum(cp.maximum(0.3 * residual, -0.7 * residual)) / len(Y)
    cp.Problem(cp.Minimize(loss + 0.2 * penalty)).solve(cp.CLARABEL, tol_gap_rel=1e-11)
    model = QuantileRegressor(quantile=0.3, alpha=0.2, l1_ratio=l1_ratio).fit(X, Y)
    assert_allclose(model.coef_, coef.value, atol=1e-5)


def test_several_quantiles_are_fitted_and_scored_as_if_alone():
    quantiles = [0.87, 0.13]
    model, scores = QuantileRegressor(quantile=quantiles, alpha=0.01).fit(X, Y), []
    for quantile, column in zip(quantiles, model.predict(X).T, strict=True):
        alone = linear_model.QuantileRegressor(quantile=quantile, alpha=0.01).fit(X, Y).predict(X)
        assert_allclose(column, alone, atol=1e-4)
        scores.append(d2_pinball_score(Y, alone, alpha=quantile))
    assert_allclose(model.score(X, Y), np.mean(scores), rtol=1e-6)


def test_a_data_frame_goes_through_a_pipeline():
    ours, theirs = (
        make_pipeline(StandardScaler(), kind(quantile=0.87, alpha=0.01))
        .set_output(transform="pandas")
        .fit(FRAME, Y)
        for kind in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    assert_allclose(ours.predict(FRAME), theirs.predict(FRAME), rtol=1e-6)
    assert list(ours[-1].feature_names_in_) == list(FRAME.columns)


@pytest.mark.slow
def test_a_sparse_matrix_too_large_to_pad_gives_the_fit_of_scikit_learn():
    rng = np.random.default_rng(1)
    matrix = scipy.sparse.csc_array(rng.normal(size=(1101, 40)) * (rng.random((1101, 40)) < 0.1))
    target, weight = matrix @ rng.normal(size=40) + rng.normal(size=1101), rng.integers(0, 3, 1101)
    ours, theirs = (
        kind(quantile=0.37, alpha=0.003).fit(matrix, target, weight)
        for kind in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    assert_same_fit(ours, theirs)


@pytest.mark.slow
def test_a_matrix_too_large_to_factorise_is_fitted_to_a_tolerance_within_reach():
    # The rows of an invertible matrix come three times each, so each is fitted to their median.
    rng = np.random.default_rng(2)
    links = scipy.sparse.random_array((9000, 9000), density=1e-3, rng=rng)
    square = scipy.sparse.eye_array(9000) + links / 50
    matrix, target = scipy.sparse.vstack([square] * 3), rng.normal(size=(3, 9000))
    model = QuantileRegressor(alpha=0, fit_intercept=False).fit(matrix, target.ravel())
    least = np.abs(target - np.median(target, axis=0)).sum()
    assert_allclose(np.abs(target - square @ model.coef_).sum(), least, rtol=1e-3)
    with pytest.warns(ConvergenceWarning, match=r"tol=0\.0001"):
        model.set_params(max_iter=1).fit(matrix, target.ravel())


def test_offsets_constant_columns_and_rows_of_no_weight_change_nothing():
    expected = linear_model.QuantileRegressor(alpha=0).fit(X, Y, WEIGHT)
    awkward = np.where(WEIGHT[:, None] > 0, np.c_[X + 1e6, np.full(250, 0.1)], 1e30)
    model = QuantileRegressor(alpha=0).fit(awkward, np.where(WEIGHT > 0, Y + 1e8, -1e30), WEIGHT)
    assert_allclose(model.coef_, [*expected.coef_, 0], rtol=1e-5)


def least_loss(basis, target):
    model = linear_model.QuantileRegressor(alpha=0).fit(basis, target)
    return np.abs(target - model.predict(basis)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_column_far_from_zero_gives_the_least_loss_in_every_format(form):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(1101, 40)) * (rng.random((1101, 40)) < 0.1)
    matrix[:, 17] = rng.random(1101)
    target = matrix @ rng.normal(size=40) + 4 * matrix[:, 17] + rng.normal(size=1101)
    far = form(matrix + 5e7 * (np.arange(40) == 17))
    fitted = QuantileRegressor(alpha=0).fit(far, target).predict(far)
    assert_allclose(np.abs(target - fitted).mean(), least_loss(matrix, target), rtol=1e-6)


YEAR = np.random.default_rng(3).uniform(1990, 2020, 250)
CURVE = 10 * np.sin((YEAR - 2005) / 5) + np.random.default_rng(4).normal(size=250)


@pytest.mark.parametrize("degree", [3, 5])
def test_raw_powers_of_the_year_give_the_least_loss(degree):
    powers = np.arange(1, degree + 1)
    raw, centred = YEAR[:, None] ** powers, ((YEAR[:, None] - 2005) / 15) ** powers
    fitted = QuantileRegressor(alpha=0).fit(raw, CURVE).predict(raw)
    # Rounding blurs the fifth power's own part, and the sum that `predict` takes, by about 1e-3.
    blur = {3: 1e-6, 5: 1e-3}[degree]
    assert_allclose(np.abs(CURVE - fitted).mean(), least_loss(centred, CURVE), rtol=blur)


@pytest.mark.parametrize("arguments", [{"alpha": 0}, {"alpha": 1e-9, "max_iter": 2}])
def test_a_warning_names_the_dependent_columns_and_never_advises_a_looser_tol(arguments):
    frame = FRAME[["bmi"]].assign(**{f"year{k}": YEAR**k for k in range(1, 8)})
    with pytest.warns(ConvergenceWarning, match="Columns year1, .*year7 are") as caught:
        QuantileRegressor(**arguments).fit(frame, CURVE)
    (message,) = (str(warning.message) for warning in caught)
    assert message.count("tol") == message.count("against tol=")


@pytest.mark.parametrize("kind", [QuantileRegressor, QuantileRegressorCV])
@pytest.mark.parametrize(
    ("bad", "dtype"),
    [(None, object), (np.inf, object), ("nan", object), ("nan", str), ("inf", str)],
)
def test_a_target_of_objects_or_strings_must_be_finite(kind, bad, dtype):
    with pytest.raises(ValueError, match="y contains"):
        kind().fit(X, np.array([bad, *Y[1:]], dtype))


@pytest.mark.slow
def test_metadata_routing_passes_groups_to_the_splitter():
    groups, model = np.arange(250) % 4, QuantileRegressorCV(alphas=4, cv=GroupKFold(2))
    train, test = np.arange(200), np.arange(200, 250)
    with sklearn.config_context(enable_metadata_routing=True):
        options = {"cv": [(train, test)], "params": {"groups": groups}, "return_estimator": True}
        (routed,) = cross_validate(model, X, Y, **options, error_score="raise")["estimator"]
    assert_allclose(
        routed.loss_path_, model.fit(X[train], Y[train], None, groups[train]).loss_path_
    )
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, Y, blocks=groups)


def test_a_generator_of_splits_serves_with_weights_and_metadata_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        model = QuantileRegressorCV(alphas=4, cv=KFold(2).split(X)).fit(X, Y, WEIGHT)
    plain = QuantileRegressorCV(alphas=4, cv=2).fit(X, Y, WEIGHT)
    assert_array_equal(model.loss_path_, plain.loss_path_)


def test_fits_on_threads_leave_the_warning_filters_alone():
    def fit(alpha):
        return QuantileRegressor(alpha=alpha).fit(X, Y)

    fit(1.0)  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(6) as pool:
        assert len(list(pool.map(fit, np.linspace(0, 1, 60)))) == 60
    assert warnings.filters == before


def test_a_refit_with_other_data_and_arguments_compiles_nothing(caplog):
    QuantileRegressor().fit(X, Y)
    other = QuantileRegressor(
        quantile=[0.2, 0.7], alpha=0, l1_ratio=0.5, fit_intercept=False, tol=1e-5, max_iter=400
    )
    with jax.log_compiles():
        other.fit(X[50:, 2:].astype(np.float32), Y[50:], WEIGHT[50:])
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    "model",
    [
        QuantileRegressor(alpha=0, max_iter=1),
        pytest.param(QuantileRegressorCV(alphas=4, max_iter=1), marks=pytest.mark.slow),
    ],
)
def test_a_failed_solve_gives_the_warning_of_scikit_learn(model):
    with pytest.warns(ConvergenceWarning, match=r"MAX_STEPS.*Raise max_iter"):
        model.fit(X, Y)
    assert np.isfinite(model.predict(X)).all()


@pytest.mark.slow
def test_cross_validation_agrees_with_a_grid_search_over_scikit_learn():
    alphas, groups = [0.003, 3.0, 0.03, 0.3], np.arange(250) % 3
    model = QuantileRegressorCV(quantile=0.87, alphas=alphas, cv=GroupKFold(3))
    search = GridSearchCV(
        linear_model.QuantileRegressor(quantile=0.87),
        {"alpha": sorted(alphas, reverse=True)},
        scoring=make_scorer(mean_pinball_loss, alpha=0.87, greater_is_better=False),
        cv=GroupKFold(3),
    )
    model.fit(X, Y, groups=groups), search.fit(X, Y, groups=groups)
    losses = [-search.cv_results_[f"split{fold}_test_score"] for fold in range(3)]
    assert_allclose(model.loss_path_, np.transpose(losses), rtol=1e-6)
    assert model.alpha_ == search.best_params_["alpha"]
    assert_same_fit(model, search.best_estimator_)


@pytest.mark.slow
def test_each_quantile_has_a_grid_that_starts_just_where_all_coefficients_vanish():
    model = QuantileRegressorCV(quantile=[0.13, 0.6], alphas=4, cv=2).fit(X, Y, WEIGHT)
    assert model.loss_path_.shape == (2, 4, 2) and model.predict(X).shape == (250, 2)
    assert not model.coef_path_[:, 0].any()
    for quantile, alphas in zip(model.quantile, model.alphas_, strict=True):
        below = linear_model.QuantileRegressor(quantile=quantile, alpha=0.9 * alphas[0])
        assert below.fit(X, Y, WEIGHT).coef_.any()


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
@pytest.mark.parametrize("scale", [1e-3, 1e5])
def test_the_grid_reaches_a_good_fit_in_any_units_of_the_target(l1_ratio, scale):
    standard = StandardScaler().fit_transform(X)
    model = QuantileRegressorCV(alphas=4, cv=2, l1_ratio=l1_ratio).fit(standard, scale * Y)
    unpenalised = linear_model.QuantileRegressor(alpha=0).fit(standard, Y).score(standard, Y)
    assert model.score(standard, scale * Y) > 0.9 * unpenalised


@pytest.mark.parametrize("name", ["format-1", "format-1-later"])
def test_a_pickle_of_the_first_format_still_opens_and_predicts(name):
    # Never make these files anew: they stand for the models that users have saved.
    stored = (Path(__file__).parent / "stored" / f"estimators-{name}.pickle").read_bytes()
    single, searched = pickle.loads(stored)
    rows = np.array([[0.0, 0.0], [1.0, 5.0]])
    # Both were fitted to y = 1 + 2·x₀ − 3·x₁ without noise.
    assert_allclose(single.predict(rows), [1, -12], atol=1e-6)
    assert_allclose(searched.predict(rows), [[1, 1], [-12, -12]], atol=1e-6)
    assert single.get_params()["quantile"] == 0.8 and searched.alphas_.shape == (2, 4)
    assert searched.get_params()["verbose"] == 0


def test_a_pickle_holds_no_jax_array_and_a_later_format_is_refused():
    model = QuantileRegressorCV(alphas=4, cv=2).fit(X, Y)
    assert b"jax." not in pickle.dumps(model) and b"jaxpd.sklearn._" not in pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade jaxpd"):
        QuantileRegressorCV().__setstate__({**model.__getstate__(), "_jaxpd_format": 2})


def test_the_solver_of_scikit_learn_is_accepted_and_its_options_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="ignores solver_options"):
        model = QuantileRegressor(solver="highs-ipm", solver_options={"presolve": False}).fit(X, Y)
    assert_array_equal(model.coef_, QuantileRegressor().fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *[(QuantileRegressor, "quantile", v) for v in (0, 1, np.nan, [], [0.5, 2], [[0.5]], "a")],
        *[(QuantileRegressor, "alpha", v) for v in (-1, np.inf, [1, 2], None)],
        (QuantileRegressor, "l1_ratio", 1.5),
        (QuantileRegressor, "fit_intercept", "no"),
        (QuantileRegressor, "tol", 0),
        (QuantileRegressor, "max_iter", 0.5),
        (QuantileRegressor, "solver", "newton"),
        *[(QuantileRegressorCV, "alphas", v) for v in (0, 0.1, [], [1, -1])],
        (QuantileRegressorCV, "eps", 2),
        (QuantileRegressorCV, "cv", []),
    ],
)
def test_a_bad_argument_is_named(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value}).fit(X, Y)


@pytest.mark.parametrize("weight", [-WEIGHT, 0 * WEIGHT, WEIGHT[1:], np.nan * WEIGHT])
def test_bad_weights_are_named(weight):
    with pytest.raises(ValueError, match="sample_weight"):
        QuantileRegressor().fit(X, Y, weight)


def test_a_missing_scikit_learn_names_the_install_command(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("jaxpd.sklearn")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    with pytest.raises(ImportError, match=r'pip install "jaxpd\[sklearn\]"'):
        importlib.import_module("jaxpd.sklearn")
