"""Regressions on data as bad as users have, through every way that `solve` can take.

    python -m tests.drivers.harsh_problems COUNT [FIRST_SEED [ROUTE ...]]

runs that many draws and prints how many converged. It fails if one is wrongly converged.
The judge is Clarabel in float64 on an orthogonal basis of the columns as they were rounded. Both
answers are evaluated in extended precision, so an inexact judge can only be too lenient.
"""

import sys
import warnings
from collections import Counter
from functools import cache

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxpd
from jaxpd import functions as fn

TOL = {np.float64: 1e-6, np.float32: 1e-4}

# Each kind of data takes a generator, a shape and the digits of the precision.


def ill_conditioned(rng, m, n, digits):
    k = min(m, n)
    left, right = (np.linalg.qr(rng.normal(size=(size, k)))[0] for size in (m, n))
    return m**0.5 * left * np.logspace(0, -rng.uniform(0.1, 0.5) * digits, k) @ right.T


def offset(rng, m, n, digits):
    matrix = rng.normal(size=(m, n))
    matrix[:, 0] = 1
    matrix[:, 1:3] += 10 ** rng.uniform(0, 0.7 * digits, 2)
    return matrix


def powers(rng, m, n, digits):
    matrix = rng.normal(size=(m, n))
    matrix[:, :3] = np.vander(rng.uniform(-1, 1, m) + 10 ** rng.uniform(0, 0.3 * digits), 3)
    return matrix


def rank_deficient(rng, m, n, digits):
    matrix = rng.normal(size=(m, n))
    matrix[:, 0], matrix[:, 1] = 1, matrix[:, 1] > 0
    matrix[:, 2], matrix[:, 3] = 1 - matrix[:, 1], matrix[:, 4]
    return matrix


def plain(rng, m, n, digits):
    return rng.normal(size=(m, n))


KINDS = [ill_conditioned, offset, powers, rank_deficient, plain]
"""The last has a target without noise, and so an optimum of zero if nothing is penalised."""
LOSSES = {
    "squares": (fn.SquaredError, lambda r: cp.sum_squares(r) / 2, lambda r: r @ r / 2),
    "absolute": (fn.AbsoluteError, cp.norm1, lambda r: np.abs(r).sum()),
}
PENALTIES = {
    "none": (lambda w: fn.Zero(), lambda x: 0, lambda x: 0),
    "l1": (fn.L1, cp.norm1, lambda x: np.abs(x).sum()),
    "ridge": (fn.SquaredL2, lambda x: cp.sum_squares(x) / 2, lambda x: x @ x / 2),
}
ROUTES = {
    "tall": ((60, 8), {}),
    "batch": ((60, 8), {}),
    "wide": ((12, 30), {}),
    "qdldl": ((40, 6), {"linear_solver": "qdldl"}),
    "elimination": ((40, 6), {"linear_solver": "elimination"}),
    "first-order": ((40, 6), {"linear_solver": "iterative"}),
    "set of columns": ((50, 1000), {}),
    "set of rows": ((8000, 7), {}),
    "small rows": ((60, 8), {}),
    "light rows": ((60, 8), {}),
    "updated matrix": ((40, 100), {}),
    "batch of LPs": ((24, 6), {}),
}
AS_ROWS = ("small rows", "light rows")
MODELS = [("squares", "none"), ("absolute", "l1"), ("squares", "l1"), ("absolute", "none")]
MODELS += [("squares", "ridge")]
STRUCTURES = [
    *((route, *model) for route in list(ROUTES)[:6] for model in MODELS),
    ("set of columns", "squares", "l1"),
    ("set of rows", "absolute", "none"),
    *((route, *model) for route in AS_ROWS for model in (MODELS[1], MODELS[-1])),
    ("updated matrix", "absolute", "ridge"),
    ("batch of LPs", "absolute", "none"),
]


def reference(matrix, target, loss, penalty, weight):
    """Some x, which is optimal unless Clarabel fails."""
    scales = np.linalg.norm(matrix, axis=0)
    left, values, right = np.linalg.svd(matrix / scales, full_matrices=False)
    kept = values > 1e-14 * values[0]
    back = right[kept].T / values[kept] / scales[:, None]
    if (loss, penalty) == ("squares", "none"):
        return back @ (target @ left[:, kept])
    if penalty == "none" or (kept.all() and len(values) == len(scales)):
        z = cp.Variable(int(kept.sum()))
        x, fit = back @ z, left[:, kept] @ z
    else:
        x = cp.Variable(len(scales))
        fit = matrix @ x
    judge = cp.Problem(
        cp.Minimize(LOSSES[loss][1](fit - target) + weight * PENALTIES[penalty][1](x))
    )
    try:
        judge.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-10, tol_feas=1e-10)
    except cp.SolverError:
        return None
    return x.value


