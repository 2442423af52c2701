"""Quadratic programs as the peers take them, and regression written as one."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp


class Program(NamedTuple):
    """min ½xᵀPx + qᵀx s.t. lower ≤ Ax ≤ upper and x_lower ≤ x ≤ x_upper. An LP has no P."""

    P: Any
    q: np.ndarray
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    x_lower: np.ndarray
    x_upper: np.ndarray

    @classmethod
    def of(cls, P, q, A, lower, upper, x_lower=-np.inf, x_upper=np.inf):
        """A program from any matrices, and from bounds that may be single numbers."""
        A = sp.csc_matrix(A, dtype=float)
        rows, columns = A.shape
        q, x_lower, x_upper = (np.full(columns, v, float) for v in (q, x_lower, x_upper))
        lower, upper = (np.full(rows, v, float) for v in (lower, upper))
        P = None if P is None else sp.csc_matrix(P, dtype=float)
        return cls(P, q, A, lower, upper, x_lower, x_upper)

    @property
    def hessian(self):
        return sp.csc_matrix((len(self.q),) * 2) if self.P is None else self.P

    def objective(self, x):
        return x @ (self.hessian @ x) / 2 + self.q @ x

    def rows(self):
        """A, lower and upper, with a row added for each variable that has a bound."""
        bounded = np.isfinite(self.x_lower) | np.isfinite(self.x_upper)
        A = sp.vstack([self.A, sp.eye(len(self.q), format="csr")[bounded]], format="csr")
        return A, np.r_[self.lower, self.x_lower[bounded]], np.r_[self.upper, self.x_upper[bounded]]


class Answer(NamedTuple):
    """What a solver gave for a program.

    Attributes:
        x: The variables.
        multiplier: One for each row of A, positive at its upper bound.
        claim: `SOLVED`, `UNSOLVABLE` (infeasible or unbounded) or `UNFINISHED`.
    """

    x: np.ndarray
    multiplier: np.ndarray
    claim: str


SOLVED, UNSOLVABLE, UNFINISHED = "solved", "unsolvable", "unfinished"

# Each formulation is of min ‖Mx − b‖₁ + l1‖x‖₁ + l2/2‖x‖². It returns the program, and the
# function that reads the coefficients x from an answer.


def dual(M, b, l1, l2):
    """min bᵀu + ‖w‖²/(2·l2) s.t. |Mᵀu − w| ≤ l1 and |u| ≤ 1, over (w, u). Without l2, w = 0."""
    rows, columns = M.shape
    if l2:
        P = sp.diags(np.r_[np.full(columns, 1 / l2), np.zeros(rows)])
        A = sp.hstack([-sp.eye(columns), sp.csc_matrix(M.T)])
        limit = np.r_[np.full(columns, np.inf), np.ones(rows)]
        program = Program.of(P, np.r_[np.zeros(columns), b], A, -l1, l1, -limit, limit)
    else:
        program = Program.of(None, b, M.T, -l1, l1, -1, 1)
    return program, lambda answer: -answer.multiplier


def primal(M, b, l1, l2):
    """The standard form, over the positive and negative parts of x and of the residual."""
    rows, columns = M.shape
    M, identity = sp.csc_matrix(M), sp.eye(rows)
    is_coefficient = np.arange(2 * (columns + rows)) < 2 * columns
    P = sp.diags(l2 * is_coefficient) if l2 else None
    A = sp.hstack([M, -M, -identity, identity])
    program = Program.of(P, np.where(is_coefficient, l1, 1), A, b, b, x_lower=0)
    return program, lambda answer: answer.x[:columns] - answer.x[columns : 2 * columns]


def epigraph(M, b, l1, l2):
    """Over z = (x, residual) and t ≥ |z|, so that M is stored once."""
    rows, columns = M.shape
    size = columns + rows
    identity = sp.eye(size)
    fit = sp.hstack([sp.csc_matrix(M), -sp.eye(rows)])
    A = sp.bmat([[fit, None], [identity, -identity], [-identity, -identity]])
    P = sp.diags(l2 * (np.arange(2 * size) < columns)) if l2 else None
    q = np.r_[np.zeros(size), np.full(columns, l1), np.ones(rows)]
    lower, upper = np.r_[b, np.full(2 * size, -np.inf)], np.r_[b, np.zeros(2 * size)]
    return Program.of(P, q, A, lower, upper), lambda answer: answer.x[:columns]


FORMULATIONS = {"dual": dual, "primal": primal, "epigraph": epigraph}
