"""Optimality conditions, as judges."""

import numpy as np
from numpy.testing import assert_allclose


def assert_optimal_for_l1(x, gradient, penalty, tol=1e-7):
    """The gradient is −penalty·sign(x) where x is not zero, and within the penalty elsewhere."""
    x, ratio = np.asarray(x), np.asarray(gradient) / penalty
    assert_allclose(ratio[x != 0], -np.sign(x[x != 0]), atol=tol)
    assert np.all(np.abs(ratio[x == 0]) <= 1 + tol)
