"""`Simplex` along an axis, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

V = np.random.default_rng(0).normal(size=(4, 3))


@pytest.mark.parametrize("axis", [0, -1])
def test_the_projection_is_clarabels_and_the_value_knows_the_set(axis):
    x, simplex = cp.Variable(V.shape, nonneg=True), fn.Simplex(2.0, axis=axis)
    cp.Problem(cp.Minimize(cp.sum_squares(x - V)), [cp.sum(x, axis % 2) == 2]).solve(cp.CLARABEL)
    nearest = simplex.prox(V, 1.0)
    np.testing.assert_allclose(nearest, x.value, atol=1e-6)
    assert simplex(nearest) == 0 and simplex(np.full(V.shape, 2 / V.size)) == np.inf


@pytest.mark.slow
def test_a_labelling_with_a_simplex_for_each_pixel_has_clarabels_objective():
    x = cp.Variable(V.shape, nonneg=True)
    objective = cp.sum(cp.multiply(V, x)) + 0.3 * cp.sum(cp.abs(cp.diff(x, axis=0)))
    expected = cp.Problem(cp.Minimize(objective), [cp.sum(x, 1) == 1]).solve(cp.CLARABEL)
    f = fn.Simplex(axis=1) + fn.Linear(V)
    solution = jaxpd.solve(jaxpd.composite(f, fn.L1(0.3), op.Gradient(V.shape, axes=0)))
    assert solution.objective == pytest.approx(expected, rel=1e-5)


def test_an_axis_that_the_variable_lacks_is_named():
    with pytest.raises(ValueError, match="Simplex needs one array that has axis 2"):
        fn.Simplex(axis=2).prox(V, 1.0)
