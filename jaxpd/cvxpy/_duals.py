"""The dual variables of a model's constraints, as a linear function of the canonical form's."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from jaxpd.cvxpy._affine import Coefficients


def dual_variables(problem: Any) -> list[Any]:
    return [dual for constraint in problem.constraints for dual in constraint.dual_variables]


class Duals(NamedTuple):
    """CVXPY's own recovery of some duals. It is NumPy code, so its matrix is found by trials.

    Attributes:
        wanted: Dual variables of the problem's constraints.
        program: The canonical form.
        steps: The reductions that led to it, each with its data for the way back.
    """

    problem: Any
    wanted: Sequence[Any]
    program: Any
    steps: Sequence[tuple[Any, Any]]

    def tensor(self) -> tuple[Coefficients, dict[int, np.ndarray]]:
        """The matrix, with canonical rows as its entries, and each dual's places in its result."""
        rows = np.arange(self.program.constr_size if self.wanted else 0)
        places, count = {}, 0
        for dual, value in zip(self.wanted, self._recovered(rows, 0), strict=True):
            places[dual.id] = np.arange(count, count + value.size).reshape(value.shape)
            count += value.size
        place, entry, value = map(np.concatenate, zip(*self._coefficients(rows), strict=True))
        return Coefficients(place, np.zeros_like(place), entry, value), places

    def _coefficients(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The places, rows and values of the matrix's nonzeros for these canonical rows.

        Nearly every entry is a multiple of one row: ones show the factor, and the rows' numbers
        show the row. A third trial finds entries that mix rows, and then the rows are split.
        """
        numbers, noise = np.arange(rows.size), np.random.default_rng(0).uniform(1, 2, rows.size)
        factors, numbered, noisy = (
            np.concatenate([[], *map(np.ravel, self._recovered(rows, trial))])
            for trial in (1, numbers, noise)
        )
        places = np.flatnonzero(factors)
        sources = np.rint(numbered[places] / factors[places]).astype(int).clip(0, rows.size - 1)
        noisy[places] -= factors[places] * noise[sources]
        if np.allclose(noisy, 0, atol=1e-12):
            yield places, rows[sources], factors[places]
        elif rows.size > 1:
            yield from self._coefficients(rows[::2])
            yield from self._coefficients(rows[1::2])
        else:
            raise ValueError("CVXPY's recovery of these duals is not linear, so a Layer lacks it.")

    def _recovered(self, rows: np.ndarray, values: Any) -> list[np.ndarray]:
        """The wanted duals, if the canonical dual has these values in these rows and is else 0."""
        if not self.wanted:
            return []
        program, vector = self.program, np.zeros(self.program.constr_size)
        vector[rows] = values
        duals = get_dual_values(vector, extract_dual_value, program.constraints)
        primal = {program.x.id: np.zeros(program.x.size)}
        solution = Solution(settings.OPTIMAL, 0.0, primal, duals, {})
        for reduction, inverse in reversed(self.steps):
            solution = reduction.invert(solution, inverse)
        found = dict.fromkeys(dual.id for dual in self.wanted)
        for constraint in self.problem.constraints:
            ids = [dual.id for dual in constraint.dual_variables]
            if constraint.id in solution.dual_vars and not found.keys().isdisjoint(ids):
                twin = constraint.copy()  # the user's own keeps its values
                twin.save_dual_value(solution.dual_vars[constraint.id])
                found.update(zip(ids, (dual.value for dual in twin.dual_variables), strict=True))
        for dual in self.wanted:
            if found[dual.id] is None:
                raise ValueError(f"{dual.name()} is in variables, but CVXPY gives it no value.")
        return [np.asarray(found[dual.id], float) for dual in self.wanted]
