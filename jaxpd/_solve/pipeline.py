"""A solve from end to end: find the point, then give it derivatives if anyone asks for them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import Numeric, PyTree, common_dtype, is_concrete, select, when
from jaxpd._core.compiler import QUICK_COMPILATION, can_compile_quickly
from jaxpd._core.reductions import unhoisted
from jaxpd._core.sharding import automatic_axes
from jaxpd._problem import Point, Problem, is_composite, pack, unpack_point
from jaxpd._solve.batches import find_solution
from jaxpd._solve.derivatives import Root, differentiable
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.loop import Found
from jaxpd._solve.minimum_norm import project, projection_problem, stage_tolerance
from jaxpd._solve.plan import Context, Plan, choose
from jaxpd._solve.request import Options, Start
from jaxpd._solve.smoothing import central_point, with_barriers
from jaxpd._termination.correction import Doubt, coupled_blocks, find_doubt, measured_error
from jaxpd._termination.optimality import reported_gap
from jaxpd._termination.status import Status


class Answer(NamedTuple):
    """The part of a result that has derivatives, in the user's variables."""

    point: tuple[PyTree, PyTree, PyTree]
    objective: Array


class Details(NamedTuple):
    """The rest. Derivatives start from `root`, and for the least norm from `projection` too."""

    errors: tuple[Array, Array, Array]
    certificate: tuple[PyTree, PyTree, PyTree]
    steps: Array
    status: Array
    scaling: tuple[PyTree, PyTree, PyTree]
    step_sizes: tuple[Array, Array]
    history: tuple[Array, ...] | None
    root: Root
    projection: tuple[Found, Root] | None
    kept: PyTree

    def refuted_by(self, error: Array, tol: Array) -> "Details":
        """A `CONVERGED` result becomes `STALLED` if it hides an error above `tol`: its new gap."""
        refuted = (self.status == Status.CONVERGED.value) & ~(error <= tol)
        return self._replace(
            errors=(*self.errors[:2], jnp.where(refuted, error, self.errors[2])),
            status=jnp.where(refuted, Status.STALLED.value, self.status),
        )


def solve_plainly(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Answer, Details]:
    """Without the derivative rule, whose call takes longer than a small solve."""
    program = _small_program if plan.is_small and can_compile_quickly() else _program
    answer, details, doubt = program(problem, plan, options, start)
    # Few solves leave a doubt, so outside a transformation its program is compiled only for those.
    tol = options.tol
    if doubt is None or (is_concrete((doubt, tol)) and not np.asarray(doubt.worst) > float(tol)):
        return answer, details
    errors, status = _confirmed(problem, details, doubt, tol)
    return answer, details._replace(errors=errors, status=status)


@automatic_axes
def _forward(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Answer, Details, Doubt | None]:
    # Under a user's jit these may be constants, and XLA would take long to compute with them.
    problem, plan, start = jax.lax.optimization_barrier((problem, plan, start))
    tol = jnp.asarray(options.tol, common_dtype(problem))
    if options.smoothing is not None:  # so that a missing barrier is an error at once
        with_barriers(pack(problem), options.smoothing)
    first = find_solution(
        problem, plan, options, start, stage_tolerance(tol) if options.minimum_norm else tol
    )
    outcome, projection = first.outcome, None
    if options.minimum_norm:
        second, outcome = project(pack(problem), _counted(problem), options, first, tol)
        projection = first, Root.of(second)
    best, metric = outcome.best, first.scaling.metric
    weights = Point(metric.blocks, metric.rows)
    scaling = jax.tree.map(lambda w, z: jnp.broadcast_to(jnp.sqrt(w), z.shape), weights, best.point)
    details = Details(
        (best.primal_residual, best.dual_residual, reported_gap(best, tol)),
        unpack_point(problem, outcome.certificate),
        outcome.steps,
        outcome.status,
        unpack_point(problem, scaling),
        outcome.step_sizes,
        None if outcome.history is None else tuple(outcome.history),
        Root.of(first),
        projection,
        first.outcome.kept,
    )
    # Other steps have measured their hidden error as they went.
    is_bounded = options.method is None and plan.engine.limits.cheap_digits
    packed, doubt = pack(problem), None
    if is_bounded and coupled_blocks(packed):
        doubt = find_doubt(packed, metric, first.outcome.best, tol)
        doubt = doubt.only_if(outcome.status == Status.CONVERGED.value)
    return Answer(unpack_point(problem, best.point), best.objective), details, doubt


_program, _small_program = jax.jit(_forward), jax.jit(_forward, compiler_options=QUICK_COMPILATION)


@jax.jit
@automatic_axes
def _confirmed(
    problem: Problem, details: Details, doubt: Doubt, tol: Numeric
) -> tuple[tuple[Array, Array, Array], Array]:
    """The errors and the status, given columns that may be worse than a factorisation resolves."""
    tol = jnp.asarray(tol, doubt.size.dtype)

    def measured(zero: Array) -> Array:
        return measured_error(pack(problem), details.root.metric, unhoisted(doubt, zero), tol)

    details = details.refuted_by(when(doubt.worst > tol, measured, jnp.zeros_like(tol)), tol)
    return details.errors, details.status


def _counted(problem: Problem) -> int:
    """How many blocks count in the norm of a solution."""
    return 1 if is_composite(problem) else 2


def _with_tangents(primals: tuple, tangents: tuple) -> tuple:
    problem, plan, options, _ = primals
    answer, details = solve_planned(*primals)
    leaves = jax.tree.leaves(tangents[0])
    moves = {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}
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
    succeeded = details.status == Status.CONVERGED.value
    if options.smoothing is not None:
        exact = details.root.point
        root, succeeded = central_point(pack(problem), plan, options, exact, details.status)
        details = details._replace(root=root, projection=None)

    def answer(moving: dict[int, Array]) -> Answer:
        moved = jax.tree.unflatten(
            structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        )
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
            packed, _counted(problem), scaling, outcome.best, point, tol
        )
        least = differentiable(
            projection, choose(projection, Context(True, options.linear_solver)), root
        )
        point = point._replace(positions=select(succeeded, least.positions, point.positions))
    return Answer(unpack_point(problem, point), packed.objective(point.positions))
