"""Solving a sequence of problems, each from the solution of the one before."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, divide, select
from jaxpd._core.platform import assuming, platform
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.family import Family, read_family
from jaxpd._drivers.members import Members
from jaxpd._drivers.options import read_options
from jaxpd._drivers.solution import Solution
from jaxpd._drivers.start import read_family_start
from jaxpd._methods.methods import Method
from jaxpd._solve.request import Start
from jaxpd._termination.status import Status
from jaxpd.functions import check_has_values

STRAIGHT, LONGEST = 0.99, 3.0
"""A prediction needs this squared cosine between two moves, and the second at most this long."""


def path(
    make_problem: Family,
    values: PyTree,
    method: Method | None = None,
    *,
    start: PyTree = None,
    **options: Any,
) -> Solution:
    """Solve `make_problem(value)` for each value in order, with warm starts.

    Each solve starts from a point predicted from the two before it, with their step sizes,
    working set and Newton matrix. The scaling, the Gram matrix and the analysis of a sparse factor
    are found once, unless the values change them.

    Args:
        make_problem: From one value to a problem. It is traced, as under `jax.jit`.
        values: An array, or a pytree of arrays, whose first axis runs over the problems.
        method: As for `solve`.
        start: Where the first solve starts.
        **options: The other options of `solve`.

    Returns:
        The solutions, stacked along a first axis.

    Examples:
        >>> def lasso(penalty):
        ...     return jaxpd.composite(fn.L1(penalty), fn.SquaredError([3.0, 0.5]), np.eye(2))
        >>> print(np.round(jaxpd.path(lasso, [4.0, 2.0, 1.0]).x[:, 0], 2))
        [0. 1. 2.]
    """
    family, values, shapes, splitting = read_family(make_problem, values)
    check_has_values(shapes)
    with assuming(platform((family, values))):
        checked = read_options(shapes, method, **options)
        begin = read_family_start(family, values, shapes, splitting.extend(start))
        solutions = _path(Members.of(family, values, checked), values, begin)
    warn_of_failure(solutions, None, checked)
    return splitting.restrict(solutions)


@jax.jit
def _path(members: Members, values: PyTree, start: Start) -> Solution:
    members, start = members.with_set_up(values), members.converted(start, values)

    nothing = members.first_workspace(values)

    def solve_next(carry: tuple, member: tuple[PyTree, Array]) -> tuple[tuple, Solution]:
        (earlier, last, workspace), (value, stride) = carry, member
        begin = _predicted(earlier, last, stride)
        solution, following, workspace = members._replace(workspace=workspace).solve(value, begin)
        return (last, following, select(solution.converged, workspace, nothing)), solution

    strides = _strides(jax.lax.stop_gradient(values), start.point.multiplier.dtype)
    return jax.lax.scan(solve_next, (start, start, nothing), (values, strides))[1]


def _strides(values: PyTree, dtype: Any) -> Array:
    """Each move of the values as a multiple of the move before, or zero if the path turns."""
    rows = [leaf.reshape(len(leaf), -1).astype(dtype) for leaf in jax.tree.leaves(values)]
    moves = jnp.diff(jnp.concatenate(rows, axis=1), axis=0)
    squares, overlaps = jnp.sum(moves**2, axis=1), jnp.sum(moves[1:] * moves[:-1], axis=1)
    strides = divide(overlaps, squares[:-1])
    straight = (overlaps * strides > STRAIGHT * squares[1:]) & (strides > 0) & (strides <= LONGEST)
    return jnp.pad(jnp.where(straight, strides, 0), (2, 0))[: len(rows[0])]


def _predicted(earlier: Start, last: Start, stride: Array) -> Start:
    """The secant through two solutions, which is exact where a path is piecewise linear."""
    sound = (earlier.status == Status.CONVERGED.value) & (last.status == Status.CONVERGED.value)

    def extended(before: Array, now: Array) -> Array:
        ahead = now + stride * (now - before)
        # An entry that reaches zero tends to stay there.
        return jnp.where(sound, jnp.where(ahead * now > 0, ahead, 0), now)

    return last._replace(point=jax.tree.map(extended, earlier.point, last.point))
