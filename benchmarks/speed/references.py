"""Tight solves for the judge. Most return a point and a lower bound from a feasible dual point."""

import numpy as np

from benchmarks import programs, solvers

MAX_ROUNDS = 3000
"""The first-order references look at their duality gap this many times at most."""


def lad_objective(M, b, l1, l2, x):
    return np.abs(M @ x - b).sum() + l1 * np.abs(x).sum() + l2 / 2 * x @ x


def lad_bound(M, b, l1, l2, u):
    """The dual objective at any u, once that has been made feasible."""
    u = np.clip(u, -1, 1)
    if l2:
        return -b @ u - np.sum(np.maximum(np.abs(u @ M) - l1, 0) ** 2) / (2 * l2)
    if l1:
        return -b @ u / max(1, np.abs(u @ M).max() / l1)
    u = u - M @ np.linalg.lstsq(M, u)[0]
    return -b @ u / max(1, np.abs(u).max())


def lad_by_interior_point(M, b, l1):
    program, coefficients = programs.dual(M, b, l1, 0)
    answer = _interior_point(program, "dense" if l1 else "sparse")
    return coefficients(answer), lad_bound(M, b, l1, 0, answer.x)


def lad_by_first_order(M, b, l1, l2, gap):
    """Reflected Halpern steps of PDHG with restarts, where factorising would take long."""
    from scipy.sparse.linalg import svds

    adjoint = M.T
    step = 0.99 / svds(M, k=1, return_singular_vectors=False, rng=0)[0]
    x, u = anchor = np.zeros(M.shape[1]), np.zeros(M.shape[0])
    balance, k = 1.0, 0
    best, least, bound = x, np.inf, -np.inf
    for done in range(1, MAX_ROUNDS + 1):
        for _ in range(100):
            moved = x - step / balance * (adjoint @ u)
            new_x = moved - np.clip(moved, -l1 * step / balance, l1 * step / balance)
            new_x /= 1 + l2 * step / balance
            new_u = np.clip(u + step * balance * (M @ (2 * new_x - x) - b), -1, 1)
            k += 1
            x = (k * (2 * new_x - x) + anchor[0]) / (k + 1)
            u = (k * (2 * new_u - u) + anchor[1]) / (k + 1)
        if (value := lad_objective(M, b, l1, l2, new_x)) < least:
            best, least = new_x, value
        bound = max(bound, lad_bound(M, b, l1, l2, new_u))
        if least - bound <= gap * bound:
            break
        if k >= 0.2 * 100 * done:
            ratio = np.linalg.norm(new_u - anchor[1]) / np.linalg.norm(new_x - anchor[0])
            balance, k = np.sqrt(balance * ratio), 0
            x, u = anchor = new_x, new_u
    return best, bound


def lasso(M, b, l1):
    from sklearn.linear_model import Lasso

    x = Lasso(l1 / len(b), fit_intercept=False, tol=1e-11, max_iter=10**5).fit(M, b).coef_
    residual = b - M @ x
    u = residual / max(1, np.abs(residual @ M).max() / l1)
    return x, b @ u - u @ u / 2


def denoising_objective(image, weight, x):
    return np.sum((x - image) ** 2) / 2 + weight * np.hypot(*_gradient(x)).sum()


def denoising(image, weight, gap):
    """Accelerated projected gradient steps on the dual."""
    field = ahead = np.zeros((2, *image.shape))
    k = 0
    for _ in range(MAX_ROUNDS):
        for _ in range(50):
            moved = ahead + _gradient(image + _divergence(ahead)) / 8
            moved /= np.maximum(1, np.sqrt(moved[0] ** 2 + moved[1] ** 2) / weight)
            field, ahead, k = moved, moved + k / (k + 5) * (moved - field), k + 1
        x = image + _divergence(field)
        bound = np.sum(image**2 - x**2) / 2
        if denoising_objective(image, weight, x) - bound <= gap * bound:
            break
    return x, bound


def qp_with_gradients(P, q, G, h):
    """x and the gradients of its sum in q and h, joined, from the active set's KKT system."""
    answer = _interior_point(programs.Program.of(P, q, G, -np.inf, h), "dense")
    active = answer.multiplier > h - G @ answer.x
    size = len(q)
    for _ in range(10):  # an interior point leaves barely active constraints in doubt
        count, multiplier = active.sum(), np.zeros(len(h))
        system = np.block([[P, G[active].T], [G[active], np.zeros((count, count))]])
        x, multiplier[active] = np.split(np.linalg.solve(system, np.r_[-q, h[active]]), [size])
        wrong = np.where(active, -multiplier, G @ x - h)
        if wrong.max() <= 1e-10:
            break
        active[wrong.argmax()] ^= True
    else:
        raise RuntimeError("The reference for a QP does not meet the KKT conditions.")
    adjoint = np.linalg.solve(system, np.r_[np.ones(size), np.zeros(count)])
    in_h = np.zeros(len(h))
    in_h[active] = adjoint[size:]
    return np.r_[x, -adjoint[:size], in_h]


def _interior_point(program, layout):
    if solvers.version("piqp"):
        return solvers.piqp(program, 1e-9, layout)()
    return solvers.clarabel(program, 1e-11)()


def _gradient(x):
    differences = np.zeros((2, *x.shape))
    differences[0, :-1], differences[1, :, :-1] = np.diff(x, axis=0), np.diff(x, axis=1)
    return differences


def _divergence(field):
    """Minus the adjoint of `_gradient`, for a field that is zero at the far edges."""
    total = field[0] + field[1]
    total[1:] -= field[0, :-1]
    total[:, 1:] -= field[1, :, :-1]
    return total
