"""What users saved opens whole."""

import json
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

STORED = Path(__file__).with_name("stored")
METHOD = jaxpd.Linearized(jaxpd.schedules.convex())


def problem():
    """Its solution is slope = 2 and intercept = 10."""
    f = fn.Separable({"slope": fn.L1(2.0), "intercept": (fn.Zero(),)})
    M = op.hstack({"slope": np.array([[1.0], [-1.0]]), "intercept": (np.ones((2, 1)),)})
    return jaxpd.composite(f, fn.SquaredError(np.array([13.0, 7.0])), M)


def stored(name):
    return [
        jaxpd.load(STORED / f"{name}-1.npz"),
        pickle.loads((STORED / f"{name}-1.pickle").read_bytes()),
    ]


def test_a_solution_of_format_1_is_still_a_solution():
    for solution in stored("solution"):
        np.testing.assert_allclose(jax.tree.leaves(solution.x), [[10], [2]], rtol=1e-5)
        assert solution.converged and solution.history.steps[1] == 1
        assert jaxpd.solve(problem(), start=solution).steps == 0


def test_a_state_of_format_1_goes_on_from_its_fifth_step():
    whole, _ = jaxpd.run(problem(), METHOD, 10)
    for state in stored("state"):
        resumed, _ = jaxpd.run(problem(), METHOD, 5, state=state)
        chex.assert_trees_all_close(resumed, whole, rtol=1e-10, atol=1e-12)


def test_a_round_trip_keeps_every_bit_even_without_x64(tmp_path):
    solution = jaxpd.solve(problem())
    jaxpd.save(tmp_path / "any name", solution)
    with jax.enable_x64(False):
        loaded = jaxpd.load(tmp_path / "any name")
    chex.assert_trees_all_equal(loaded, solution)
    chex.assert_trees_all_equal_dtypes(loaded, solution)


def test_a_foreign_damaged_or_newer_file_is_refused(tmp_path):
    file = tmp_path / "file.npz"
    for contents in b"", b"text", (STORED / "state-1.npz").read_bytes()[:500]:
        file.write_bytes(contents)
        with pytest.raises(ValueError, match="damaged"):
            jaxpd.load(file)
    np.savez(file, jaxpd=json.dumps({"version": 99}))
    with pytest.raises(ValueError, match="upgrade"):
        jaxpd.load(file)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    file, state = tmp_path / "state.npz", stored("state")[0]
    jaxpd.save(file, state)

    def full_disk(*_, **__):
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        jaxpd.save(file, state)
    assert list(tmp_path.iterdir()) == [file] and jaxpd.load(file).k == 6


def test_a_new_pickle_names_only_public_paths():
    values = [*stored("state"), *stored("solution"), jaxpd.Status.STALLED]
    data = pickle.dumps(values)
    assert b"jaxpd" in data and b"jaxpd._" not in data
    chex.assert_trees_all_equal(pickle.loads(data)[:2], values[:2])
    assert pickle.loads(data)[-2].history.steps[1] == 1
