"""Duals as outputs of a `Layer`, against CVXPY with Clarabel and against finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpd.cvxpy import Layer


def test_the_price_of_a_budget_has_the_slope_of_its_formula():
    # The nearest point to w with a sum of at most 1 has the price Σw − 1.
    x, wish = cp.Variable(2), cp.Parameter(2)
    budget = cp.sum(x) <= 1
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - wish)), [budget])
    layer = Layer(model, [wish], [x, budget.dual_variables[0]])
    price, slope = jax.value_and_grad(lambda w: layer(w)[1])(np.float32([2, 1]))
    assert price.dtype == np.float32 and budget.dual_value is None
    assert_allclose([price, *slope], [2, 1, 1], atol=1e-3)


def linear():
    """It maximises, and presolve takes out its squares and entropies."""
    x, given = cp.Variable((2, 3)), cp.Parameter((2, 3))
    gain = cp.sum(cp.entr(x)) - cp.sum_squares(x - given)
    constraints = [
        x <= np.array([[0.6, 1, 1], [1, 1, 1]]),
        cp.sum(x, axis=0) == 1,
        cp.sum(x[0]) >= 1.9,
        cp.NonNeg(x[1, 1:] - np.array([0.2, 0.45])),
    ]
    return cp.Problem(cp.Maximize(gain), constraints), given


def second_order():
    x, given = cp.Variable((8, 3)), cp.Parameter((8, 3))
    constraints = [
        cp.SOC(x[0, :2] - 1, x[1:4, :2]),
        cp.SOC(x[4:6, 0] - 1, x[4:6, 1:], axis=1),
        cp.norm(x[:4, 2]) <= 0.5,
        cp.RSOC(x[6, 0] - 1, x[6, 1] - 1, x[7]),
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - given)), constraints), given


def semidefinite():
    """The larger cone comes first, so the layer reorders the rows."""
    x, given = cp.Variable((5, 5), symmetric=True), cp.Parameter((5, 5))
    constraints = [x[:3, :3] >> 0, x[3:, 3:] << -np.eye(2), cp.trace(x) == 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - given)), constraints), given


def exponential_and_power():
    x, given = cp.Variable((3, 4)), cp.Parameter((3, 4))
    constraints = [
        cp.PowCone3D(x[0, 2], x[1, 2], x[2, 2] + 3, 0.3),
        cp.ExpCone(x[0, :2] + 2, x[1, :2] + 2, x[2, :2]),
        cp.PowConeND(x[:, 3], x[0, 0] + 4, np.array([0.2, 0.3, 0.5])),
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - given)), constraints), given


@pytest.mark.slow
@pytest.mark.parametrize("model", [linear, second_order, semidefinite, exponential_and_power])
def test_a_batch_has_clarabels_duals_and_the_derivatives_of_differences(model):
    problem, given = model()
    value, direction = np.random.default_rng(0).normal(size=(2, *given.shape))
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    layer = Layer(problem, [given], [*duals[::-1], *problem.variables()], tol=1e-11)

    def probe(t):
        result = layer.solve(value + t * direction)
        found = result.variables[-2::-1]
        return sum(jnp.sum(jnp.sin(1 + dual)) for dual in found), (found, result.solution)

    times = np.array([-1e-4, 0, 1e-4, 0.3])
    batch = jax.jit(jax.vmap(jax.value_and_grad(probe, has_aux=True)))
    (probes, (found, solutions)), slopes = batch(times)
    assert solutions.converged.all() and abs(slopes[1]) > 1e-2
    assert solutions.steps.max() < 40  # where rounding stops interior steps, they hand over soon
    assert_allclose(slopes[1], (probes[2] - probes[0]) / 2e-4, rtol=1e-4)
    for member in 1, 3:
        given.value = value + times[member] * direction
        problem.solve(cp.CLARABEL, **dict.fromkeys(("tol_gap_abs", "tol_gap_rel"), 1e-10))
        for ours, dual in zip(found, duals, strict=True):
            assert ours[member].shape == np.shape(dual.value) and np.abs(dual.value).max() > 1e-3
            assert_allclose(ours[member], dual.value, atol=2e-4)


def test_the_dual_of_another_problems_constraint_is_refused():
    x = cp.Variable()
    with pytest.raises(ValueError, match="is in variables, but not in the problem"):
        Layer(cp.Problem(cp.Minimize(x), [x >= 0]), [], [(x >= 1).dual_variables[0]])
