"""A solve from end to end: find the point, then give it derivatives if anyone asks for them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import PyTree, is_transformed, select
from jaxpd._core.compiler import SmallProgram, should_compile_ahead, small_programs_pay
from jaxpd._core.sharding import automatic_axes
from jaxpd._problem import Problem, pack, unpack_point
from jaxpd._solve.batches import lay_groundwork
from jaxpd._solve.derivatives import differentiable
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.forward import (
    Answer,
    Details,
    Findings,
    Report,
    confirmed,
    counted_blocks,
    forward,
    is_in_doubt,
    report,
    search,
)
from jaxpd._solve.minimum_norm import projection_problem
from jaxpd._solve.plan import Context, Plan, choose
from jaxpd._solve.request import Options, Start
from jaxpd._solve.smoothing import central_point, with_barriers
from jaxpd._termination.status import Status


def solve_plainly(
    problem: Problem, plan: Plan, options: Options, start: Start, moving: tuple[int, ...] = ()
) -> tuple[Answer, Details]:
    """Without the derivative rule, whose call takes longer than a small solve.

    `moving` numbers the problem's leaves for which a tangent will be asked next.
    """
    in_doubt: Array | bool | None
    if is_transformed():
        result, in_doubt = _traced(problem, plan, options, start), True
    elif plan.is_small and small_programs_pay():
        result, in_doubt = _in_three_programs(problem, plan, options, start, moving)
    else:
        result, in_doubt = _in_one_program(problem, plan, options, start)
    answer, details, unconfirmed = result
    # Few solves leave a doubt, so outside a transformation its program is compiled only for those.
    if unconfirmed is None or not in_doubt:
        return answer, details
    errors, status = confirmed(problem, details, unconfirmed, options.tol)
    return answer, details._replace(errors=errors, status=status)


_traced = jax.jit(automatic_axes(forward))


@jax.jit
@automatic_axes
def _in_one_program(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Report, Array | None]:
    result = forward(problem, plan, options, start)
    return result, is_in_doubt(problem, options, result)


def _in_three_programs(
    problem: Problem, plan: Plan, options: Options, start: Start, moving: tuple[int, ...]
) -> tuple[Report, Array | None]:
    """Each compiles while the next is traced, which shortens the wait for a first answer."""
    task, known = (problem, plan, options), plan.shortcuts.known
    if should_compile_ahead(problem, (task, start)):
        with (
            _groundwork.compiling(problem, options, known) as ground,
            _search.compiling(*task, start, ground) as findings,
            _report.compiling(*task, findings) as (result, _),
        ):
            if moving:
                leaves = jax.tree.leaves(problem)
                moves = {i: leaves[i] for i in moving}
                _tangent.trace(problem, moves, plan, options, result.details)
    return _report(*task, _search(*task, start, _groundwork(problem, options, known)))


_groundwork = SmallProgram(automatic_axes(lay_groundwork), runs_once=True)
_search = SmallProgram(automatic_axes(search))


@partial(SmallProgram, runs_once=True)
@automatic_axes
def _report(
    problem: Problem, plan: Plan, options: Options, findings: Findings
) -> tuple[Report, Array | None]:
    result = report(problem, plan, options, findings)
    return result, is_in_doubt(problem, options, result)


def solve_planned(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Answer, Details]:
    """With derivatives. The problem must hide no traced value; see `hoist_closures`."""
    return _with_rule(problem, plan, options, start, ())


_with_rule = jax.custom_jvp(solve_plainly, nondiff_argnums=(4,))


@partial(_with_rule.defjvp, symbolic_zeros=True)
def _(_moving: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    problem, plan, options, start = primals
    leaves = jax.tree.leaves(tangents[0])
    moves = {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}
    answer, details = _with_rule(problem, plan, options, start, tuple(moves))
    change = _tangent(problem, moves, plan, options, details) if moves else _still(answer)
    return (answer, details), (change, _still(details))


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
