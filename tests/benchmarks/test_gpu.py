"""The benchmark for a GPU, at the sizes that suit a CPU."""

import json

import jax
import pytest

from benchmarks.gpu import __main__ as command
from benchmarks.gpu import worker


@pytest.mark.slow
@pytest.mark.parametrize("name", worker.ROWS)
def test_jaxpd_is_right_in_each_row(name, capsys):
    with jax.enable_x64(False):
        worker.main(name, "small", wait=lambda: None)
    ours, *peers = map(json.loads, capsys.readouterr().out.splitlines())
    assert ours["right"] and ours["converged"]
    assert all(peer["error"] < 0.1 for peer in peers)


@pytest.mark.slow
def test_the_command_prints_a_table(capsys):
    assert command.main(["--small", "training"]) == 0
    assert "| The gradient of 3 unrolled steps" in capsys.readouterr().out


def test_a_row_that_fails_does_not_end_the_run(capsys):
    assert command.main(["--small", "--limit", "0.01", "lasso", "sparse"]) == 1
    assert capsys.readouterr().out.count("| unfinished after 0.01 s |") == 2
