"""Reading the Maros–Mészáros and Netlib files. The objective's constant is dropped."""

import gzip
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.programs import Program

COLLECTIONS = {
    "Maros–Mészáros": "maros_meszaros/*.mat",
    "Netlib": "netlib/*.mps*",
    "Maros–Mészáros, large": "maros_meszaros_large/*.mat",
}


def find(folder):
    """(collection, name, file) for each problem under `folder`."""
    return [
        (collection, file.name.partition(".")[0], file)
        for collection, pattern in COLLECTIONS.items()
        for file in sorted(Path(folder).glob(pattern))
    ]


def load(file):
    return _load_mat(file) if file.suffix == ".mat" else _load_mps(file)


def _load_mat(file):
    fields = scipy.io.loadmat(file, spmatrix=False)
    q, lower, upper = (fields[name].astype(float).ravel() for name in "qlu")
    lower[lower <= -1e19], upper[upper >= 1e19] = -np.inf, np.inf
    return Program.of(fields["P"], q, fields["A"], lower, upper)


def _load_mps(file):
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    content = file.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "problem.mps")
        plain.write_bytes(gzip.decompress(content) if file.suffix == ".gz" else content)
        status = reader.readModel(str(plain))
    lp = reader.getLp()
    if status == highspy.HighsStatus.kError or not lp.num_col_:
        raise ValueError(f"{file} is not an MPS file.")
    matrix, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    A = sp.csc_matrix((matrix.value_, matrix.index_, matrix.start_), shape=shape)
    q = np.array(lp.col_cost_) * (-1 if lp.sense_ == highspy.ObjSense.kMaximize else 1)
    return Program.of(None, q, A, lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_)
