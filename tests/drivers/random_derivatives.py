"""Derivatives of random float32 regressions, QPs and cone programs, in both modes.

    python -m tests.drivers.random_derivatives COUNT [FIRST_SEED]

runs that many draws. It fails if a converged one has a wrong derivative. The judge is the central
difference of Clarabel's solutions along a random move of all the data. Where its two one-sided
differences disagree, the solution has a kink or Clarabel is inexact, and the draw is not judged.
"""

import sys
import warnings
from collections import Counter
from functools import cache

import cvxpy as cp
import jax
import numpy as np

import jaxpd
from jaxpd import functions as fn

STEP, AGREEMENT, ALLOWED = 2e-5, 3e-3, 1e-2


def pinball(r):
    return cp.sum(0.5 * cp.abs(r) + 0.23 * r)


# Each model takes a matrix, a vector for its rows, one for its columns and a weight.
MODELS = {
    "quantile": (
        lambda M, b, c, w: jaxpd.composite(fn.Zero(), fn.Pinball(b, 0.73), M),
        lambda x, M, b, c, w: (pinball(b - M @ x), []),
    ),
    "ridge quantile": (
        lambda M, b, c, w: jaxpd.composite(fn.SquaredL2(30 * w), fn.Pinball(b, 0.73), M),
        lambda x, M, b, c, w: (pinball(b - M @ x) + 15 * w * cp.sum_squares(x), []),
    ),
    "lasso": (
        lambda M, b, c, w: jaxpd.composite(fn.L1(10 * w), fn.SquaredError(b), M),
        lambda x, M, b, c, w: (cp.sum_squares(M @ x - b) / 2 + 10 * w * cp.norm1(x), []),
    ),
    "QP": (
        lambda M, b, c, w: jaxpd.qp(w * np.eye(len(c), dtype="f"), c, M, None, 1 + b**2),
        lambda x, M, b, c, w: (w / 2 * cp.sum_squares(x) + c @ x, [M @ x <= 1 + b**2]),
    ),
    "LP": (
        lambda M, b, c, w: jaxpd.qp(None, c, M, -1 - b**2, 1 + b**2),
        lambda x, M, b, c, w: (c @ x, [cp.abs(M @ x) <= 1 + b**2]),
    ),
    "cones": (
        lambda M, b, c, w: jaxpd.composite(
            fn.SquaredError(3 * c, w),
            fn.SecondOrderCone(sizes=[4] * (len(b) // 4)).shift(-heads(b)),
            M,
        ),
        lambda x, M, b, c, w: (w / 2 * cp.sum_squares(x - 3 * c), [in_cones(M @ x + heads(b))]),
    ),
}
SHAPES = [(40, 6), (400, 8), (5000, 8)]
SHARES = [0.6, 0.35, 0.05]
"""Of a search's draws, for each shape. Clarabel is slow on the last."""


def heads(b):
    return (1 + b**2) * (np.arange(len(b)) % 4 == 0)


def in_cones(y):
    rows = cp.reshape(y, (-1, 4), "C")
    return cp.SOC(rows[:, 0], rows[:, 1:], axis=1)


def reference(model, data):
    x = cp.Variable(len(data[2]))
    cost, rules = MODELS[model][1](x, *data)
    exact = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
    try:
        cp.Problem(cp.Minimize(cost), rules).solve(cp.CLARABEL, **exact)
    except cp.SolverError:
        return np.full(x.shape, np.nan)
    return x.value


@cache
def both_modes(model):
    def solution(*data):
        found = jaxpd.solve(MODELS[model][0](*data))
        return found.x, found.converged

    @jax.jit
    def derivatives(data, moves, weights):
        _, along, converged = jax.linearize(solution, *data, has_aux=True)
        return along(*moves), jax.linear_transpose(along, *data)(weights), converged

    return derivatives


def verdict(model, shape, seed):
    """One of "right", "wrong", "not judged" and "not converged"."""
    rng = np.random.default_rng([list(MODELS).index(model), *shape, seed])
    M = rng.normal(size=shape) + rng.choice([0, 1]) * rng.normal(size=(shape[0], 1))
    c = rng.normal(size=shape[1])
    b = 0.3 * M @ (c * (rng.random(len(c)) < 0.6)) + rng.standard_t(4, len(M))
    data = [np.float32(array) for array in (M, b, c, 10 ** rng.uniform(-1, 0.5))]
    moves = [np.float32(rng.normal(size=np.shape(array))) for array in data]
    moves[0], moves[3] = moves[0] / 10, moves[3] * data[3]
    weights = np.float32(rng.normal(size=len(c)))
    with warnings.catch_warnings(action="ignore"), jax.enable_x64(False):
        forward, gradients, converged = jax.device_get(both_modes(model)(data, moves, weights))
        before, at, after = (
            reference(model, [np.float64(a) + t * np.float64(d) for a, d in zip(data, moves)])  # noqa: B905
            for t in (-STEP, 0, STEP)
        )
    slope = (after - before) / (2 * STEP)
    size = np.linalg.norm(slope) + 1e-2 * np.linalg.norm(at) + 1e-4
    if not converged:
        return "not converged"
    if not np.linalg.norm(after - 2 * at + before) / STEP <= AGREEMENT * size:
        return "not judged"
    backward = sum(map(np.vdot, map(np.float64, gradients), moves))
    errors = (
        np.linalg.norm(forward - slope),
        abs(backward - weights @ slope) / np.linalg.norm(weights),
    )
    return "right" if np.max(errors) <= ALLOWED * size else "wrong"


def main(count, first=0):
    tally = Counter()
    for model in MODELS:
        for shape, share in zip(SHAPES, SHARES, strict=True):
            for seed in range(first, first + int(np.ceil(share * count / len(MODELS)))):
                tally[model, outcome := verdict(model, shape, seed)] += 1
                if outcome in ("wrong", "not converged"):
                    print(model, shape, seed, outcome, flush=True)
        jax.clear_caches()
    for outcome, number in sorted(tally.items()):
        print(*outcome, number)
    return sum(number for outcome, number in tally.items() if outcome[1] == "wrong")


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
