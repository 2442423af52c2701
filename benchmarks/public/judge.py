"""Whether an answer to a public problem is right, and whether its solver told the truth."""

from typing import NamedTuple

import numpy as np

from benchmarks import solvers
from benchmarks.programs import SOLVED, UNSOLVABLE

ACCURACY = 1e-5
RIGHT, WRONG, DENIED, GAVE_UP = VERDICTS = (
    "right",
    "wrong but claimed",
    "falsely infeasible or unbounded",
    "gave up",
)


class Judgement(NamedTuple):
    """One of `VERDICTS`, with the relative objective error and violation behind it."""

    verdict: str
    objective_error: float
    violation: float


def reference(program):
    """A solution from the first tight solve that succeeds and is feasible."""
    attempts = [(solvers.highs, "highspy", 1e-9)] if program.P is None else []
    for tol in (1e-9, 1e-8):
        attempts += [(solvers.piqp, "piqp", tol), (solvers.clarabel, "clarabel", tol / 10)]
    for solver, package, tol in attempts:
        if solvers.version(package):
            answer = solver(program, tol)()
            violation = judge(program, answer, answer.x).violation
            if answer.claim == SOLVED and violation <= ACCURACY / 100:
                return answer.x
    raise RuntimeError("No installed solver gave a tight reference.")


def judge(program, answer, best):
    """`best` is the reference solution. A right answer counts whatever its solver claimed."""
    if answer.claim == UNSOLVABLE:
        return Judgement(DENIED, np.nan, np.nan)
    A, lower, upper = program.rows()
    x = np.asarray(answer.x, float)
    optimum, image = program.objective(best), A @ x
    objective_error = abs(program.objective(x) - optimum) / max(1, abs(optimum))
    # The smaller of the two, so that no answer earns slack by being large.
    scale = max(1, min(np.abs(image).max(), np.abs(A @ best).max()))
    violation = np.max(np.abs(image - np.clip(image, lower, upper))) / scale
    if objective_error <= ACCURACY and violation <= ACCURACY:
        return Judgement(RIGHT, objective_error, violation)
    return Judgement(WRONG if answer.claim == SOLVED else GAVE_UP, objective_error, violation)
