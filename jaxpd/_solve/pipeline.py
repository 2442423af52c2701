"""A solve from end to end: find the point, then give it derivatives if anyone asks for them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import (
    PyTree,
    is_transformed,
    select,
)
from jaxpd._core.compiler import compiling, quick_jit, should_compile_ahead
from jaxpd._core.sharding import automatic_axes
from jaxpd._problem import Problem, pack, unpack_point
from jaxpd._solve.batches import lay_groundwork
from jaxpd._solve.derivatives import differentiable
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.forward import (
    Answer,
    Details,
    confirmed,
    counted_blocks,
    forward,
    forward_with_doubt,
)
from jaxpd._solve.minimum_norm import projection_problem
from jaxpd._solve.plan import Context, Plan, choose
from jaxpd._solve.request import Options, Start
from jaxpd._solve.smoothing import central_point, with_barriers
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.status import Status

_traced, _program = jax.jit(forward), jax.jit(forward_with_doubt)
_small_program = quick_jit(forward_with_doubt)
_groundwork = quick_jit(automatic_axes(lay_groundwork), runs_once=True)


def solve_plainly(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Answer, Details]:
    """Without the derivative rule, whose call takes longer than a small solve."""
    if not is_transformed():
        return _solve_directly(problem, plan, options, start)
    answer, details, best = _traced(problem, plan, options, start)
    return answer, details if best is None else _confirm(problem, details, best, options)


def _solve_directly(
    problem: Problem,
    plan: Plan,
    options: Options,
    start: Start,
    meanwhile: Callable[[Details], Any] = lambda _: None,
) -> tuple[Answer, Details]:
    """`meanwhile` may be called with the shapes of the details, while the solve compiles."""
    arguments = problem, plan, options, start
    if plan.is_small and jax.default_backend() == "cpu":
        # Two programs, so that the first compiles while the second is traced.
        data = problem, options, plan.shortcuts.known
        if should_compile_ahead(problem, arguments):
            with (
                compiling(_groundwork, *data) as ground,
                compiling(_small_program, *arguments, ground) as (_, details, *_),
            ):
                meanwhile(details)
        answer, details, best, in_doubt = _small_program(*arguments, _groundwork(*data))
    else:
        answer, details, best, in_doubt = _program(*arguments)
    # Few solves leave a doubt, so its program is compiled only for those.
    return answer, _confirm(problem, details, best, options) if in_doubt else details


def _confirm(problem: Problem, details: Details, best: Assessment, options: Options) -> Details:
    errors, status = confirmed(problem, details, best, options.tol)
    return details._replace(errors=errors, status=status)


def _with_tangents(primals: tuple, tangents: tuple) -> tuple:
    problem, plan, options, start = primals
    leaves = jax.tree.leaves(tangents[0])
    moves = {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}
    if moves and not is_transformed():
        trace_tangent = partial(_tangent.trace, problem, moves, plan, options)
        answer, details = _solve_directly(problem, plan, options, start, trace_tangent)
    else:
        answer, details = solve_planned(*primals)
    change = _tangent(problem, moves, plan, options, details) if moves else _still(answer)
    return (answer, details), (change, _still(details))


solve_planned = jax.custom_jvp(solve_plainly)
"""The problem must hide no traced value; see `hoist_closures`."""
solve_planned.defjvp(_with_tangents, symbolic_zeros=True)


def _still(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)


@jax.jit
@automatic_axes
def _tangent(
    problem: Problem, moves: dict[int, Array], plan: Plan, options: Options, details: Details
) -> Answer:
    """The answer's change when the problem's leaves with these numbers move."""
    leaves, structure = jax.tree.flatten(problem)
    centred = None
    if options.smoothing is not None:
        exact = details.root.point
        root, centred = central_point(pack(problem), plan, options, exact, details.status)
        details = details._replace(root=root, projection=None)

    def answer(moving: dict[int, Array]) -> Answer:
        moved = jax.tree.unflatten(
            structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
        succeeded = details.status == Status.CONVERGED.value if centred is None else centred
        compute = partial(_differentiable, moved, plan, options, details, succeeded)
        return with_failed_derivative(options.failed_derivative, compute, succeeded)

    # Reverse mode then compiles one program, and not one more for what it would store.
    return jax.jvp(
        jax.checkpoint(answer, prevent_cse=False), ({i: leaves[i] for i in moves},), (moves,)
    )[1]


def _differentiable(
    problem: Problem, plan: Plan, options: Options, details: Details, succeeded: Array
) -> Answer:
    packed = pack(problem)
    if options.smoothing is not None:
        packed = with_barriers(packed, options.smoothing)
    point = differentiable(packed, plan, details.root)
    if details.projection is not None:
        (scaling, outcome), root = details.projection
        tol = jnp.asarray(options.tol, packed.b.dtype)
        projection = projection_problem(
            packed, counted_blocks(problem), scaling, outcome.best, point, tol
        )
        least = differentiable(
            projection, choose(projection, Context(True, options.linear_solver)), root
        )
        point = point._replace(positions=select(succeeded, least.positions, point.positions))
    return Answer(unpack_point(problem, point), packed.objective(point.positions))
