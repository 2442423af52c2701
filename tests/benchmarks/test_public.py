"""The loaders and the judge of the public problems."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from benchmarks.programs import SOLVED, UNFINISHED, UNSOLVABLE, Answer, Program
from benchmarks.public import problems
from benchmarks.public.judge import DENIED, GAVE_UP, RIGHT, WRONG, judge, reference

# min −x − 2y s.t. x + y ≤ 4, x − y ≥ −1, x ≥ 0 and 0 ≤ y ≤ 2, which has its optimum at (2, 2).
MPS = """NAME tiny
ROWS
 N cost
 L total
 G spread
COLUMNS
 x cost -1 total 1
 x spread 1
 y cost -2 total 1
 y spread -1
RHS
 rhs total 4 spread -1
BOUNDS
 UP bound y 2
ENDATA
"""


def write(file, content):
    file.parent.mkdir()
    file.write_bytes(content)
    return file


def test_a_gzipped_mps_file_keeps_its_rows_and_bounds(tmp_path):
    file = write(tmp_path / "netlib" / "tiny.mps.gz", gzip.compress(MPS.encode()))
    assert problems.find(tmp_path) == [("Netlib", "tiny", file)]
    program = problems.load(file)
    A, lower, upper = program.rows()
    np.testing.assert_array_equal(A.toarray(), [[1, 1], [1, -1], [1, 0], [0, 1]])
    np.testing.assert_array_equal([lower, upper], [[-np.inf, -1, 0, 0], [4, np.inf, np.inf, 2]])
    np.testing.assert_allclose(reference(program), [2, 2])


def test_a_file_that_is_not_mps_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not an MPS file"):
        problems.load(write(tmp_path / "netlib" / "prose.mps", b"Nothing to solve here.\n"))


def test_a_mat_file_gets_floats_and_infinite_bounds(tmp_path):
    fields = {
        "P": sp.csc_matrix(2 * np.eye(2)),
        "q": np.array([[-2], [-4]], np.int16),
        "A": sp.csc_matrix([[1.0, 1.0], [1.0, 0.0]]),
        "l": np.array([[-1e20], [-5]]),
        "u": np.array([[1], [1e20]]),
    }
    scipy.io.savemat(tmp_path / "tiny.mat", fields)
    program = problems.load(tmp_path / "tiny.mat")
    assert program.q.dtype == float
    np.testing.assert_array_equal([program.lower, program.upper], [[-np.inf, -5], [1, np.inf]])
    np.testing.assert_allclose(reference(program), [0, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("x", "claim", "verdict"),
    [
        ([0.5, 0.5], SOLVED, RIGHT),
        ([0.5, 0.5], UNFINISHED, RIGHT),
        ([0.5, 0.501], SOLVED, WRONG),
        ([1.001, -0.001], SOLVED, WRONG),
        ([np.nan, 0.5], SOLVED, WRONG),
        ([0.5, 0.501], UNFINISHED, GAVE_UP),
        ([0.5, 0.5], UNSOLVABLE, DENIED),
    ],
)
def test_the_judge_weighs_the_objective_the_constraints_and_the_claim(x, claim, verdict):
    program = Program.of(None, [1, 1], [[1, 1]], 1, np.inf, x_lower=0)
    assert judge(program, Answer(np.array(x), None, claim), np.array([1.0, 0])).verdict == verdict
