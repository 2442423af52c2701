"""The judge of deblurring, and the contenders on images."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.speed import imaging, tasks

DEBLURRING = imaging.Deblurring(12)


def test_the_bound_for_deblurring_is_clarabels_optimum():
    kernel, _, image = DEBLURRING.data
    blur = [ndimage.convolve(e.reshape(12, 12), kernel, mode="wrap").ravel() for e in np.eye(144)]
    x, zeros = cp.Variable((12, 12)), np.zeros((1, 12))
    down, across = cp.vstack([cp.diff(x, axis=0), zeros]), cp.hstack([cp.diff(x, axis=1), zeros.T])
    variation = cp.sum(cp.norm(cp.vstack([down.flatten("C"), across.flatten("C")]), axis=0))
    misfit = cp.sum_squares(x.flatten("C") @ np.array(blur) - image.ravel()) / 2
    problem = cp.Problem(cp.Minimize(misfit + DEBLURRING.weight * variation), [x >= 0, x <= 1])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10)
    assert DEBLURRING.reference() == pytest.approx(problem.value, rel=1e-5)
    assert DEBLURRING.objective(x.value) == pytest.approx(problem.value, rel=1e-6)


def test_the_peer_in_plain_jax_stops_at_an_answer_that_passes_the_judge():
    task = tasks.Denoising(12)
    assert task.error(imaging.CHAMBOLLE_POCK.prepare(task)(), task.reference()) <= task.accuracy
