"""What `solve` returns. Pickles of format 1 name this module, so these classes stay in it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, is_concrete
from jaxpd._core.node import describe
from jaxpd._termination.status import Status


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `CONVERGED`."""


class Variables(NamedTuple):
    """Values in the shapes of x, y and the multiplier."""

    x: PyTree
    y: PyTree
    multiplier: PyTree


class History(NamedTuple):
    """One entry for each check of the residuals. Entries past the last check are NaN.

    There is room for the default `max_steps`. Past that, the last entry holds the latest check.
    """

    steps: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    objective: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """The best point that a solve found, in the user's units, as a pytree of arrays.

    Attributes:
        x: The first variable.
        y: The second variable, or `None` if the problem has no `g`.
        multiplier: λ in the Lagrangian f + g + ⟨λ, Ax + By − b⟩.
        objective: f(x) + g(y).
        primal_residual: How far the constraint is from holding, relative.
        dual_residual: How far the Lagrangian is from stationary, relative.
        gap: The duality gap, relative.
        certificate: Zeros, except for its `multiplier` if the problem is infeasible, and its `x`
            and `y` if the problem is unbounded.
        steps: How many steps of the method were taken.
        status: A `Status`, as an integer array.
        scaling: The equilibration: factors that bring the entries of `x`, of `y` and (under
            `multiplier`) of the constraint to common units.
        beta: The time scale that was reached. A warm start goes on from it.
        balance: The size of the multiplier over that of the variables, as the solver last set it.
        history: The residuals at each check, if asked for.
    """

    x: PyTree
    y: PyTree
    multiplier: PyTree
    objective: Array
    primal_residual: Array
    dual_residual: Array
    gap: Array
    certificate: Variables
    steps: Array
    status: Array
    scaling: Variables
    beta: Array
    balance: Array
    history: History | None

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        names = ["objective", "primal_residual", "dual_residual", "gap", "steps", "x", "y"]
        lines = [f"  {name:<16} {describe(getattr(self, name))}" for name in [*names, "multiplier"]]
        return "\n".join([f"Solution: {_summary(self.status)}", *lines])


# A new pickle names no path that may move.
for _record in Variables, History, Solution, ConvergenceWarning:
    _record.__module__ = "jaxpd"


def _summary(status: Array) -> str:
    if not isinstance(status, jax.Array | np.ndarray) or not is_concrete(status):
        return describe(status)
    if not status.ndim:
        return Status(int(status)).name
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    return f"{tally} in a batch of shape {status.shape}"
