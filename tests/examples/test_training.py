"""The examples of hypergradients, learned schedules and layers, at their small sizes."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from examples import control_policy, feature_penalties, flax_layer, learned_schedule

pytestmark = pytest.mark.slow


def test_a_penalty_per_feature_beats_the_best_single_penalty_on_the_test_set():
    single, learned = feature_penalties.main(small=True)
    assert learned < 0.95 * single


def test_the_hypergradient_matches_finite_differences_of_scikit_learns_lasso():
    train, validation, _ = feature_penalties.make_data(40, 30)
    logs = np.random.default_rng(1).uniform(-3, -1, 30)

    def error(logs):
        lasso = Lasso(1.0, fit_intercept=False, tol=1e-14, max_iter=100_000)
        coefficients = lasso.fit(train[0] / np.exp(logs), train[1]).coef_ / np.exp(logs)
        return np.mean((validation[0] @ coefficients - validation[1]) ** 2)

    expected = [(error(logs + step) - error(logs - step)) / 2e-5 for step in 1e-5 * np.eye(30)]
    _, gradient = feature_penalties.hypergradient(logs, train, validation)
    np.testing.assert_allclose(gradient, expected, atol=1e-5)


def test_the_learned_schedule_beats_the_papers_on_unseen_problems_at_any_scale():
    errors = learned_schedule.main(small=True)
    assert 0 < errors["learned"] < min(errors["paper"], errors["paper, rescaled"]) / 1.5


def test_the_flax_model_learns_and_its_outputs_meet_the_constraints():
    before, after, allocations = flax_layer.main(small=True)
    assert after < before / 10
    assert allocations.min() == 0 and allocations.max() == flax_layer.ITEM_CAP
    np.testing.assert_allclose(allocations.sum(axis=1), 1, atol=1e-5)
    assert allocations.reshape(-1, 2, 3).sum(axis=2).max() == pytest.approx(0.6, abs=1e-5)


@pytest.mark.slow
def test_the_trained_policy_costs_less_than_the_regulator():
    baseline, costs = control_policy.main()
    assert costs[-1] < baseline < costs[0]
