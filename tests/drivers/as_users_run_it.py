"""Solves in float32 with all of JAX's defaults. Run by test_first_call.py."""

import jax
import numpy as np
import scipy.optimize

import jaxpd
from jaxpd import functions as fn
from tests.drivers.models import lad_lasso, lad_lasso_optimum, quantile_optimum, regression_data

matrix, target = regression_data()
optimum = lad_lasso_optimum(0.5, matrix, target)
for options in {}, {"linear_solver": "iterative"}:
    solution = jaxpd.solve(lad_lasso(0.5, matrix, target), **options)
    np.testing.assert_allclose(solution.objective, optimum, rtol=1e-3)

slope = jax.grad(lambda penalty: jaxpd.solve(lad_lasso(penalty, matrix, target)).objective)(0.5)
np.testing.assert_allclose(slope, np.abs(solution.x).sum(), rtol=1e-2)  # the envelope theorem

program = jaxpd.qp(None, matrix[:, 0], matrix.T, -1.0, 1.0)
expected = scipy.optimize.linprog(
    matrix[:, 0], np.r_[matrix.T, -matrix.T], np.ones(60), bounds=(None, None)
)
np.testing.assert_allclose(jax.jit(jaxpd.solve)(program).objective, expected.fun, rtol=1e-3)

# The change of variables rests on arithmetic that an optimiser must not rearrange.
readings = np.float32(3e7 + 50 * np.linspace(-1, 1, 30))
columns, target = np.c_[np.ones(30), np.float64(readings)], np.linspace(-20, 20, 30) + matrix[0]
x = np.float64(jaxpd.solve(jaxpd.composite(fn.Zero(), fn.AbsoluteError(target), columns)).x)
least = 2 * quantile_optimum(0, 0.5, columns - [0, 3e7], target)
np.testing.assert_allclose(np.abs(columns @ x - target).sum(), least, rtol=1e-3)
