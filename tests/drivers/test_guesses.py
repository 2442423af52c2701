"""`start=` from a guess, whole or in part."""

import jax
import numpy as np
import pytest

import jaxpd
from jaxpd import Variables
from jaxpd import functions as fn

RNG = np.random.default_rng(0)
M, TARGET = RNG.normal(size=(8, 3)), RNG.normal(size=8)
QP = jaxpd.qp(np.eye(2), np.ones(2), [[1, 1], [1, 0]], [1, 0], [1, np.inf])
"""Its solution is x = (0.5, 0.5), with the multiplier (−1.5, 0)."""


def ridge(weight):
    return jaxpd.composite(fn.SquaredL2(weight), fn.SquaredError(TARGET), M)


def ridge_by_formula(weight):
    return np.linalg.solve(M.T @ M + weight * np.eye(3), M.T @ TARGET)


@pytest.mark.parametrize("guess", [[0.4, 0.6], [-300, 200], [1e12, -1e12], [1e300, 0], [np.nan, 0]])
def test_no_guess_changes_the_answer(guess):
    for start in guess, Variables(None, None, guess):
        np.testing.assert_allclose(jaxpd.solve(QP, start=start).x, 0.5, atol=1e-5)


def test_the_right_x_and_multiplier_take_no_step():
    assert jaxpd.solve(QP, start=Variables([0.5, 0.5], None, [-1.5, 0])).steps == 0
    state = jaxpd.PrimalDual(1.0, 1.0).init(QP, [0.5, 0.5], [1, 0.5], [-1.5, 0])
    assert jaxpd.solve(QP, start=state).steps == 0


def test_the_right_x_is_enough_for_a_smooth_loss():
    assert jaxpd.solve(ridge(1.0), start=ridge_by_formula(1.0)).steps == 0


def test_a_guess_near_the_solution_takes_no_more_steps_than_a_cold_start():
    near = ridge_by_formula(1.0) + 1e-3
    assert jaxpd.solve(ridge(1.0), start=near).steps <= jaxpd.solve(ridge(1.0)).steps
    near = Variables([0.501, 0.5], None, [-1.501, 0])
    assert jaxpd.solve(QP, start=near).steps < jaxpd.solve(QP).steps


@pytest.mark.slow
def test_a_scan_carries_guesses_from_zero_and_they_get_no_derivative():
    def total(weights):
        def advance(guess, weight):
            return (x := jaxpd.solve(ridge(weight), start=guess).x), x

        return jax.lax.scan(advance, np.zeros(3), weights)[1].sum()

    weights = np.array([1.0, 2.0])
    expected = [(ridge_by_formula(w + 1e-6) - ridge_by_formula(w - 1e-6)).sum() for w in weights]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(weights) * 2e-6, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_sweep_with_a_split_sum_takes_a_guess():
    def family(weight):
        f = fn.L2Ball(10.0) + fn.Halfspace(1.0, 10.0) + fn.SquaredL2(weight)
        return jaxpd.composite(f, fn.SquaredError(TARGET), M)

    solutions = jaxpd.sweep(family, [1.0, 2.0], start=ridge_by_formula(1.0))
    np.testing.assert_allclose(solutions.x, [ridge_by_formula(w) for w in (1, 2)], atol=1e-5)
    assert solutions.steps[0] == 0


def test_a_guess_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"start.x has shape \(3,\) but the problem needs \(2,\)"):
        jaxpd.solve(QP, start=np.zeros(3))
    with pytest.raises(ValueError, match=r"start.multiplier has shape \(1,\)"):
        jaxpd.path(ridge, [1.0], start=Variables(None, None, [0.0]))
    with pytest.raises(TypeError, match=r"start\.x must hold"):
        jaxpd.solve(QP, start="zero")


@pytest.mark.parametrize(
    "driver", [jaxpd.path, jaxpd.sweep, lambda make, _: jaxpd.solve(make(1.0))]
)
def test_a_solve_refuses_a_function_without_a_value(driver):
    def family(weight):
        return jaxpd.composite(weight * fn.FromProx(lambda v, step: v), fn.L1(), M)

    with pytest.raises(TypeError, match=r"FromProx has no value.*run"):
        driver(family, [1.0])
