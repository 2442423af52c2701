"""What a first call traces and compiles, and solves under the compiler's default settings."""

import contextlib
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._solve import pipeline
from tests.drivers.models import regression_data

MATRIX, TARGET = regression_data(shape=(200, 8))


def operations(function):
    text = jax.jit(function).lower(5.0).as_text()
    return len(re.findall(r"\bstablehlo\.(?!constant|broadcast|return|convert)", text))


def quantile_fit(penalty):
    return jaxpd.solve(jaxpd.composite(fn.L1(penalty), fn.Pinball(TARGET, 0.9), MATRIX)).x.sum()


def lasso(penalty):
    return jaxpd.solve(jaxpd.composite(fn.L1(penalty), fn.SquaredError(TARGET), MATRIX)).x.sum()


def small_qp(bound):
    return jaxpd.solve(jaxpd.qp(MATRIX.T @ MATRIX, TARGET[:8], MATRIX[:20], None, bound)).x.sum()


@pytest.mark.parametrize(
    ("function", "budget"),
    [(quantile_fit, 2500), (jax.grad(quantile_fit), 3700), (lasso, 2400), (small_qp, 4100)],
    ids=["quantile fit", "its gradient", "lasso", "small QP"],
)
def test_the_traced_operations_stay_within_their_budget(function, budget):
    assert budget / 2 < operations(function) <= budget


def test_a_solve_that_is_not_differentiated_traces_no_derivative(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(pipeline, "tangent", refuse)
    jax.eval_shape(quantile_fit, 5.0)
    with pytest.raises(NotImplementedError):
        jax.eval_shape(jax.grad(quantile_fit), 5.0)


def test_data_that_a_jitted_function_closes_over_are_not_folded_into_more_constants():
    image = np.random.default_rng(0).normal(size=(37, 41))
    problem = jaxpd.composite(fn.SquaredError(image), fn.L21(0.1), op.Gradient(image.shape))
    program = jax.jit(lambda: jaxpd.solve(problem).x).lower().compile().as_text()
    constants = [line for line in program.splitlines() if "37,41]" in line and " constant(" in line]
    # Newer versions of JAX pass closed-over arrays as arguments, which leaves no constant.
    arguments = program.split("\nENTRY")[1].split("->")[0]
    assert len(constants) == (0 if "37,41]" in arguments else 1)


def test_explain_names_the_plan_and_compiles_nothing(compilations):
    small = jaxpd.composite(fn.L1(1.0), fn.Pinball(TARGET, 0.9), MATRIX)
    image = jaxpd.composite(fn.SquaredError(1.0), fn.L21(0.1), op.Gradient((512, 512)))
    compilations.clear()
    newton, first_order = jaxpd.explain(small), jaxpd.explain(image)
    assert not compilations
    assert "semismooth Newton in x" in str(newton) and "Cholesky of a 8 × 8" in str(newton)
    assert "first-order" in str(first_order) and "262,144" in str(first_order)
    assert newton.factorises and not first_order.factorises
    with pytest.raises(ValueError, match="linear_solver"):
        jaxpd.explain(small, linear_solver="lu")


def shrunk(size, penalty=1.0, place=lambda array: array):
    """Each test takes a size of its own, so that its call is a first one."""
    loss = fn.SquaredError(place(np.full(size, 3, np.float32)))
    return jaxpd.solve(jaxpd.composite(fn.L1(penalty), loss, np.eye(size, dtype=np.float32))).x


@pytest.mark.parametrize(
    ("size", "setting", "place"),
    [
        (11, contextlib.nullcontext, np.asarray),
        pytest.param(13, partial(jax.enable_x64, False), np.asarray, marks=pytest.mark.slow),
        pytest.param(
            14,
            contextlib.nullcontext,
            lambda array: jax.device_put(array, jax.devices()[0]),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["plainly", "in another precision", "tied to a device"],
)
def test_new_numbers_compile_nothing(compilations, size, setting, place):
    with setting():
        np.testing.assert_allclose(shrunk(size, 1.0, place), 2, rtol=1e-3)
        compilations.clear()
        np.testing.assert_allclose(shrunk(size, 2.0, place), 1, rtol=1e-3)
    assert not compilations


def test_each_solver_is_right_under_the_settings_that_users_have():
    """The other tests switch the compiler's optimisations off, which only a new process undoes."""
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "tests.drivers.as_users_run_it"]
    root = Path(__file__).parents[2]
    result = subprocess.run(command, env=settings, cwd=root, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert not result.stderr


@pytest.mark.slow
def test_two_batches_in_one_program_do_not_wait_for_each_other():
    settings = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command, root = [sys.executable, "-m", "tests.drivers.two_batches"], Path(__file__).parents[2]
    subprocess.run(command, env=settings, cwd=root, check=True, timeout=600)