@cache
def solver(route, loss, penalty):
    def fit(weight, matrix, target):
        problem = jaxpd.composite(PENALTIES[penalty][0](weight), LOSSES[loss][0](target), matrix)
        return jaxpd.solve(problem, **ROUTES[route][1])

    def as_lp(shift, matrix, target):
        """The least sum of t with |Mx − b| ≤ t, so that the constraints are hard."""
        (m, n), eye = matrix.shape, jnp.eye(len(matrix), dtype=matrix.dtype)
        cost, target = (np.arange(n + m) >= n).astype(matrix.dtype), target + shift
        rows, bounds = jnp.block([[matrix, -eye], [-matrix, -eye]]), jnp.r_[target, -target]
        return jaxpd.solve(jaxpd.qp(None, cost, rows, None, bounds))

    def in_batch(weight, matrix, target):
        factors = [0, 1, 2, 3] if route == "batch of LPs" else [1, 3, 10, 30]
        batch = batched(weight * np.array(factors, weight.dtype), matrix, target)
        return jax.tree.map(lambda field: np.asarray(field)[0], batch)

    def sparse(weight, matrix, target):
        return fit(weight, scipy.sparse.csr_array(matrix), target)

    def stacked(weight, matrix, target):
        """The penalty as further rows of the loss, which are small or have a small weight."""
        (m, n), power = matrix.shape, 2 if loss == "squares" else 1
        size, share = (weight ** (1 / power), 1) if route == "small rows" else (1, weight)
        parts = np.r_[target, np.zeros(n)], np.r_[np.ones(m), np.full(n, share)]
        g = LOSSES[loss][0](*(part.astype(matrix.dtype) for part in parts))
        rows = np.r_[matrix, size * np.eye(n)].astype(matrix.dtype)
        return jaxpd.solve(jaxpd.composite(fn.Zero(), g, rows))

    batched = jax.jit(jax.vmap(as_lp if route == "batch of LPs" else fit, (0, None, None)))
    ways = {"batch": in_batch, "qdldl": sparse, "elimination": sparse}
    ways |= dict.fromkeys(AS_ROWS, stacked) | {"batch of LPs": in_batch}
    return ways.get(route, fit)


def verdict(structure, dtype, seed):
    """The kind of data, the status, and what is wrong with it, if anything."""
    route, loss, penalty = structure
    rng, kind = np.random.default_rng([STRUCTURES.index(structure), seed]), KINDS[seed % len(KINDS)]
    (m, n), precision = ROUTES[route][0], np.finfo(dtype)
    matrix = kind(rng, m, n, -np.log10(precision.eps))
    signal = (matrix - matrix.mean(axis=0) * (kind is not plain))[:, :5] @ rng.normal(size=5)
    target = (signal / signal.std() + (kind is not plain) * 0.3 * rng.normal(size=m)).astype(dtype)
    # Powers of two, so that columns which are dependent stay exactly so.
    matrix = (matrix * 2.0 ** rng.integers(-7, 8, n)).astype(dtype)
    weight = dtype(10 ** rng.uniform(-8, 1))
    if kind is rank_deficient:  # it has an intercept, so the target may be far from zero
        target += dtype(precision.eps ** -rng.uniform(0, 0.5))
    with warnings.catch_warnings(action="ignore"):
        solution = solver(*structure)(weight, matrix, target)
        best = reference(np.float64(matrix), np.float64(target), loss, penalty, float(weight))

    def objective(x, matrix=matrix):
        x = np.longdouble(x)
        return LOSSES[loss][2](matrix @ x - target) + weight * PENALTIES[penalty][2](x)

    status, fault = jaxpd.Status(int(solution.status)), None
    if status > jaxpd.Status.STALLED:
        fault = "the problem has a solution"
    elif solution.converged and best is not None:
        x, bounds = np.split(np.longdouble(solution.x), [n])
        found, optimum = objective(x), objective(best)
        if len(bounds):  # an LP claims its own objective, and each constraint to within tol
            violation = np.max(np.abs(matrix @ x - target) - bounds) / np.abs(target).max()
            found = bounds.sum() if violation <= 10 * TOL[dtype] else np.inf
        # An optimum that is zero to working precision is met relative to the fit of x = 0.
        rounding = LOSSES[loss][2](1000 * precision.eps * np.abs(np.float64(matrix)) @ np.abs(best))
        is_zero = optimum <= min(rounding, TOL[dtype] * objective(0 * best))
        if found - optimum > 10 * TOL[dtype] * (objective(0 * best) if is_zero else optimum):
            fault = f"objective {found:.6g} against {optimum:.6g}, at weight {weight:.0e}"
    return kind.__name__, status.name, fault


def main(count, first=0, *routes):
    jax.config.update("jax_enable_x64", True)
    chosen = [structure for structure in STRUCTURES if structure[0] in (routes or ROUTES)]
    tally, draws = Counter(), -(-int(count) // (2 * len(chosen)))
    for structure in chosen:
        for dtype in TOL:
            for seed in range(int(first), int(first) + draws):
                kind, status, fault = verdict(structure, dtype, seed)
                outcome = "wrong" if fault else "converged" if status == "CONVERGED" else "gave up"
                tally[structure[0], dtype.__name__, outcome] += 1
                if fault:
                    print(*structure, dtype.__name__, seed, kind, status, fault, flush=True)
        jax.clear_caches()
    for outcome, number in sorted(tally.items()):
        print(*outcome, number)
    return sum(number for outcome, number in tally.items() if outcome[2] == "wrong")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) > 0)
