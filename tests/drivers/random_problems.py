"""Random problems in random units, each judged by Clarabel at unit scale.

    python -m tests.drivers.random_problems 5000

runs that many draws and prints the share that converged. It fails if one is wrongly converged.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

# Each kind takes a generator and a length. It returns a CVXPY form, and a function that makes
# x ↦ v·f(x/u) for the units u of the variable and v of the value.


def zero(rng, n):
    return lambda x: (0, []), lambda u, v: fn.Zero()


def l1(rng, n):
    w = 10 ** rng.uniform(-2, 1)
    return lambda x: (w * cp.norm1(x), []), lambda u, v: fn.L1(v * w / u)


def elastic_net(rng, n):
    a, b = 10 ** rng.uniform(-2, 0.5, 2)
    return (
        lambda x: (a * cp.norm1(x) + b / 2 * cp.sum_squares(x), []),
        lambda u, v: fn.ElasticNet(v * a / u, v * b / u**2),
    )


def linear(rng, n):
    c = rng.normal(size=n)
    return lambda x: (c @ x, []), lambda u, v: fn.Linear(v * c / u)


def quadratic(rng, n):
    root, q = rng.normal(size=(rng.integers(1, n + 1), n)), rng.normal(size=n)
    return (
        lambda x: (cp.sum_squares(root @ x) / 2 + q @ x, []),
        lambda u, v: fn.Quadratic(v * (root / u).T @ (root / u), v * q / u),
    )


def box(rng, n):
    lower = rng.normal(size=n) - rng.uniform(0, 3)
    upper = lower + rng.uniform(0, 6, n) * (rng.random(n) > 0.05)
    below, above = rng.random((2, n)) < rng.uniform(0.3, 1)
    return (
        lambda x: (0, [cp.multiply(below, x - lower) >= 0, cp.multiply(above, x - upper) <= 0]),
        lambda u, v: fn.Box(
            np.where(below, u * lower, -np.inf), np.where(above, u * upper, np.inf)
        ),
    )


def non_negative(rng, n):
    return lambda x: (0, [x >= 0]), lambda u, v: fn.NonNegative()


def l2(rng, n):
    w = 10 ** rng.uniform(-1, 1)
    return lambda x: (w * cp.norm2(x), []), lambda u, v: fn.L2(v * w / u[0])


def simplex(rng, n):
    return lambda x: (0, [x >= 0, cp.sum(x) == 2]), lambda u, v: fn.Simplex(2 * u[0])


def ball(rng, n):
    c, r = rng.normal(size=n), rng.uniform(0.5, 2) * n**0.5
    return lambda x: (0, [cp.norm2(x - c) <= r]), lambda u, v: fn.L2Ball(r * u[0]).shift(u * c)


def pinball(rng, n):
    t, q = np.round(rng.standard_t(2, n), rng.choice([0, 8])), rng.uniform(0.05, 0.95)
    return (
        lambda y: (cp.sum(cp.maximum(q * (t - y), (q - 1) * (t - y))), []),
        lambda u, v: fn.Pinball(u * t, q, v / u),
    )


def squares(rng, n):
    t = rng.normal(size=n)
    return lambda y: (cp.sum_squares(y - t) / 2, []), lambda u, v: fn.SquaredError(u * t, v / u**2)


def huber(rng, n):
    t, d = rng.standard_t(2, n), rng.uniform(0.1, 2)
    return (
        lambda y: (cp.sum(cp.huber(y - t, d)) / 2, []),
        lambda u, v: fn.Huber(u * t, u * d, v / u**2),
    )


def hinge(rng, n):
    s = rng.choice([-1.0, 1.0], n)
    return lambda y: (cp.sum(cp.pos(1 - cp.multiply(s, y))), []), lambda u, v: fn.Hinge(s, v)


def logistic(rng, n):
    s = rng.choice([-1.0, 1.0], n)
    return lambda y: (cp.sum(cp.logistic(-cp.multiply(s, y))), []), lambda u, v: fn.Logistic(s, v)


ONE_UNIT = (l2, simplex, ball)
UNITLESS = (hinge, logistic)
PAIRS = [
    (l1, pinball), (quadratic, box), (linear, box), (zero, squares), (elastic_net, logistic),
    (simplex, huber), (zero, pinball), (non_negative, squares), (l1, ball), (l2, hinge),
    (box, pinball), (l1, box), (elastic_net, hinge), (ball, squares), (l1, squares),
    (zero, huber), (quadratic, ball),
]  # fmt: skip
SHAPES = [(30, 6), (8, 20), (90, 12), (12, 12), (15, 80)]
OPERATORS = [op.Dense, op.Dense, lambda M: op.Sparse(scipy.sparse.csr_array(M))]
TOL = {np.float64: 1e-6, np.float32: 1e-4}


class Draw(NamedTuple):
    problem: jaxpd.Problem
    matrix: np.ndarray
    status: str
    optimum: float
    value_at: object
    units: tuple


def draw(structure, seed):
    """Draws of one structure share a compiled program."""
    rng = np.random.default_rng([structure, seed])
    make_f, make_g = PAIRS[structure % len(PAIRS)]
    m, n = SHAPES[structure % len(SHAPES)]
    dtype = [np.float64, np.float32][structure % 2]
    matrix = rng.normal(size=(m, n)) + rng.choice([0, 2]) * rng.normal(size=(m, 1))
    if rng.random() < 0.2:
        matrix[:, 0] = matrix[:, 1]
    (f_form, f), (g_form, g) = make_f(rng, n), make_g(rng, m)

    def units(kind, size):
        spread = 0 if kind in ONE_UNIT else rng.choice([0, 3])
        common = rng.uniform(-6 + spread, 6 - spread)
        return 10 ** ((kind not in UNITLESS) * (common + spread * rng.uniform(-1, 1, size)))

    x_units, y_units, value_unit = units(make_f, n), units(make_g, m), 10 ** rng.uniform(-6, 6)
    scaled = y_units[:, None] * matrix / x_units
    operator = OPERATORS[structure % len(OPERATORS)](scaled.astype(dtype))
    parts = f(x_units, value_unit), g(y_units, value_unit), operator
    parts = jax.tree.map(
        lambda a: np.asarray(a, dtype) if np.result_type(a).kind == "f" else a, parts
    )

    x = cp.Variable(n)
    (f_value, f_rules), (g_value, g_rules) = f_form(x), g_form(matrix @ x)
    judge = cp.Problem(cp.Minimize(f_value + g_value), f_rules + g_rules)
    try:
        judge.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-9, tol_feas=1e-9)
        if "unbounded" in judge.status:  # Clarabel says so of some infeasible problems too
            feasibility = cp.Problem(cp.Minimize(0 * x[0]), judge.constraints)
            judge = judge if feasibility.solve(cp.CLARABEL) == 0 else feasibility
    except cp.SolverError:
        return draw(structure, seed + 10**6)

    def value_at(point):
        x.value = np.asarray(point, float) / x_units
        return judge.objective.value

    every_unit = x_units, y_units, value_unit
    return Draw(jaxpd.composite(*parts), scaled, judge.status, judge.value, value_at, every_unit)


def residuals(case, solution, tol):
    """Lower bounds on the documented residuals, from x, y, the multiplier and the scaling alone."""
    x_units, y_units, value_unit = case.units
    x, y, multiplier = (np.asarray(v, float) for v in (solution.x, solution.y, solution.multiplier))
    x_root, y_root, row_root = (np.asarray(v, float) for v in solution.scaling)
    image, near_zero = case.matrix @ x, max(1e-3, 100 * np.finfo(solution.x.dtype).eps / tol)

    def rms(v):
        return np.sqrt(np.mean(v**2))

    def relative(error, terms, floor):
        return rms(error / np.maximum(np.abs(terms), floor))

    terms = np.maximum(abs(image), abs(y))
    data = 3 * max((row_root * y_units).max(), (x_root * x_units).max())
    size = max(rms(row_root * terms), near_zero * data, near_zero * np.linalg.norm(x_root * x))
    primal = relative(image - y, terms, size / row_root)

    data = 30 * value_unit / min((row_root * y_units).min(), (x_root * x_units).min())
    dual_size, dual = max(rms(multiplier / row_root), near_zero * data), 0
    blocks = (
        (case.problem.f, x, case.matrix.T @ multiplier, x_root),
        (case.problem.g, y, -multiplier, y_root),
    )
    for f, z, pull, root in blocks:
        if isinstance(f, fn.Quadratic):
            defect = np.asarray(f.P.M, float) @ z + f.q + pull
        else:  # no prox step moves a point by more than the step times a subgradient's length
            step = size / (dual_size * root**2)
            step = step if f.jacobian == "diagonal" else step.min()
            defect = (z - f.prox(z - step * pull, step)) / step
        dual = max(dual, relative(defect, pull, dual_size * root))
    return primal, dual


def verdict(structure, seed):
    """The status of a draw, and what is wrong with it, if anything."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        case = draw(structure, seed)
        solution = jaxpd.solve(case.problem)
    status, tol = jaxpd.Status(int(solution.status)), TOL[solution.x.dtype.type]
    truth, fault = case.status.removesuffix("_inaccurate"), None
    if truth == "user_limit":
        truth = "undecided"  # Clarabel ran out of iterations
    elif status.name.lower() in ("infeasible", "unbounded") and status.name.lower() != truth:
        fault = f"the judge says {truth}"
    elif status in (jaxpd.Status.NON_FINITE, jaxpd.Status.INVALID):
        fault = "the data are sound"
    elif solution.converged and truth != "optimal":
        fault = f"the judge says {truth}"
    elif solution.converged:
        # An optimum of zero is met to the judge's accuracy, or to that of the data.
        allowed = 10 * tol * abs(case.optimum) + (1e-8 if abs(case.optimum) > 1e-6 else 10 * tol)
        values = float(solution.objective) / case.units[2], case.value_at(solution.x)
        if max(abs(value - case.optimum) for value in values) > allowed:
            fault = f"objectives {values} against {case.optimum}"
        elif max(found := residuals(case, solution, tol)) > tol:
            fault = f"residuals {found}"
    return solution.x.dtype.name, truth, status.name, fault


def main(count, first_structure=0, per_structure=100):
    jax.config.update("jax_enable_x64", True)
    tally, faults = Counter(), 0
    for number in range(count):
        structure, seed = first_structure + number // per_structure, number % per_structure
        *outcome, fault = verdict(structure, seed)
        tally[tuple(outcome)] += 1
        faults += fault is not None
        if fault or outcome[2] in ("STALLED", "MAX_STEPS"):
            print(f"structure {structure}, seed {seed}:", *outcome, fault or "", flush=True)
        if seed == per_structure - 1:
            jax.clear_caches()
    for outcome, number in sorted(tally.items()):
        print(*outcome, number)
    print(f"{faults} wrong of {count}")
    return faults


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
