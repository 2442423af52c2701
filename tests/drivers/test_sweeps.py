"""Batches, paths and sweeps give what single solves give."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from benchmarks.data import lad_data
from benchmarks.speed.references import lad_by_interior_point
from jaxpd import functions as fn
from jaxpd._core.platform import assuming
from jaxpd._packed import pack
from jaxpd._solve.plan import Context, make_plan
from tests.drivers.models import lad_lasso, lad_lasso_optimum, regression_data

MATRIX, TARGET = regression_data()
PENALTIES = np.geomspace(4, 1, 7)
OPTIMA = [lad_lasso_optimum(penalty, MATRIX, TARGET) for penalty in PENALTIES]


def make(penalty):
    return lad_lasso(penalty, MATRIX, TARGET)


@pytest.mark.slow
def test_nested_batches_over_penalties_and_matrices_match_highs():
    matrices = np.stack([MATRIX, MATRIX[::-1]])
    over_penalties = jax.vmap(lambda p, M: jaxpd.solve(lad_lasso(p, M, TARGET)), (0, None))
    grid = jax.vmap(over_penalties, (None, 0))(PENALTIES, matrices)
    assert grid.converged.shape == (2, 7) and grid.converged.all()
    expected = [[lad_lasso_optimum(p, M, TARGET) for p in PENALTIES] for M in matrices]
    np.testing.assert_allclose(grid.objective, expected, rtol=1e-5)
    assert "14 CONVERGED in a batch of shape (2, 7)" in repr(grid)


@pytest.mark.slow
@pytest.mark.parametrize(("fill", "platform"), [("nan", "cpu"), ("zero", "cpu"), ("zero", "gpu")])
@pytest.mark.parametrize("shape", [(70, 2100), (2100, 70)])
def test_a_matrix_that_a_batch_shares_is_never_batched(shape, fill, platform):
    """It is longer than the part from which any platform forms Newton's matrix at once."""
    matrix, target = regression_data(shape=shape)

    def loss(penalty, matrix):
        return jaxpd.solve(lad_lasso(penalty, matrix, target), failed_derivative=fill).x.sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(loss), (0, None)))
    with assuming(platform):
        program = batched.lower(PENALTIES, matrix).as_text()
    shapes = {tuple(s.split("x")) for s in re.findall(r"<([\dx]+)xf", program)}
    assert {len(shape) for shape in shapes if {"70", "2100"} <= set(shape)} == {2}


@pytest.mark.slow
def test_a_path_takes_fewer_steps_than_cold_starts_for_the_same_answers():
    warm, cold = jaxpd.path(make, PENALTIES), jaxpd.sweep(make, PENALTIES)
    np.testing.assert_allclose([warm.objective, cold.objective], [OPTIMA] * 2, rtol=1e-5)
    assert warm.steps.sum() < cold.steps.sum()
    assert not jaxpd.path(make, np.ones(7)).steps[1:].any()


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "is_used"), [(1e-5, True), (1.0, False), (np.nan, False)])
def test_a_stalled_solve_is_a_start_only_if_it_came_near(gap, is_used):
    cold = jaxpd.solve(make(1.0))
    stalled = dataclasses.replace(cold, status=jaxpd.Status.STALLED, gap=gap)
    assert jaxpd.solve(make(1.0), start=stalled).steps == (0 if is_used else cold.steps)


@pytest.mark.slow
def test_a_sweep_in_uneven_batches_keeps_its_order_and_shows_progress(capsys):
    solutions = jaxpd.sweep(lambda v: make(v["p"]), {"p": PENALTIES}, batch_size=3, progress=True)
    np.testing.assert_allclose(solutions.objective, OPTIMA, rtol=1e-5)
    jax.effects_barrier()
    assert "solved 7 of 7" in capsys.readouterr().err


@pytest.mark.parametrize("driver", [jaxpd.path, jaxpd.sweep])
def test_one_bad_value_is_reported_and_spoils_no_other(driver):
    with pytest.warns(jaxpd.ConvergenceWarning, match="1 of 7 solves failed. Number 2"):
        solutions = driver(make, np.where(np.arange(7) == 2, np.nan, PENALTIES))
    np.testing.assert_allclose(np.delete(solutions.objective, 2), np.delete(OPTIMA, 2), rtol=1e-5)


