"""The methods and their energy in NumPy, in the paper's own variables, with argmins by CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Side(NamedTuple):
    """One block: its function as a CVXPY expression, its modulus, its matrix and its L."""

    expression: Callable
    mu: float
    matrix: np.ndarray
    bound: float


class Iterate(NamedTuple):
    """[x, y], [Z, H] and λ."""

    positions: list
    momenta: list
    multiplier: np.ndarray


class Parameters(NamedTuple):
    alpha: float
    beta: float
    epsilon: float
    gamma: float
    delta: float


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return problem


def residual(sides, b, positions):
    return sum(side.matrix @ x for side, x in zip(sides, positions, strict=True)) - b


def objective(sides, positions):
    return sum(side.expression(x) for side, x in zip(sides, positions, strict=True))


def value(sides, positions):
    return objective(sides, map(cp.Constant, positions)).value


def saddle_point(sides, b):
    variables = [cp.Variable(side.matrix.shape[1]) for side in sides]
    constraint = residual(sides, b, variables) == 0
    minimise(objective(sides, variables), [constraint])
    return [x.value for x in variables], constraint.dual_value


def start(positions, multiplier, gamma):
    return Iterate(list(positions), [gamma * x for x in positions], multiplier)


def step(kind, sides, b, iterate, p):
    """One step of "joint", "splitting" or "linearized", the blocks taken in the order given."""
    alpha, beta, epsilon, gamma, delta = p
    old, momenta, multiplier = iterate
    theta = (alpha + delta) * beta
    eta = [gamma + 1 / alpha + side.mu * delta * beta for side in sides]
    rho = [e / (alpha * beta) for e in eta]
    tilde = [x + (Z - gamma * x) / e for x, Z, e in zip(old, momenta, eta, strict=True)]
    multiplier_tilde = multiplier - delta * beta * residual(sides, b, old)
    new, variables = list(old), [cp.Variable(x.size) for x in old]

    def phi(point, w):
        r = residual(sides, b, point)
        total = objective(sides, point) + w @ r + theta / 2 * cp.sum_squares(r)
        for x, weight, centre in zip(point, rho, tilde, strict=True):
            total += weight / 2 * cp.sum_squares(x - centre) + epsilon / 2 * cp.sum_squares(x)
        return total

    def momentum(i):
        return (new[i] - old[i]) / alpha + gamma * new[i]

    ahead = [lookahead(x, Z, p) for x, Z in zip(old, momenta, strict=True)]
    if kind == "joint":
        minimise(phi(variables, multiplier_tilde))
    for i, (side, x) in enumerate(zip(sides, variables, strict=True)):
        if kind == "splitting":
            w = multiplier_tilde
            if i + 1 < len(sides):
                w = w + delta * alpha * beta * sides[1].matrix @ (momenta[1] - gamma * old[1])
            minimise(phi([x if j == i else cp.Constant(z) for j, z in enumerate(new)], w))
        elif kind == "linearized":
            multiplier_bar = multiplier + alpha * beta * residual(sides, b, ahead)
            hat, q = (alpha * ahead[i] + delta * old[i]) / (alpha + delta), theta * side.bound**2
            s = rho[i] + epsilon + q
            centre = (rho[i] * tilde[i] + q * hat - side.matrix.T @ multiplier_bar) / s
            minimise(side.expression(x) + s / 2 * cp.sum_squares(x - centre))
        new[i] = x.value
        ahead[i] = lookahead(new[i], momentum(i), p)
    return Iterate(
        new,
        [momentum(i) for i in range(len(sides))],
        multiplier + alpha * beta * residual(sides, b, ahead),
    )


def lookahead(x, Z, p):
    return p.delta * Z + (1 - p.delta * p.gamma) * x


def energy(kind, sides, b, iterate, p, saddle, objective_error):
    """The energy, given f(x) + g(y) less the optimum."""
    (positions, momenta, multiplier), (optimum, best_multiplier) = iterate, saddle

    def squared(v):
        return v @ v

    gap = objective_error + best_multiplier @ residual(sides, b, positions)
    total = p.delta**2 * p.beta * (gap + p.epsilon / 2 * sum(map(squared, positions)))
    total += p.delta / 2 * squared(multiplier - best_multiplier)
    errors = [lookahead(x, Z, p) - z for x, Z, z in zip(positions, momenta, optimum, strict=True)]
    for x, z, error in zip(positions, optimum, errors, strict=True):
        total += squared(error) / 2 + (p.delta * p.gamma - 1) / 2 * squared(x - z)
    extra = 0.0
    if kind == "splitting":
        extra = squared(sides[1].matrix @ errors[1])
    if kind == "linearized":
        extra = sum(squared(side.bound * e) for side, e in zip(sides, errors, strict=True))
        extra -= squared(sides[0].matrix @ errors[0])
    return total + p.delta * (p.alpha * p.beta) ** 2 / 2 * extra
