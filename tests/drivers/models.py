"""Small problems that many tests share, so that they share compilations too."""

import numpy as np
import scipy.optimize
import scipy.sparse

import jaxpd
from jaxpd import functions as fn


def regression_data(dtype=np.float64, shape=(12, 30), seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape).astype(dtype), rng.normal(size=shape[0]).astype(dtype)


def lad_lasso(penalty, matrix, target):
    return jaxpd.composite(fn.L1(penalty), fn.AbsoluteError(target), matrix)


def lad_lasso_optimum(penalty, matrix, target):
    return quantile_optimum(penalty / 2, 0.5, matrix, target) * 2


def quantile_optimum(penalty, quantile, matrix, target):
    """By HiGHS on the dual: max ⟨t, u⟩ for |Mᵀu| ≤ penalty and quantile − 1 ≤ u ≤ quantile."""
    rows = scipy.optimize.LinearConstraint(scipy.sparse.csr_array(matrix.T), -penalty, penalty)
    result = scipy.optimize.milp(-target, constraints=rows, bounds=(quantile - 1, quantile))
    assert result.success
    return -result.fun
