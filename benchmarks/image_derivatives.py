"""How the error of a derivative falls with `tol` where no factor fits.

    python -m benchmarks.image_derivatives

It is that of a denoised photograph in the weight of its total variation, against central
differences of Clarabel's solutions.
"""

import cvxpy as cp
import jax
import numpy as np

import jaxpd
from benchmarks.gpu.photographs import crops
from jaxpd import functions as fn
from jaxpd import operators as op

WEIGHT, STEP = 0.1, 1e-4


def by_clarabel(noisy, weight):
    x, zeros = cp.Variable(noisy.shape), np.zeros((1, len(noisy)))
    down, across = cp.vstack([cp.diff(x, axis=0), zeros]), cp.hstack([cp.diff(x, axis=1), zeros.T])
    variation = cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - noisy) / 2 + weight * variation))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return x.value


def main():
    jax.config.update("jax_enable_x64", True)
    clean, noisy = (np.float64(images[1]) for images in crops(2, (64, 64)))
    after, before = (by_clarabel(noisy, WEIGHT + step) for step in (STEP, -STEP))
    exact, miss = (after - before) / (2 * STEP), (after + before) / 2 - clean

    @jax.jit
    def slope(tol):
        def denoised(weight):
            parts = fn.SquaredError(noisy), fn.L21(weight), op.Gradient(noisy.shape)
            return jaxpd.solve(jaxpd.composite(*parts), tol=tol).x

        return jax.jacfwd(denoised)(WEIGHT)

    for tol in 10.0 ** -np.arange(3, 9):
        error = np.asarray(slope(tol)) - exact
        whole = np.linalg.norm(error) / np.linalg.norm(exact)
        of_loss = abs(np.vdot(error, miss) / np.vdot(exact, miss))
        print(f"tol {tol:.0e}: the image's is off by {whole:.1e}, a loss's by {of_loss:.1e}")


if __name__ == "__main__":
    main()
