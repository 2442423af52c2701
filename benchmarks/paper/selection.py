"""Example 2: which of many solutions the splitting method reaches, with and without ε."""

from typing import NamedTuple

import numpy as np

import jaxpd
from jaxpd import functions as fn

STEPS = 1000


class Case(NamedTuple):
    """min weight·‖y‖₁ + ‖x − target‖₁ subject to x = My, and its y of least norm."""

    name: str
    weight: float
    matrix: np.ndarray
    target: tuple
    start: tuple
    least: tuple


# Any shrinkage finds the paper's two answers, which are zero. The third case's is not.
CASES = [
    Case("Case I", 3.0, np.diag([2.0, 3, 1]), (2, 2, 2), (-0.5, 0.5, 1), (0, 0, 0)),
    Case("Case II", 2.0, np.diag([1.0, 1, 2]), (2, 2, 2), (-0.5, 0.5, 1), (0, 0, 0)),
    Case("Tied columns", 0.2, np.array([[1.0, 1, 0], [0, 0, 1]]), (2, 1), (2, 0, 0), (1, 1, 1)),
]


class Path(NamedTuple):
    """x and y at k = 1, …, STEPS + 1."""

    case: Case
    x: np.ndarray
    y: np.ndarray

    @property
    def distance(self):
        least = np.array(self.case.least)
        return np.linalg.norm(
            np.hstack([self.x - self.case.matrix @ least, self.y - least]), axis=1
        )

    @property
    def objective_error(self):
        least = np.array(self.case.least)
        return abs(self._value(self.x, self.y) - self._value(self.case.matrix @ least, least))

    def _value(self, x, y):
        return abs(x - np.array(self.case.target)).sum(-1) + self.case.weight * abs(y).sum(-1)


def trace(case, tikhonov):
    loss = fn.AbsoluteError(np.array(case.target, float))
    identity = jaxpd.operators.Identity(len(case.matrix))
    problem = jaxpd.Problem(loss, fn.L1(case.weight), identity, -case.matrix)
    s = jaxpd.schedules.minimum_norm()
    schedule = s if tikhonov else jaxpd.Schedule(s.alpha, s.beta, 0.0, s.gamma, s.delta)
    method, y = jaxpd.Splitting(schedule), np.array(case.start, float)
    state = method.init(problem, case.matrix @ y, y)
    _, (xs, ys) = jaxpd.run(problem, method, STEPS, state=state, observe=lambda s: (s.x, s.y))
    return Path(case, np.vstack([state.x, xs]), np.vstack([state.y, ys]))
