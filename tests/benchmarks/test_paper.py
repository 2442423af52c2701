"""The paper's tables say what its curves show."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.data import lad_data
from benchmarks.page import ROOT, rewrite
from benchmarks.paper import figures, regression, selection, tables
from benchmarks.paper.regression import EXACT, LINEARIZED, SOLVE, Curve, Result, Setting


@pytest.mark.parametrize("mu", [0.0, 0.2])
def test_the_dual_bound_is_below_the_optimum_and_meets_it_at_the_multiplier(mu):
    matrix, target = lad_data(10, 30)
    x, y = cp.Variable(10), cp.Variable(30)
    total, link = cp.norm1(x - target) + 0.2 * cp.norm1(y) + mu / 2 * cp.sum_squares(y), matrix @ y
    problem = cp.Problem(cp.Minimize(total), [link - x == 0])
    optimum, judge = problem.solve(cp.CLARABEL), regression.Judge(matrix, target, mu)
    multiplier = problem.constraints[0].dual_value
    assert_allclose([judge.value(x.value, y.value), judge.lower_bound(multiplier)], optimum, 1e-6)
    for noise in np.random.default_rng(0).standard_normal((20, 10)):
        assert judge.lower_bound(1.5 * multiplier + noise / 10) < optimum


def made_up(case):
    """PDSA falls as 1/k² at a second a step. CP is as fast, but only from its 100th step on."""
    steps = np.geomspace(1, 1000, 13).round()

    def curve(family, error, seconds, is_average=False):
        return Curve(family, "", is_average, steps, seconds * steps, error, error, error)

    curves = [
        curve("CP", np.where(steps < 100, 1, 0.5 / steps**2), 0.01),
        curve("CP", 1 / steps, 0.01, is_average=True),
        curve("Semi-APD", 1 / steps**0.5, 0.01),
        *(curve(family, 1 / steps**2, 1.0) for family in (EXACT, LINEARIZED, SOLVE)),
    ]
    return Result(Setting(case, 3, 4, False), curves, 1e-12)


def test_the_page_reports_the_rates_and_the_leaders_of_known_curves(tmp_path):
    paths = [selection.Path(selection.CASES[2], np.array([[2.0, 1]]), np.array([[2.0, 0, 1]]))]
    parts = tables.sections([made_up("I"), made_up("II")], paths, paths)
    copy = tmp_path / "paper.md"
    copy.write_bytes((ROOT / "docs/paper.md").read_bytes())
    rewrite(copy, parts)
    page = copy.read_text("utf-8")
    assert "−2.0 to −2.0 for the objective" in page
    assert "CP averaged | PDSA leads in 1 of 1 settings. |" in page
    assert "last iterates too | PDSA leads in 0 of 1 settings. CP leads in 1. |" in page
    assert "in time | PDSA leads in 0 of 2 settings. CP leads in 2. |" in page
    assert all(
        row in page for row in ("| CP | **5.0e-07** |", "| CP | **1** |", "| Semi-APD | – |")
    )
    assert "Without ε: 1.4e+00" in page
    rewrite(copy, parts)
    assert copy.read_text("utf-8") == page


@pytest.mark.slow
def test_a_figure_is_a_png(tmp_path):
    figures.draw_regression([[made_up("I")]], tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
