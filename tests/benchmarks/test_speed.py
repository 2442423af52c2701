"""The speed benchmark's formulations, judges and bookkeeping."""

from unittest import mock

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import page, programs, solvers
from benchmarks.speed import imaging_peers, references, regression_peers, report, tasks
from benchmarks.speed.__main__ import _run
from benchmarks.speed.rows import rows
from benchmarks.speed.runner import Runner
from benchmarks.speed.targets import Target
from benchmarks.speed.worker import INACCURATE, MISSING, OVERTIME, PASSED, Measurement

LASSO, ELASTIC, MEDIAN = tasks.Lad(12, 40), tasks.Lad(12, 40, l2=0.3), tasks.Median(50, 3)


def minimise(objective, x, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return x.value, problem.value


def by_cvxpy(task):
    if isinstance(task, tasks.Denoising):
        x, zeros = cp.Variable(task.data.shape), np.zeros((1, task.side))
        down = cp.vstack([cp.diff(x, axis=0), zeros]).flatten("C")
        across = cp.hstack([cp.diff(x, axis=1), zeros.T]).flatten("C")
        variation = cp.sum(cp.norm(cp.vstack([down, across]), axis=0))
        return minimise(cp.sum_squares(x - task.data) / 2 + task.weight * variation, x)
    x = cp.Variable(task.columns)
    if isinstance(task, tasks.Lasso):
        M, b, l1 = task.data
        return minimise(cp.sum_squares(M @ x - b) / 2 + l1 * cp.norm1(x), x)
    M, b = task.data
    penalty = task.l1 * cp.norm1(x) + task.l2 / 2 * cp.sum_squares(x)
    return minimise(cp.norm1(M @ x - b) + penalty, x)


@pytest.mark.parametrize("task", [LASSO, ELASTIC, MEDIAN], ids=repr)
@pytest.mark.parametrize("formulate", programs.FORMULATIONS.values())
def test_every_formulation_gives_the_primal_optimum(task, formulate):
    _, optimum = by_cvxpy(task)
    program, coefficients = formulate(*task.data, task.l1, task.l2)
    names = ["clarabel", "osqp", "scs"] if task.l2 else ["clarabel", "highs"]
    if formulate is programs.dual and solvers.version("piqp"):  # the only form that it is given
        names.append("piqp")
    for name in names:
        answer = getattr(solvers, name)(program, 1e-8)()
        assert task.objective(coefficients(answer)) == pytest.approx(optimum, rel=1e-6), name


@pytest.mark.parametrize(
    "task",
    [
        LASSO,
        ELASTIC,
        MEDIAN,
        tasks.SparseLad(30, 60, nonzeros=300),
        tasks.Lasso(20, 50),
        tasks.Denoising(10),
    ],
    ids=repr,
)
def test_the_judge_passes_the_optimum_and_rejects_what_is_near_it(task):
    x, optimum = by_cvxpy(task)
    bound = task.reference()
    assert bound <= optimum * (1 + 1e-8)
    assert task.error(x, bound) <= task.accuracy
    assert task.error(x + 0.02, bound) > task.accuracy
    assert not task.error(x * np.nan, bound) <= task.accuracy


@pytest.mark.parametrize("task", [LASSO, ELASTIC, MEDIAN], ids=repr)
def test_any_dual_point_gives_a_lower_bound(task):
    _, optimum = by_cvxpy(task)
    M, b = task.data
    for u in -3 * b, *np.random.default_rng(0).standard_normal((10, task.rows)):
        assert references.lad_bound(M, b, task.l1, task.l2, u) <= optimum


def test_one_wrong_member_fails_a_path():
    task = tasks.LadPath(12, 40, 3)
    path = np.array([by_cvxpy(tasks.Lad(12, 40, l1))[0] for l1 in task.penalties])
    assert task.error(path, task.reference()) <= task.accuracy
    path[1] += 1e-3
    assert task.error(path, task.reference()) > task.accuracy


def test_the_judge_of_qps_wants_the_solutions_and_the_finite_differences():
    task = tasks.QpBatch(2, 3, 6)

    def solve(P, q, G, h):
        return solvers.clarabel(programs.Program.of(P, q, G, -np.inf, h), 1e-12)().x

    def with_gradients(P, q, G, h):
        x = solve(P, q, G, h)
        in_q = [(solve(P, q + d, G, h) - x).sum() / 1e-4 for d in 1e-4 * np.eye(len(q))]
        in_h = [(solve(P, q, G, h + d) - x).sum() / 1e-4 for d in 1e-4 * np.eye(len(h))]
        return x, in_q, in_h

    x, in_q, in_h = map(np.array, zip(*map(with_gradients, *task.data), strict=True))
    reference = task.reference()
    assert task.error((x, in_q, in_h), reference) <= task.accuracy
    assert task.error((x + 1e-3, in_q, in_h), reference) > task.accuracy
    assert task.error((x, in_q, 1.1 * in_h), reference) > task.accuracy


def test_a_peer_that_is_not_installed_is_reported_as_missing(tmp_path):
    absent = regression_peers.PIQP._replace(package="not-installed")
    result = Runner(tmp_path).measure(LASSO, absent)
    assert report.cells(result)[0] == MISSING
    results = {"PIQP": result, "jaxpd": Measurement(PASSED, 1.0)}
    assert Target("", ("PIQP",), "jaxpd", 1.5).verdict(results) == "PIQP missing"


@pytest.mark.slow
def test_a_peer_gets_the_loosest_setting_that_passes_and_fails_without_one(tmp_path):
    task, runner = tasks.Denoising(10), Runner(tmp_path)
    peer = imaging_peers.SCIKIT_IMAGE._replace(ladder=(2, 3000, 4000))
    assert (
        runner.measure(task, peer)._asdict().items() >= {"verdict": PASSED, "setting": 3000}.items()
    )
    assert runner.measure(task, peer._replace(ladder=(2,))).verdict == INACCURATE


@pytest.mark.slow
def test_a_call_that_would_take_hours_is_stopped_at_the_limit(tmp_path):
    peer = imaging_peers.SCIKIT_IMAGE._replace(ladder=(10**9,))
    result = Runner(tmp_path, limit=0.2).measure(tasks.Denoising(10), peer)
    assert (result.verdict, result.seconds) == (OVERTIME, 0.2)


@pytest.mark.parametrize(
    ("own", "peer", "expected"),
    [
        ((PASSED, 1.0), (PASSED, 3.0), "3.00×, met"),
        ((PASSED, 2.0), (PASSED, 3.0), "1.50×, **missed**"),
        ((PASSED, 1.0), (OVERTIME, 30.0), "> 30×, met"),
        ((PASSED, 20.0), (OVERTIME, 30.0), "> 1.50×, undecided"),
        ((INACCURATE, 0.1), (PASSED, 3.0), "**missed**: jaxpd failed the judge"),
    ],
)
def test_a_target_is_met_only_by_a_right_answer_in_time(own, peer, expected):
    results = {"jaxpd": Measurement(*own), "peer": Measurement(*peer)}
    assert Target("", ("peer",), "jaxpd", 2).verdict(results) == expected


def test_without_peers_every_row_reports_only_the_targets_that_need_none(capsys):
    runner = mock.Mock(**{"measure.return_value": Measurement(PASSED, 1.0, 2.0, 1, 10**8)})
    for row in rows().values():
        _run(runner, row, only_jaxpd=True)
    printed = capsys.readouterr().out
    assert "time over that of the solve (target ≤ 2×): 1.00×, met" in printed
    assert "peak memory (target ≤ 1 GB): 0.10 GB, met" in printed
    assert "PIQP" not in printed


def test_the_page_has_a_place_for_every_table_and_keeps_its_prose(tmp_path):
    table = rows()
    result = Measurement(PASSED, 1.0, 2.0, 1, 10**8)
    runs = {
        name: ("a machine", {contender.name: result for _, contender in row.entries})
        for name, row in table.items()
    }
    parts = report.sections(table, {"0.10": runs, "0.12": {}}) | {"public": ""}
    copy = tmp_path / "page.md"
    copy.write_bytes(page.PAGE.read_bytes())
    page.rewrite(copy, parts)
    once = copy.read_text(encoding="utf-8")
    page.rewrite(copy, parts)
    assert copy.read_text(encoding="utf-8") == once
    assert "| LAD-lasso, 300 × 3,000 | PIQP | 1 | 1 | 2 | 1× | not run |" in once
    assert once.startswith("# Benchmarks")


def test_a_required_gpu_must_be_there(monkeypatch):
    import jax

    monkeypatch.setenv("JAXPD_REQUIRE_GPU", "1")
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    cpus = jax.devices("cpu")
    monkeypatch.setattr(jax, "devices", lambda: cpus)
    with pytest.raises(SystemExit, match="JAXPD_REQUIRE_GPU"):
        page.describe_machine()