@pytest.mark.parametrize("driver", [jaxpd.path, jaxpd.sweep])
def test_new_data_in_a_new_closure_compile_nothing(driver, compilations):
    driver(make, PENALTIES)
    compilations.clear()
    solutions = driver(lambda p: lad_lasso(p, MATRIX, 2 * TARGET), PENALTIES)
    assert not compilations
    np.testing.assert_allclose(solutions.objective, 2 * np.array(OPTIMA), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("driver", [jaxpd.path, jaxpd.sweep])
def test_columns_that_no_member_penalises_are_fitted_as_well_as_centred_ones(driver):
    rng = np.random.default_rng(0)
    year, other = rng.integers(1990, 2021, 250), rng.normal(size=250)
    raw, centred = (np.c_[np.vander(t, 3), other] for t in (year, (year - 2005) / 15))
    target = 10 * centred[:, 0] + other + rng.normal(size=250)
    penalised, penalties = np.array([0, 0, 0, 1], np.float32), np.array([0, 50, 500], np.float32)
    data = raw.astype(np.float32), target.astype(np.float32)
    solutions = driver(lambda p: lad_lasso(p * penalised, *data), penalties)
    for x, penalty in zip(np.asarray(solutions.x, float), penalties, strict=True):
        loss = np.abs(raw @ x - target).sum() + penalty * abs(x[3])
        least = lad_lasso_optimum(penalty * penalised, centred, target)
        np.testing.assert_allclose(loss, least, rtol=1e-3)


@pytest.mark.slow
def test_a_jitted_path_has_the_derivatives_of_the_envelope_theorem():
    def total(penalties):
        solutions = jaxpd.path(make, penalties)
        return solutions.objective.sum(), solutions.x

    gradient, x = jax.jit(jax.grad(total, has_aux=True))(PENALTIES)
    np.testing.assert_allclose(gradient, np.abs(x).sum(axis=1), rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_a_callable_may_close_over_the_swept_value():
    def pulled_to(centre):
        pull = fn.Smooth(lambda x: jnp.sum((x - centre) ** 2) / 2)
        return jaxpd.composite(pull, fn.L1(1.0), np.eye(1))

    np.testing.assert_allclose(jaxpd.sweep(pulled_to, [3.0, 0.5]).x, [[2], [0]], atol=1e-5)


@pytest.mark.parametrize("driver", [jaxpd.path, jaxpd.sweep])
def test_bad_arguments_are_named(driver):
    for values in 1.0, np.zeros(0), (np.ones(2), np.ones(3)):
        with pytest.raises(ValueError, match="values"):
            driver(make, values)
    with pytest.raises(TypeError, match="make_problem"):
        driver(make(1.0), PENALTIES)
    with pytest.raises(TypeError, match="tolerance"):
        driver(make, PENALTIES, tolerance=1e-3)


def test_history_and_progress_follow_a_jitted_solve(capsys):
    solution = jax.jit(lambda: jaxpd.solve(make(2.0), history=True, progress=True))()
    jax.effects_barrier()
    checks = int(solution.steps) + 1
    np.testing.assert_array_equal(solution.history.steps[:checks], np.arange(checks))
    assert np.isnan(solution.history.gap[checks:]).all()
    assert solution.history.gap[checks - 1] == pytest.approx(float(solution.gap))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == checks and lines[-1].endswith("CONVERGED")


@pytest.mark.slow
def test_a_path_that_keeps_its_newton_matrix_is_right_also_after_a_faulty_member():
    (M, b), penalties = lad_data(30, 2100), np.array([0.5, 0.45, np.nan, 0.4, 0.35])

    def lad_lasso(penalty):
        return jaxpd.composite(fn.L1(penalty), fn.AbsoluteError(b), M)

    engine = make_plan(lad_lasso(1.0), Context()).solver
    assert engine.first_workspace(pack(lad_lasso(1.0))) is not None
    with pytest.warns(jaxpd.ConvergenceWarning):
        solutions = jaxpd.path(lad_lasso, penalties)
    assert list(solutions.converged) == [True, True, False, True, True]
    for i in (1, 3, 4):
        least = lad_by_interior_point(M, b, penalties[i])[1]
        assert float(solutions.objective[i]) == pytest.approx(least, rel=1e-5)
