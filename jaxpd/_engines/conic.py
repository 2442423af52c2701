"""A shortcut for many second-order cones: interior steps, from whose end the engine finishes.

Semismooth Newton finds the active cones a few at a time, and these steps find them all in twenty.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import eps, select
from jaxpd._core.node import Node
from jaxpd._engines.shortcut import Attempt
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._subproblems.conic import ConeProgram, Iterate, Units
from jaxpd._subproblems.spaces import can_eliminate

MAX_STEPS = 60
FINAL_DIGITS = 0.5
"""The error at which they end, as a power of the precision."""


def cone_heads(problem: Packed) -> np.ndarray | None:
    """For each row, the first row of its cone or −1, if the problem suits these steps."""
    if len(problem.functions) != 2:
        return None
    (f, g), (x, y) = problem.functions, problem.zeros()
    if f.constant_hessian(x) is None or not can_eliminate(g, problem.operators[1]):
        return None
    conic = g.conic_form(y)
    return None if conic is None or conic.pieces.right is not None else conic.heads


class ConeSteps(Node):
    """`rows` and `places` are as for `ConeProgram`."""

    linear_solver: LinearSolver
    rows: Array
    places: Array

    description = "interior steps inside the second-order cones"
    factorises = True

    @classmethod
    def of(cls, linear_solver: LinearSolver, heads: np.ndarray) -> "ConeSteps":
        members = np.flatnonzero(heads >= 0)
        members = members[np.argsort(heads[members], kind="stable")]
        _, first, cone = np.unique(heads[members], return_index=True, return_inverse=True)
        entry = np.arange(len(members)) - first[cone]
        rows = np.full((entry.max() + 1, len(first)), -1, np.int32)
        places = np.full(len(heads), -1, np.int32)
        rows[entry, cone], places[members] = members, entry * len(first) + cone
        with jax.ensure_compile_time_eval():
            return cls(linear_solver, *jax.device_put((rows, places)))

    def prepare(self, problem: Packed, scaling: Scaling) -> None:
        return None

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: None,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        units = Units(scaling.metric.blocks, scaling.primal, scaling.dual)
        program = ConeProgram.of(problem, units, self.linear_solver, self.rows, self.places)
        limit = jnp.minimum(max_steps, MAX_STEPS)

        def goes_on(now: Iterate) -> Array:
            return (now.error > eps(tol) ** FINAL_DIGITS) & (now.steps < limit)

        end = jax.lax.while_loop(goes_on, program.step, program.start())
        return Attempt(select(end.steps > 0, program.snapped(end), start), end.steps)
