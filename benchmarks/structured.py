"""Sparse problems of five kinds, each as jaxpd takes it and as a program for PIQP."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.programs import Program


class Instance(NamedTuple):
    """A problem in two forms.

    Attributes:
        problem: Builds jaxpd's `Problem`.
        program: The quickest form for an interior solver, which is the dual of a regression.
        sign: The problem's optimum is `sign` times the program's.
    """

    problem: Callable[[], Any]
    program: Program
    sign: int = 1


def trend_filter(points):
    """½‖x − s‖² + 50‖second differences of x‖₁."""
    signal = 7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=points))
    D = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(points - 2, points), format="csr")

    def problem():
        import jaxpd
        from jaxpd import functions as fn

        return jaxpd.composite(fn.SquaredError(signal), fn.L1(50.0), D)

    no_rows = sp.csc_matrix((0, points - 2))
    return Instance(problem, Program.of(D @ D.T, -D @ signal, no_rows, 0, 0, -50, 50), -1)


def control_program(horizon, states=12, inputs=4):
    """Steer a marginally stable system to zero with bounded inputs. The first rows hold x₀."""
    random = np.random.default_rng(0)
    A = np.eye(states) + 0.1 * random.normal(size=(states, states))
    A /= np.abs(np.linalg.eigvals(A)).max()
    B = random.normal(size=(states, inputs)) / states**0.5
    dynamics = sp.hstack([
        sp.eye((horizon + 1) * states) - sp.kron(sp.eye(horizon + 1, k=-1), A, format="csr"),
        -sp.kron(sp.eye(horizon + 1, horizon, k=-1), B, format="csr"),
    ])  # fmt: skip
    is_state = np.arange(dynamics.shape[1]) < (horizon + 1) * states
    start = np.r_[3 * random.normal(size=states), np.zeros(horizon * states)]
    limit = np.where(is_state, np.inf, 0.5)
    P = sp.diags(np.where(is_state, 1.0, 0.1))
    return Program.of(P, 0, dynamics, start, start, -limit, limit)


def control(horizon):
    return _as_qp(control_program(horizon))


def trajectory(steps, least_fuel=False, thrust=1.0):
    """A CVXPY model that brings a damped point mass to rest, with a bound on each input's norm."""
    import cvxpy as cp

    h = 20 / steps
    A = np.kron([[1, h], [0, 1 - 0.05 * h]], np.eye(3))
    B = np.kron([[h * h / 2], [h]], np.eye(3))
    x, u = cp.Variable((steps + 1, 6)), cp.Variable((steps, 3))
    rules = [x[0] == [10, -20, 15, 3, 2, -1], x[1:] == x[:-1] @ A.T + u @ B.T]
    rules.append(cp.norm(u, axis=1) <= thrust)
    if least_fuel:
        return cp.Problem(cp.Minimize(h * cp.sum(cp.norm(u, axis=1))), [*rules, x[-1] == 0])
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + 0.1 * cp.sum_squares(u)), rules)


def portfolio(assets, factors=30):
    """Long-only mean and variance, over the weights and the factor exposures."""
    random = np.random.default_rng(0)
    loadings = random.normal(size=(factors, assets)) * (random.random((factors, assets)) < 0.5)
    P = sp.diags(np.r_[random.random(assets) * factors**0.5, np.ones(factors)])
    q = np.r_[-random.normal(size=assets), np.zeros(factors)]
    A = sp.bmat([[sp.csr_matrix(loadings), -sp.eye(factors)], [np.ones((1, assets)), None]])
    b = np.r_[np.zeros(factors), 1.0]
    return _as_qp(Program.of(P, q, A, b, b, np.r_[np.zeros(assets), np.full(factors, -np.inf)]))


def transport(side):
    """The cheapest coupling of two weighted clouds of points in the plane."""
    random = np.random.default_rng(0)
    sources, sinks = random.random((2, side, 2))
    cost = ((sources[:, None] - sinks[None]) ** 2).sum(-1)
    masses = 0.5 + random.random((2, side))
    masses = (masses / masses.sum(1, keepdims=True)).ravel()
    ones = np.ones((1, side))
    A = sp.vstack([sp.kron(sp.eye(side), ones), sp.kron(ones, sp.eye(side))])
    return _as_qp(Program.of(None, cost.ravel(), A, masses, masses, 0))


def fixed_effects(rows, regressors=5):
    """Median regression on a few dense columns and one dummy for each group."""
    random, groups = np.random.default_rng(0), rows // (20 if rows <= 20_000 else 10)
    dummies = sp.csr_matrix((np.ones(rows), (np.arange(rows), np.arange(rows) % groups)))
    M = sp.hstack([random.normal(size=(rows, regressors)), dummies], format="csr")
    target = M @ random.normal(size=M.shape[1]) + random.standard_t(3, size=rows)

    def problem():
        import jaxpd
        from jaxpd import functions as fn

        return jaxpd.composite(fn.Zero(), fn.AbsoluteError(target), M)

    return Instance(problem, Program.of(None, target, M.T, 0, 0, -1, 1), -1)


def _as_qp(program):
    def problem():
        import jaxpd

        return jaxpd.qp(program.P, program.q, *program.rows())

    return Instance(problem, program)
