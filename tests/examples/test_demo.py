import cvxpy as cp
import numpy as np
import pytest

from examples import demo


def test_the_demo_fits_each_fold_as_well_as_clarabel_and_scores_the_other_rows(capsys):
    held_out, penalties, losses, fits = demo.main(small=True)
    assert "18 of 18 solves converged" in capsys.readouterr().out
    features, target = demo.load()

    def pinball(x, rows, quantile):
        residual = target[rows] - features[rows] @ x
        return cp.mean(cp.maximum(quantile * residual, (quantile - 1) * residual))

    for (fold, i, j), loss in np.ndenumerate(losses):
        x, quantile, test = cp.Variable(features.shape[1]), demo.QUANTILES[i], held_out[fold] == 1
        objective = pinball(x, ~test, quantile) + penalties[j] * cp.norm1(x[:-1])
        least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        x.value = np.asarray(fits.x[fold, i, j])
        assert objective.value == pytest.approx(least, rel=1e-5)
        assert loss == pytest.approx(pinball(x, test, quantile).value)
