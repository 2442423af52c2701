"""What the plots draw, read back from their artists."""

import importlib
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpd
from jaxpd import functions as fn
from jaxpd import plot

matplotlib.use("agg")

TARGET = np.array([3.0, -0.5])
PENALTIES = np.array([1.0, 0.01, -1.0, 0.1])
METHOD = jaxpd.Linearized(jaxpd.schedules.strongly_convex(mu=1.0, norm=1.0))


def denoising(penalty):
    """x is the target, shrunk by the penalty. A negative penalty is invalid."""
    return jaxpd.composite(fn.L1(penalty), fn.SquaredError(TARGET), np.eye(2))


@pytest.fixture(scope="module")
def solutions():
    with pytest.warns(jaxpd.ConvergenceWarning):
        return jaxpd.sweep(denoising, PENALTIES, history=True, linear_solver="dense")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pick(solutions, index):
    return jax.tree.map(lambda leaf: leaf[index], solutions)


def drawn(ax):
    ax.figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_history_is_drawn_up_to_its_last_check(solutions):
    solution = pick(solutions, 0)
    lines = drawn(plot.convergence(solution))
    assert list(lines) == ["primal residual", "dual residual", "gap"]
    assert_array_equal(lines["gap"][:, 0], np.arange(solution.steps + 1))
    assert_allclose(lines["gap"][-1, 1], solution.gap)


def test_a_trace_is_drawn_beside_the_proven_rate():
    def observe(state):
        return {"residual": jnp.linalg.norm(state.x - state.y), "k": state.k}

    _, trace = jaxpd.run(denoising(1.0), METHOD, 9, observe=observe)
    ax = plot.convergence({"residual": -trace["residual"]}, METHOD)
    residual, rate = drawn(ax).values()
    assert_array_equal(residual, np.c_[1:10, trace["residual"]])
    assert_allclose(rate[:, 1], residual[0, 1] * (trace["k"][0] / trace["k"]) ** 2, rtol=1e-6)
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_zeros_and_infinities_are_left_out_of_a_logarithmic_axis():
    error, rate = drawn(plot.convergence([np.inf, 0.0, 0.5], METHOD)).values()
    assert_array_equal(error[:, 1], [np.nan, np.nan, 0.5])
    assert_allclose(rate[2, 1], 0.5)


def test_a_path_is_sorted_and_a_failed_solve_is_a_marked_gap(solutions):
    lines = drawn(plot.path(PENALTIES, solutions, labels=["a", "b"]))
    assert_allclose(lines["a"], [[-1, np.nan], [0.01, 2.99], [0.1, 2.9], [1, 2]], atol=1e-5)
    assert_allclose(lines["b"][:, 1], [np.nan, -0.49, -0.4, 0], atol=1e-5)
    assert_array_equal(lines["not converged"][:, 0], [-1])


def test_a_path_draws_every_entry_of_a_pytree(solutions):
    nested = replace(solutions, x={"matrix": np.ones((4, 2, 3)), "scalar": np.ones(4)})
    assert len(drawn(plot.path(PENALTIES, nested))) == 7 + 1


@pytest.mark.parametrize(
    ("values", "scale"),
    [([1, 10, 100], "log"), ([1, 2, 3], "linear"), ([0, 1, 10, 100], "symlog"), ([0], "linear")],
)
def test_the_axis_of_a_path_follows_the_spacing_of_its_values(values, scale):
    assert plot.path(values, np.ones((len(values), 2))).get_xscale() == scale


def test_a_grid_puts_each_score_in_its_cell_and_crosses_out_failures(solutions):
    values = {"width": [20, 10, 20, 10], "depth": [1, 1, 2, 2]}
    ax = plot.sweep(values, solutions, [5, 6, 1e9, 8])
    assert_array_equal(ax.images[0].get_array().filled(np.nan), [[6, 5], [8, np.nan]])
    assert_array_equal(drawn(ax)["not converged"], [[1, 1]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("width", "depth")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["10", "20"]


def test_a_sweep_of_one_parameter_is_a_curve_of_the_objective(solutions):
    curve, _ = drawn(plot.sweep(PENALTIES, solutions)).values()
    assert_allclose(curve[:, 1], [np.nan, 0.0349, 0.34, 2.625], rtol=1e-5)


def test_each_plot_draws_on_the_axes_that_it_is_given(solutions):
    _, (left, middle, right) = plt.subplots(1, 3)
    assert plot.convergence(pick(solutions, 0), ax=left) is left
    assert plot.path(PENALTIES, solutions, ax=middle) is middle
    assert plot.sweep(PENALTIES, solutions, ax=right) is right
    assert left.lines and middle.lines and right.lines and len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: plot.convergence(replace(s, history=None)), "history=True"),
        (lambda s: plot.convergence(s), "batch"),
        (lambda s: plot.convergence(None), "observe="),
        (lambda s: plot.convergence(np.ones((3, 2))), "one number for each step"),
        (lambda s: plot.convergence((METHOD.init(denoising(1.0)), None)), "the trace alone"),
        (lambda s: plot.convergence([1.0], "Joint"), "method"),
        (lambda s: plot.convergence([1.0], ax=[]), "ax must be"),
        (lambda s: plot.path([1, 2], s), r"values has shape \(2,\)"),
        (lambda s: plot.path(PENALTIES, s, labels=["a"]), "labels has 1"),
        (lambda s: plot.sweep((PENALTIES,) * 3, s), "one or two"),
        (lambda s: plot.sweep((np.ones(4),) * 2, s), "same pair twice"),
        (lambda s: plot.sweep(PENALTIES, s, s.x), "score has shape"),
        (lambda s: plot.sweep(PENALTIES, s.x), "must be a Solution"),
    ],
)
def test_bad_input_is_named_before_a_figure_is_opened(solutions, draw, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draw(solutions)
    assert not plt.get_fignums()


def test_a_missing_matplotlib_names_the_install_command(monkeypatch):
    monkeypatch.delitem(sys.modules, "jaxpd.plot")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "jaxpd\[plot\]"'):
        importlib.import_module("jaxpd.plot")


@pytest.mark.slow
def test_importing_jaxpd_imports_no_library_of_an_adapter():
    code = "import sys, jaxpd; print({'matplotlib', 'sklearn', 'cvxpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
