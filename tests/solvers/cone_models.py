"""Random CVXPY models with each kind of cone. Those of one function share their shapes."""

import cvxpy as cp
import numpy as np


def second_order(r):
    x, inside, rules = cp.Variable(15), r.normal(size=15) * 10 ** r.uniform(-1, 2), []
    for size in 3, 3, 6, 12, 2:
        A, b, c = r.normal(size=(size, 15)), r.normal(size=size), r.normal(size=15)
        room = np.linalg.norm(A @ inside + b) + r.uniform(0.01, 1)
        rules.append(cp.norm(A @ x + b) <= c @ (x - inside) + room)
    E = r.normal(size=(3, 15))
    rules += [E @ x == E @ inside, cp.abs(x) <= 1e3]
    return cp.Problem(cp.Minimize(r.normal(size=15) @ x), rules)


def gain_of_a_system(r):
    A = r.normal(size=(5, 5)) * 10 ** r.uniform(0, 1, 5)
    A -= (np.linalg.eigvals(A).real.max() + 10 ** r.uniform(-1.5, 0)) * np.eye(5)
    B, C = r.normal(size=(5, 1)), r.normal(size=(1, 5))
    P, gain = cp.Variable((5, 5), symmetric=True), cp.Variable((1, 1))
    bounded = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -gain]]) << 0
    return cp.Problem(cp.Minimize(gain), [bounded, P >> 0])


def logistic(r):
    A, x = r.normal(size=(25, 5)) * 10 ** r.uniform(-1, 1), cp.Variable(5)
    labels = np.sign(A @ r.normal(size=5) + r.normal(size=25))
    loss = cp.sum(cp.logistic(-cp.multiply(labels, A @ x)))
    return cp.Problem(cp.Minimize(loss + 10 ** r.uniform(-2, 0) * cp.norm1(x)))


def power_norm(r):
    A, x, shares, norm = r.normal(size=(20, 6)), cp.Variable(6), cp.Variable(20), cp.Variable()
    residual = A @ x - r.standard_t(2, 20) * 10 ** r.uniform(-1, 2)
    cones = cp.PowCone3D(shares, norm * np.ones(20), residual, r.uniform(0.1, 0.9))
    return cp.Problem(cp.Minimize(norm), [cones, cp.sum(shares) == norm])


def least_ellipsoid(r):
    """It mixes semidefinite, exponential and second-order cones."""
    points, A, b = (
        r.normal(size=(12, 3)) * r.uniform(0.3, 3, 3),
        cp.Variable((3, 3), PSD=True),
        cp.Variable(3),
    )
    return cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(A @ p + b) <= 1 for p in points])


MODELS = second_order, gain_of_a_system, logistic, power_norm, least_ellipsoid
