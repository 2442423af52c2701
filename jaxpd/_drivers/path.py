"""Solving a sequence of problems, each from the solution of the one before."""

from typing import Any

import jax

from jaxpd._core.arrays import PyTree, common_dtype
from jaxpd._core.blas import launch
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.family import Family, read_family, solve_member
from jaxpd._drivers.options import read_options, read_start
from jaxpd._drivers.solution import Solution
from jaxpd._methods.methods import Method
from jaxpd._problem import shortest_side
from jaxpd._solve.request import Options, Start


def path(
    make_problem: Family,
    values: PyTree,
    method: Method | None = None,
    *,
    start: Solution | None = None,
    **options: Any,
) -> Solution:
    """Solve `make_problem(value)` for each value in order, with warm starts.

    Each solve takes over the point, β and the balance of scales from the one before.

    Args:
        make_problem: From one value to a problem. It is traced, as under `jax.jit`.
        values: An array, or a pytree of arrays, whose first axis runs over the problems.
        method: As for `solve`.
        start: Where the first solve starts.
        **options: The other options of `solve`.

    Returns:
        The solutions, stacked along a first axis.
    """
    family, values, shapes = read_family(make_problem, values)
    checked = read_options(common_dtype(shapes), method, **options)
    begin = read_start(shapes, start)
    solutions = launch(lambda: _path(family, values, checked, begin), shortest_side(shapes))
    warn_of_failure(solutions, None, checked.tol)
    return solutions


@jax.jit
def _path(family: Family, values: PyTree, options: Options, start: Start) -> Solution:
    def solve_next(start: Start, value: PyTree) -> tuple[Start, Solution]:
        problem = family(value)
        solution = solve_member(problem, options, start)
        return read_start(problem, jax.lax.stop_gradient(solution)), solution

    return jax.lax.scan(solve_next, start, values)[1]
