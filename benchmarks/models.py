"""Ordinary models, each as a CVXPY layer and in jaxpd's own spellings.

Each has one parameter p, and its answer is the solution's first entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op


class Model(NamedTuple):
    """`write` takes a CVXPY parameter, and gives the variable, objective and constraints."""

    values: np.ndarray
    write: Callable[[Any], tuple[Any, Any, list]]
    spellings: dict[str, Callable[[Any], jaxpd.Problem]]


MODELS: dict[str, Callable[[np.random.Generator, int], Model]] = {}


def model(make):
    MODELS[make.__name__.replace("_", "-")] = make
    return make


def _stacked(f, *terms):
    """min f(x) + Σ g(Mx), for pairs (g, M)."""
    functions, matrices = zip(*terms, strict=True)
    return jaxpd.composite(f, fn.Separable(functions), op.vstack(matrices))


@model
def risk_limit(rng, count, n=20):
    F, ones = rng.normal(size=(n, n)) / n**0.5, np.ones((1, n))
    limit = 1.5 * np.linalg.norm(F.mean(axis=1))

    def write(p):
        w = cp.Variable(n)
        return w, -p @ w, [cp.sum(w) == 1, w >= 0, cp.norm(F @ w) <= limit]

    def cone(p):
        risk = fn.SecondOrderCone().shift(np.r_[-limit, np.zeros(n)])
        rows = (risk, np.r_[0 * ones, F]), (fn.Box(1.0, 1.0), ones)
        return _stacked(fn.Linear(-p) + fn.NonNegative(), *rows)

    def ball(p):
        return jaxpd.composite(fn.Linear(-p) + fn.Simplex(), fn.L2Ball(limit), F)

    return Model(rng.normal(size=(count, n)), write, {"cone": cone, "ball": ball})


@model
def markowitz(rng, count, n=50):
    F = rng.normal(size=(n, n)) / n**0.5
    P, rows = F.T @ F + 0.05 * np.eye(n), np.r_[np.ones((1, n)), np.eye(n)]

    def write(p):
        w = cp.Variable(n)
        return w, cp.quad_form(w, P) / 2 - p @ w, [cp.sum(w) == 1, w >= 0]

    def box(p):
        return jaxpd.Problem(fn.Quadratic(P, -p) + fn.NonNegative(), A=rows[:1], b=1.0)

    spellings = {
        "qp": lambda p: jaxpd.qp(P, -p, rows, np.eye(n + 1)[0], np.r_[1, np.full(n, np.inf)]),
        "sum": box,
        "simplex": lambda p: jaxpd.composite(fn.Quadratic(P, -p), fn.Simplex(), op.Identity(n)),
    }
    return Model(0.1 * rng.normal(size=(count, n)), write, spellings)


@model
def kernel_svm(rng, count, n=200):
    points = rng.normal(size=(n, 5))
    y = np.sign(points[:, 0] * points[:, 1] + 0.3 * rng.normal(size=n))
    Q = np.exp(-np.sum((points[:, None] - points) ** 2, axis=2) / 5) * np.outer(y, y)
    rows, upper = np.r_[y[None], np.eye(n)], np.r_[0, np.full(n, 10.0)]

    def write(p):
        a = cp.Variable(n)
        return a, cp.quad_form(a, cp.psd_wrap(Q)) / 2 - p @ a, [y @ a == 0, a >= 0, a <= 10]

    def summed(p):
        return jaxpd.composite(fn.Quadratic(Q, -p) + fn.Box(0.0, 10.0), fn.Box(0.0, 0.0), y[None])

    spellings = {"qp": lambda p: jaxpd.qp(Q, -p, rows, 0.0, upper), "sum": summed}
    return Model(1 + 0.01 * rng.normal(size=(count, n)), write, spellings)


@model
def polytope(rng, count, n=30, m=60):
    G, h = rng.normal(size=(m, n)), rng.uniform(0.5, 1.5, m)

    def write(p):
        x = cp.Variable(n)
        return x, cp.sum_squares(x - p) / 2, [G @ x <= h]

    def slack(p):
        return jaxpd.Problem(fn.SquaredError(p), fn.NonNegative(), G, op.Identity(m), h)

    def blocks(p):
        return _stacked(fn.SquaredError(p), *((fn.Box(None, h[i::2]), G[i::2]) for i in (0, 1)))

    spellings = {"qp": lambda p: jaxpd.qp(np.eye(n), -p, G, None, h), "slack": slack}
    return Model(rng.normal(size=(count, n)), write, spellings | {"blocks": blocks})


@model
def control(rng, count, states=4, inputs=2, horizon=20):
    A = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.normal(size=(states, inputs)) / 2
    dynamics = sp.eye(horizon * states) - sp.kron(sp.eye(horizon, k=-1), A)
    forced, first = sp.kron(sp.eye(horizon), B), np.eye(horizon * states, states) @ A
    free, steered = (np.linalg.solve(dynamics.toarray(), M) for M in (first, forced.toarray()))
    effort = fn.SquaredL2(0.1) + fn.Box(-0.5, 0.5)

    def write(p):
        u, x = cp.Variable(horizon * inputs), cp.Variable(horizon * states)
        cost = cp.sum_squares(x) / 2 + 0.05 * cp.sum_squares(u)
        return u, cost, [dynamics @ x == forced @ u + first @ p, cp.abs(u) <= 0.5]

    spellings = {
        "condensed": lambda p: jaxpd.composite(effort, fn.SquaredError(-free @ p), steered),
        "sparse": lambda p: jaxpd.Problem(effort, fn.SquaredL2(1.0), -forced, dynamics, first @ p),
    }
    return Model(2 * rng.normal(size=(count, states)), write, spellings)


@model
def transport(rng, count, side=12):
    cost = np.sum((rng.random((side, 1, 2)) - rng.random((side, 2))) ** 2, axis=2).ravel()
    sums = np.r_[np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))]

    def write(p):
        x = cp.Variable(side**2)
        return x, (cost + p) @ x + 0.05 * cp.sum_squares(x), [sums @ x == 1, x >= 0]

    def f(p):
        return fn.Linear(cost + p) + fn.SquaredL2(0.1) + fn.NonNegative()

    spellings = {
        "equations": lambda p: jaxpd.Problem(f(p), A=sums, b=1.0),
        "box": lambda p: jaxpd.composite(f(p), fn.Box(1.0, 1.0), sp.csr_array(sums)),
    }
    return Model(0.1 * rng.random((count, side**2)), write, spellings)


@model
def entropy(rng, count, n=30):
    A = np.r_[np.ones((1, n)), rng.normal(size=(4, n))]
    b = A @ rng.dirichlet(np.ones(n))

    def write(p):
        x = cp.Variable(n)
        return x, p @ x - cp.sum(cp.entr(x)), [A @ x == b]

    def rows(p):
        return jaxpd.composite(fn.NegativeEntropy() + fn.Linear(p), fn.Box(b, b), A)

    def equations(p):
        return jaxpd.Problem(fn.NegativeEntropy() + fn.Linear(p), A=A, b=b)

    return Model(rng.normal(size=(count, n)), write, {"equations": equations, "box": rows})


def _regression(rng, count, rows=100, columns=20):
    M = rng.normal(size=(rows, columns))
    truth = rng.normal(size=(count, columns)) * (rng.random(columns) < 0.5)
    return M, truth @ M.T + rng.standard_t(3, (count, rows))


def _fit(rng, count, objective, spellings, constraints=lambda x: []):
    M, targets = _regression(rng, count)

    def write(p):
        x = cp.Variable(M.shape[1])
        return x, objective(M @ x - p, x), constraints(x)

    return Model(targets, write, {k: lambda p, s=s: s(M, p) for k, s in spellings.items()})


@model
def lasso(rng, count):
    spellings = {
        "loss": lambda M, p: jaxpd.composite(fn.L1(10.0), fn.SquaredError(p), M),
        "quadratic": lambda M, p: jaxpd.composite(
            fn.Quadratic(M.T @ M, -p @ M), fn.L1(10.0), op.Identity(20)
        ),
    }
    return _fit(rng, count, lambda r, x: cp.sum_squares(r) / 2 + 10 * cp.norm1(x), spellings)


@model
def nonnegative(rng, count):
    spellings = {
        "loss": lambda M, p: jaxpd.composite(fn.NonNegative(), fn.SquaredError(p), M),
        "qp": lambda M, p: jaxpd.qp(M.T @ M, -p @ M, lower=0.0),
    }
    return _fit(rng, count, lambda r, _: cp.sum_squares(r) / 2, spellings, lambda x: [x >= 0])


@model
def absolute(rng, count):
    spellings = {
        "loss": lambda M, p: jaxpd.composite(fn.SquaredL2(1.0), fn.AbsoluteError(p), M),
        "residual": lambda M, p: jaxpd.Problem(
            fn.SquaredL2(1.0), fn.L1(1.0), M, op.Identity(100), p
        ),
    }
    return _fit(rng, count, lambda r, x: cp.norm1(r) + cp.sum_squares(x) / 2, spellings)


@model
def huber(rng, count):
    spellings = {"loss": lambda M, p: jaxpd.composite(fn.L1(3.0), fn.Huber(p), M)}
    return _fit(rng, count, lambda r, x: cp.sum(cp.huber(r)) / 2 + 3 * cp.norm1(x), spellings)


@model
def square_root_lasso(rng, count):
    spellings = {"norm": lambda M, p: jaxpd.composite(fn.L1(1.0), fn.L2().shift(p), M)}
    return _fit(rng, count, lambda r, x: cp.norm(r) + cp.norm1(x), spellings)


@model
def group_lasso(rng, count):
    def objective(r, x):
        return cp.sum_squares(r) / 2 + 60 * cp.sum(cp.norm(cp.reshape(x, (5, 4), "C"), axis=1))

    penalty = fn.GroupL2(60.0, np.arange(20) // 4)
    spellings = {"groups": lambda M, p: jaxpd.composite(penalty, fn.SquaredError(p), M)}
    return _fit(rng, count, objective, spellings)


@model
def chebyshev(rng, count):
    def bounds(M, p):
        ones, cost = np.ones((100, 1)), np.eye(21)[-1]
        return jaxpd.qp(None, cost, np.block([[M, -ones], [-M, -ones]]), None, jnp.r_[p, -p])

    def norm(M, p):
        return jaxpd.composite(fn.Zero(), fn.LInf().shift(p), M)

    return _fit(rng, count, lambda r, _: cp.norm_inf(r), {"norm": norm, "qp": bounds})


@model
def sparse_recovery(rng, count, m=30, n=80):
    A = rng.normal(size=(m, n))
    signals = rng.normal(size=(count, n)) * (rng.random(n) < 0.1)

    def write(p):
        x = cp.Variable(n)
        return x, cp.norm1(x), [cp.norm(A @ x - p) <= 0.5]

    def cone(p):
        around = fn.SecondOrderCone().shift(jnp.r_[-0.5, p])
        return jaxpd.composite(fn.L1(1.0), around, np.r_[np.zeros((1, n)), A])

    spellings = {"ball": lambda p: jaxpd.composite(fn.L1(1.0), fn.L2Ball(0.5).shift(p), A)}
    values = signals @ A.T + 0.05 * rng.normal(size=(count, m))
    return Model(values, write, spellings | {"cone": cone})


@model
def logistic(rng, count, m=60, n=10):
    M = rng.normal(size=(m, n))
    labels = np.sign(M @ rng.normal(size=n) + rng.normal(size=m))

    def write(p):
        x = cp.Variable(n)
        return x, cp.sum(cp.logistic(-cp.multiply(labels, M @ x))) + cp.norm1(x) + p @ x, []

    def loss(p):
        return jaxpd.composite(fn.L1(1.0) + fn.Linear(p), fn.Logistic(labels), M)

    return Model(0.2 * rng.normal(size=(count, n)), write, {"loss": loss})


@model
def total_variation(rng, count, n=100):
    D = np.diff(np.eye(n), axis=0)

    def write(p):
        x = cp.Variable(n)
        return x, cp.sum_squares(x - p) / 2 + cp.norm1(cp.diff(x)), []

    matrices = {"dense": D, "sparse": sp.csr_array(D), "operator": op.Gradient((n,))}
    spellings = {
        name: lambda p, M=M: jaxpd.composite(fn.SquaredError(p), fn.L1(1.0), M)
        for name, M in matrices.items()
    }
    return Model(np.cumsum(rng.normal(size=(count, n)), axis=1) / 3, write, spellings)


@model
def friction(rng, count, contacts=8):
    J = rng.normal(size=(3 * contacts, 12))

    def write(p):
        x = cp.Variable(12)
        forces = cp.reshape(J @ x + np.tile([2, 0, 0], contacts), (contacts, 3), "C")
        return x, cp.sum_squares(x - p) / 2, [cp.norm(forces[:, 1:], axis=1) <= forces[:, 0]]

    def cones(p):
        g = fn.SecondOrderCone(sizes=[3] * contacts).shift(np.tile([-2.0, 0, 0], contacts))
        return jaxpd.composite(fn.SquaredError(p), g, J)

    return Model(rng.normal(size=(count, 12)), write, {"cones": cones})


def _symmetric(rng, count, side):
    noise = rng.normal(size=(count, side, side))
    return (noise + noise.swapaxes(1, 2)) / 2


@model
def least_eigenvalue(rng, count, side=7):
    def write(p):
        X = cp.Variable((side, side), PSD=True)
        return X, cp.sum(cp.multiply(p, X)), [cp.trace(X) == 1]

    def primal(p):
        trace = op.FromFunction(lambda X: jnp.trace(X)[None], (side, side))
        return jaxpd.Problem(fn.Linear(p) + fn.PSDCone(), A=trace, b=1.0)

    return Model(_symmetric(rng, count, side), write, {"cone": primal})


@model
def correlation(rng, count, side=8):
    def write(p):
        X = cp.Variable((side, side), PSD=True)
        return X, cp.sum_squares(X - p) / 2, [cp.diag(X) == 1]

    def nearest(p):
        diagonal = op.FromFunction(jnp.diag, (side, side))
        return jaxpd.Problem(fn.SquaredL2(1.0) + fn.Linear(-p) + fn.PSDCone(), A=diagonal, b=1.0)

    return Model(_symmetric(rng, count, side), write, {"cone": nearest})


@model
def precision(rng, count, side=6):
    samples = rng.normal(size=(count, 20, side))

    def write(p):
        X = cp.Variable((side, side), symmetric=True)
        return X, cp.sum(cp.multiply(p, X)) - cp.log_det(X) + 0.1 * cp.sum(cp.abs(X)), []

    def log_det(p):
        f = fn.NegativeLogDet() + fn.Linear(p)
        return jaxpd.composite(f, fn.L1(0.1), op.Identity((side, side)))

    return Model(samples.swapaxes(1, 2) @ samples / 20, write, {"log det": log_det})


@model
def posynomial(rng, count, n=6):
    A, B = rng.normal(size=(15, n)), rng.normal(size=(5, n))

    def write(p):
        x = cp.Variable(n)
        return x, cp.log_sum_exp(A @ x + p), [cp.log_sum_exp(B @ x) <= 2, cp.abs(x) <= 10]

    return Model(rng.normal(size=(count, 15)), write, {})
