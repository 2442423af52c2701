"""Under `vmap` a solve shares what its members share, and each keeps its own answer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import jaxpd
from jaxpd import functions as fn
from jaxpd._core.batching import in_groups
from tests.drivers.models import regression_data
from tests.drivers.optimality import assert_optimal_for_l1

MATRIX, TARGET = regression_data(shape=(61, 13))
PENALTIES = np.geomspace(10, 0.1, 5)


def lasso(penalty, matrix, target=TARGET, weight=1.0):
    return jaxpd.solve(jaxpd.composite(fn.L1(penalty), fn.SquaredError(target, weight), matrix))


lassos = jax.jit(jax.vmap(lasso, (0, None)))


@pytest.mark.parametrize("width", [1, 3, 6, 40])
def test_groups_of_any_width_give_what_vmap_gives(width):
    def function(scale, pair):
        return {"product": scale * pair[0] @ pair[1], "shared": pair[1].sum()}

    def nested(function):
        inner = jax.vmap(function, (0, (None, None)))
        return jax.vmap(inner, (None, (0, None)))(PENALTIES, (MATRIX[:7], MATRIX.T))

    found, expected = (nested(f) for f in (in_groups(function, width), function))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12), found, expected)


def test_a_batch_of_lassos_is_solved_from_the_gram_matrix_in_one_step():
    batch = lassos(PENALTIES, MATRIX)
    assert batch.converged.all() and (batch.steps == 1).all()
    for x, penalty in zip(batch.x, PENALTIES, strict=True):
        assert_optimal_for_l1(x, (MATRIX @ x - TARGET) @ MATRIX, penalty)


def test_float32_lassos_on_correlated_columns_need_no_newton_step_either():
    rng = np.random.default_rng(0)
    matrix = np.float32(0.3 * rng.normal(size=(2000, 150)) + rng.normal(size=(2000, 1)))
    target = np.float32(matrix[:, :20].sum(axis=1) + 0.3 * rng.normal(size=2000))
    penalties = np.float32([100, 50, 20, 10])
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(lasso, (0, None, None)))(penalties, matrix, target)
    assert batch.converged.all() and (batch.steps == 1).all()
    for x, penalty in zip(np.float64(batch.x), penalties, strict=True):
        gradient = (matrix @ x - target) @ matrix
        assert np.abs(gradient + penalty * np.sign(x))[x != 0].max() < 1e-2 * penalty
        assert np.abs(gradient).max() < 1.01 * penalty


def test_a_faulty_member_has_its_own_status_and_changes_no_bit_of_the_others():
    clean, mixed = lassos(PENALTIES, MATRIX), lassos(PENALTIES * [1, np.nan, 1, -1, 1], MATRIX)
    names = [jaxpd.Status(int(status)).name for status in mixed.status]
    assert names == ["CONVERGED", "NON_FINITE", "CONVERGED", "INVALID", "CONVERGED"]
    assert_array_equal(mixed.x[::2], clean.x[::2])


def test_the_main_solver_finishes_the_members_for_which_gradient_steps_are_too_slow():
    left, _, right = np.linalg.svd(MATRIX, full_matrices=False)
    matrix = left * np.geomspace(1, 1e-4, 13) @ right
    batch = lassos(np.array([10, 0, 10, 0, 10.0]), matrix)
    assert batch.converged.all() and (batch.steps[1::2] > 1).all() and not batch.x[::2].any()
    least = np.linalg.lstsq(matrix, TARGET)[1][0] / 2
    assert_allclose(np.sum((matrix @ batch.x[1] - TARGET) ** 2) / 2, least, rtol=1e-6)


@pytest.mark.slow
def test_folds_by_penalties_fit_each_fold_with_no_copy_of_the_matrix():
    """It has more rows than a member's share of Newton's matrix is formed from at once."""
    matrix, target = np.tile(MATRIX, (34, 1)) / 6, np.tile(TARGET, 34) / 6
    folds = (np.arange(2074) % 3 != np.arange(3)[:, None]).astype(float)
    over_penalties = jax.vmap(lambda p, w: lasso(p, matrix, target, w), (0, None))
    lowered = jax.jit(jax.vmap(over_penalties, (None, 0))).lower(PENALTIES, folds)
    shapes = {tuple(s.split("x")) for s in re.findall(r"<([\dx]+)xf", lowered.as_text())}
    assert {len(shape) for shape in shapes if {"2074", "13"} <= set(shape)} == {2}
    grid = lowered.compile()(PENALTIES, folds)
    assert grid.converged.all()
    for fold, fits in zip(folds > 0, grid.x, strict=True):
        for x, penalty in zip(fits, PENALTIES, strict=True):
            assert_optimal_for_l1(x, (matrix[fold] @ x - target[fold]) @ matrix[fold], penalty)


@pytest.mark.slow
def test_a_batch_of_ridge_fits_has_the_derivatives_of_the_formula():
    def exact(penalty):
        return jnp.linalg.solve(MATRIX.T @ MATRIX + penalty * jnp.eye(13), TARGET @ MATRIX)

    def fit(penalty):
        problem = jaxpd.composite(fn.SquaredL2(penalty), fn.SquaredError(TARGET), MATRIX)
        return jaxpd.solve(problem).x

    found, expected = (
        jax.jit(jax.grad(lambda values, f=f: jnp.sum(jax.vmap(f)(values) ** 3)))(PENALTIES)
        for f in (fit, exact)
    )
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_smooth_loss_of_ones_own_is_swept_by_its_gradient_in_float32():
    matrix, labels = MATRIX.astype(np.float32), np.sign(TARGET).astype(np.float32)
    loss = fn.Smooth(lambda scores: jnp.sum(jax.nn.softplus(-labels * scores)))
    penalties = np.geomspace(4, 1, 5, dtype=np.float32)
    batch = jaxpd.sweep(lambda p: jaxpd.composite(fn.L1(p), loss, matrix), penalties)
    assert batch.x.dtype == np.float32 and batch.converged.all() and (batch.steps == 1).all()
    for x, penalty in zip(np.asarray(batch.x), penalties, strict=True):
        gradient = -labels * expit(-labels * (matrix @ x)) @ matrix
        assert_optimal_for_l1(x, gradient, penalty, 1e-3)
