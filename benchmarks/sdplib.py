"""Problems of SDPLIB through CVXPY, in float64 beside Clarabel.

    python -m benchmarks.sdplib FOLDER [NAME ...]

FOLDER holds files in SDPA's sparse format, as NAME.dat-s.gz. Times are the solvers' own, warm.
"""

import argparse
import gzip
import re
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from jaxpd.cvxpy import JaxPD


def read(text):
    """Minimise ⟨c, x⟩ with Σ xᵢFᵢ − F₀ semidefinite. A block of negative side is diagonal."""
    lines = [re.sub("[,(){}]", " ", line) for line in text.splitlines() if line[:1] not in '"*']
    count, blocks = (int(line.split()[0]) for line in lines[:2])
    sides = [int(side) for side in lines[2].split()[:blocks]]
    numbers = np.array(" ".join(lines[3:]).split(), float)
    costs, entries = numbers[:count], numbers[count:].reshape(-1, 5)
    x, constraints = cp.Variable(count), []
    for block, side in enumerate(sides, 1):
        own = entries[entries[:, 1] == block]
        mirrored = own[own[:, 2] != own[:, 3]][:, [0, 1, 3, 2, 4]]
        *indices, values = np.vstack([own, mirrored]).T
        matrix, _, i, j = np.int64(indices)
        rows, size = (i - 1, -side) if side < 0 else ((i - 1) * side + j - 1, side**2)
        F = sp.csc_array((values, (rows, matrix)), shape=(size, count + 1))
        slack = F[:, 1:] @ x - F[:, [0]].toarray().ravel()
        constraints.append(slack >= 0 if side < 0 else slack.reshape((side, side), "C") >> 0)
    return cp.Problem(cp.Minimize(costs @ x), constraints)


def timed(problem, solver):
    """The status, the objective, the steps, the first call's seconds and the least of three."""
    times = []
    for _ in range(3):
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=solver, warm_start=False)
        except cp.SolverError:
            return "failed", np.nan, 0, np.nan, np.nan
        times.append(problem.solver_stats.solve_time)
    return problem.status, problem.value, problem.solver_stats.num_iters, times[0], min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME")
    options = parser.parse_args()
    for file in sorted(options.folder.glob("*.dat-s.gz")):
        name = file.name.removesuffix(".dat-s.gz")
        if options.names and name not in options.names:
            continue
        problem = read(gzip.decompress(file.read_bytes()).decode())
        for label, solver in ("Clarabel", cp.CLARABEL), ("jaxpd", JaxPD()):
            status, value, steps, first, warm = timed(problem, solver)
            line = f"{name}, {label}: {status}, {value:.7g} after {steps} steps"
            print(f"{line}; {1e3 * warm:.3g} ms, first {first:.2g} s", flush=True)


if __name__ == "__main__":
    main()
