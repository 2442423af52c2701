"""LPs and QPs whose rows, bounds and costs span twelve orders of magnitude.

    python -m tests.drivers.lopsided_programs COUNT [FIRST_SEED]

runs that many draws. It fails if one gets a false status. Each is built around its own optimality
conditions, or its own certificate, so no solver is the judge.
"""

import sys
import warnings
from collections import Counter

import jax
import numpy as np
import scipy.linalg

import jaxpd

PARTS, ROWS, COLUMNS = 3, 7, 4
"""Independent programs, whose sizes no scaling of rows or columns alone can even out."""
STRUCTURES = [
    (is_quadratic, dtype, batched)
    for dtype, batched in ((np.float32, True), (np.float64, False))
    for is_quadratic in (False, True)
]
TOL = {np.float64: 1e-6, np.float32: 1e-4}


def coarse(rng, rows):
    """With few digits, and with powers of two as units, rounding spoils no certificate."""
    return np.round(256 * rng.normal(size=(rows, COLUMNS))) / 256


def part(rng, is_quadratic, truth):
    """P, q, A, the bounds and a solution, at unit scale but for the bounds that are not active."""
    A, x = coarse(rng, ROWS), rng.normal(size=COLUMNS)
    root = is_quadratic * coarse(rng, 2)
    active = np.arange(ROWS) < rng.integers(2 if is_quadratic else COLUMNS, COLUMNS + 1)
    room = 10 ** rng.uniform(-1, rng.choice([1, 12]), (2, ROWS))
    room[rng.random(room.shape) < 0.3] = np.inf
    if truth == "UNBOUNDED":  # the first variable may grow for ever, and gains by it
        A[:, 0], root[:, 0], room[0] = -np.abs(A[:, 0]), 0, np.inf
    lower, upper = A @ x - room[0], A @ x + np.where(active, 0, room[1])
    q = -root.T @ root @ x - (active * rng.uniform(0.2, 2, ROWS)) @ A
    if truth == "UNBOUNDED":
        q[0] = -rng.uniform(0.2, 2)
    if truth == "INFEASIBLE":  # the last row asks for more than the first two allow
        A[-1], lower[-1], upper[-1] = A[0] + A[1], upper[0] + upper[1] + rng.uniform(0.1, 1), np.inf
    return root.T @ root, q, A, lower, upper, x


def draw(structure, seed):
    """The data, the true status, and a solution with the unit of each entry."""
    is_quadratic, dtype, _ = STRUCTURES[structure]
    rng = np.random.default_rng([structure, seed])
    truth = ["CONVERGED", "CONVERGED", "INFEASIBLE", "UNBOUNDED"][seed % 4]
    parts = [part(rng, is_quadratic, truth if i == 0 else "CONVERGED") for i in range(PARTS)]
    P, q, A, lower, upper, x = (
        scipy.linalg.block_diag(*arrays) if arrays[0].ndim == 2 else np.concatenate(arrays)
        for arrays in zip(*parts, strict=True)
    )
    sizes, worths = 2.0 ** rng.integers(-13, 14, (2, PARTS))
    units, rows = (sizes.repeat(n) * 2.0 ** rng.integers(-7, 8, PARTS * n) for n in (COLUMNS, ROWS))
    worths = worths.repeat(COLUMNS)
    data = (
        worths * P / np.outer(units, units),
        worths * q / units,
        rows[:, None] * A / units,
        rows * lower,
        rows * upper,
    )
    return [array.astype(dtype) for array in data], truth, x * units, units


def fault(data, truth, best, units, status, x):
    P, q, A, lower, upper, x = map(np.float64, (*data, x))
    if status in ("STALLED", "MAX_STEPS"):
        return None
    if status != truth or status != "CONVERGED":
        return None if status == truth else "a false status"
    tol, terms = TOL[data[0].dtype.type], np.abs(A) @ np.maximum(np.abs(best), units)
    if (worst := np.max(np.maximum(lower - A @ x, A @ x - upper) / terms)) > 2 * tol:
        return f"a row is broken by {worst:.1e} of its terms"
    # Each part by itself, since the objective would show only the dearest.
    values, optima = ((z * (P @ z / 2 + q)).reshape(PARTS, -1) for z in (x, best))
    sizes = np.abs(q * units).reshape(PARTS, -1).sum(1) + np.abs(optima).sum(1)
    errors = np.abs(values.sum(1) - optima.sum(1))
    if errors.sum() > 10 * tol * sizes.max():
        return f"the objective is off by {errors.sum() / sizes.max():.1e}"
    return None


def verdicts(structure, seeds, **options):
    """For each draw the truth, the status, and what is wrong with it, if anything."""
    is_quadratic, dtype, batched = STRUCTURES[structure]
    draws = [draw(structure, seed) for seed in seeds]

    def solve(P, *rest):
        solution = jaxpd.solve(jaxpd.qp(P if is_quadratic else None, *rest), **options)
        return solution.status, solution.x

    with warnings.catch_warnings(action="ignore"), jax.enable_x64(dtype is np.float64):
        if batched:
            stacked = map(np.stack, zip(*(data for data, *_ in draws), strict=True))
            results = zip(*map(np.asarray, jax.jit(jax.vmap(solve))(*stacked)), strict=True)
        else:
            results = [solve(*data) for data, *_ in draws]
    return [
        (case[1], name := jaxpd.Status(int(status)).name, fault(*case, name, x))
        for case, (status, x) in zip(draws, results, strict=True)
    ]


def main(count, first=0):
    tally, seeds = Counter(), range(first, first + count // len(STRUCTURES))
    for structure, (is_quadratic, dtype, _) in enumerate(STRUCTURES):
        for seed, (*outcome, found) in zip(seeds, verdicts(structure, seeds), strict=True):
            tally[
                "QP" if is_quadratic else "LP", dtype.__name__, *outcome, "wrong" * bool(found)
            ] += 1
            if found:
                print(f"structure {structure}, seed {seed}:", *outcome, found, flush=True)
    for outcome, number in sorted(tally.items()):
        print(*outcome, number)
    return sum(number for outcome, number in tally.items() if outcome[-1])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
