import cvxpy as cp
import numpy as np
import pytest

from examples import demo


def test_every_held_out_loss_of_the_demo_is_that_of_clarabels_fit_to_the_other_rows(capsys):
    held_out, penalties, losses, _ = demo.main(small=True)
    assert "18 of 18 solves converged" in capsys.readouterr().out
    features, target = demo.load()

    def pinball(x, rows, quantile):
        residual = target[rows] - features[rows] @ x
        return cp.mean(cp.maximum(quantile * residual, (quantile - 1) * residual))

    for (fold, i, j), loss in np.ndenumerate(losses):
        x, quantile, test = cp.Variable(features.shape[1]), demo.QUANTILES[i], held_out[fold] == 1
        objective = pinball(x, ~test, quantile) + penalties[j] * cp.norm1(x[:-1])
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        assert loss == pytest.approx(pinball(x, test, quantile).value, rel=1e-4)
