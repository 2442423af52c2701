"""Each model of the gallery, solved with the defaults, against CVXPY with Clarabel."""

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import ndimage

from examples.gallery import (
    basis_pursuit,
    deblurring,
    denoising,
    portfolio,
    robust_pca,
    svm,
    transport,
    trend_filter,
)

pytestmark = pytest.mark.slow

plt.switch_backend("agg")


def assert_optimal(solution, found, objective, constraints=(), atol=1e-4):
    """`found` maps CVXPY's variables to jaxpd's values, which CVXPY's model then judges."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    optimum = problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert problem.status == cp.OPTIMAL
    assert solution.converged
    assert solution.objective == pytest.approx(optimum, rel=1e-5)
    for variable, value in found.items():
        np.testing.assert_allclose(value, variable.value, rtol=0, atol=atol)
        variable.value = np.asarray(value)
    assert objective.value == pytest.approx(optimum, rel=1e-5)
    assert all(np.max(constraint.violation()) < 1e-5 for constraint in constraints)


def assert_draws(example, results):
    figure = example.draw(*results)
    figure.canvas.draw()
    assert all(ax.has_data() for ax in figure.axes)
    plt.close(figure)


def total_variation(x):
    forward = np.diff(np.eye(x.shape[0]), axis=0, append=np.eye(x.shape[0])[-1:])
    slopes = cp.vstack([cp.vec(forward @ x, order="C"), cp.vec(x @ forward.T, order="C")])
    return cp.sum(cp.norm(slopes, axis=0))


def test_denoising_agrees_with_clarabel_and_removes_noise():
    clean, noisy, solution = results = denoising.main(small=True)
    x = cp.Variable(noisy.shape)
    objective = cp.sum_squares(x - noisy) / 2 + denoising.WEIGHT * total_variation(x)
    assert_optimal(solution, {x: solution.x}, objective, atol=1e-3)
    assert np.linalg.norm(solution.x - clean) < np.linalg.norm(noisy - clean)
    assert_draws(denoising, results)


def test_deblurring_agrees_with_clarabel_and_sharpens():
    clean, kernel, blurred, solution = results = deblurring.main(small=True)
    impulses = np.eye(clean.size).reshape(-1, *clean.shape)
    blur = np.stack([ndimage.convolve(e, kernel, mode="wrap").ravel() for e in impulses], axis=1)
    x = cp.Variable(clean.shape)
    misfit = cp.sum_squares(blur @ cp.vec(x, order="C") - blurred.ravel()) / 2
    objective = misfit + deblurring.WEIGHT * total_variation(x)
    assert_optimal(solution, {x: solution.x}, objective, [x >= 0, x <= 1], atol=1e-3)
    assert np.linalg.norm(solution.x - clean) < np.linalg.norm(blurred - clean) / 2
    assert_draws(deblurring, results)


def test_robust_pca_agrees_with_clarabel():
    _, observed, solution = results = robust_pca.main(small=True)
    low, spikes = cp.Variable(observed.shape), cp.Variable(observed.shape)
    objective = cp.normNuc(low) + cp.sum(cp.abs(spikes)) / np.sqrt(max(observed.shape))
    found = {low: solution.x, spikes: solution.y}
    assert_optimal(solution, found, objective, [low + spikes == observed], atol=1e-3)
    assert_draws(robust_pca, results)


def test_robust_pca_recovers_the_pattern_at_a_size_too_large_to_factorise():
    pattern, _, solution = robust_pca.main()
    assert solution.converged
    np.testing.assert_allclose(solution.x, pattern, atol=1e-4)


def test_the_trend_agrees_with_clarabel_and_has_few_bends():
    _, series, solution = results = trend_filter.main(small=True)
    x = cp.Variable(len(series))
    objective = cp.sum_squares(x - series) / 2 + trend_filter.WEIGHT * cp.norm1(cp.diff(x, 2))
    assert_optimal(solution, {x: solution.x}, objective)
    assert 0 < np.count_nonzero(solution.y) < len(series) / 5
    assert_draws(trend_filter, results)


def test_the_svm_agrees_with_clarabel_and_classifies_held_out_cases():
    features, labels, solution, accuracy = svm.main(small=True)
    weights, intercept = cp.Variable(features.shape[1]), cp.Variable(1)
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, features @ weights + intercept)))
    found = {weights: solution.x["weights"], intercept: solution.x["intercept"]}
    assert_optimal(solution, found, svm.PENALTY / 2 * cp.sum_squares(weights) + hinge)
    assert accuracy > 0.9


def test_basis_pursuit_agrees_with_clarabel_and_recovers_the_signal():
    signal, sensing, solution = basis_pursuit.main(small=True)
    x = cp.Variable(len(signal))
    assert_optimal(solution, {x: solution.x}, cp.norm1(x), [sensing @ x == sensing @ signal])
    np.testing.assert_allclose(solution.x, signal, atol=1e-5)


def test_the_portfolios_agree_with_clarabel_and_trade_less_as_costs_rise():
    returns, risk, held, solutions = portfolio.main(small=True)
    for i, cost in enumerate(portfolio.COSTS):
        solution = jax.tree.map(lambda leaf, i=i: leaf[i], solutions)
        x = cp.Variable(len(held))
        objective = cp.quad_form(x, risk) / 2 - returns @ x + cost * cp.norm1(x - held)
        assert_optimal(solution, {x: solution.x}, objective, [x >= 0, cp.sum(x) == 1])
    traded = np.sum(solutions.y["trades"] != held, axis=1)
    assert traded[-1] < traded[0]


def test_transport_agrees_with_clarabel_and_uses_a_spanning_tree_of_routes():
    cloud, ring, supply, demand, solution = results = transport.main(small=True)
    cost = np.sum((cloud[:, None] - ring) ** 2, axis=2)
    plan = cp.Variable(cost.shape)
    constraints = [plan >= 0, cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    assert_optimal(solution, {plan: solution.x}, cp.sum(cp.multiply(cost, plan)), constraints)
    assert np.count_nonzero(solution.x) == len(supply) + len(demand) - 1
    assert_draws(transport, results)
