"""A search for a NaN, operation by operation, finds none of the solver's own."""

import jax
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn

TARGET = np.array([3.0, -2.0, 0.25])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (fn.L1(np.array([0.0, 1.0, 1.0])), [3, -1, 0]),
        (fn.Box(0.0, np.inf), [3, 0, 0.25]),
        (fn.SquaredL2(1.0), TARGET / 2),
    ],
    ids=["lasso with a free entry", "one bound", "ridge"],
)
def test_a_sound_problem_does_not_trip_debug_nans(penalty, expected):
    # With orthonormal columns the fit is the penalty's prox.
    matrix = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 3)))[0]
    problem = jaxpd.composite(penalty, fn.SquaredError(matrix @ TARGET), matrix)
    with jax.disable_jit(), jax.debug_nans(True):
        solution = jaxpd.solve(problem)
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
