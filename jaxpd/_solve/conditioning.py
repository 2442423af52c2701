"""Solving in variables in which the columns that f leaves free are well conditioned."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, cast, common_dtype, divide, is_concrete, matmul, with_value
from jaxpd._core.layout import Layout
from jaxpd._core.loops import when
from jaxpd._core.node import build, holds_code
from jaxpd._core.platform import on_cpu
from jaxpd._core.sharding import mesh_of
from jaxpd._packed import pack
from jaxpd._problem import Problem, is_composite
from jaxpd._scaling.sparse_whitening import whiten_full_columns
from jaxpd._scaling.whitening import (
    Change,
    Conditioned,
    is_ill_conditioned,
    known_least_share,
    least_share,
    whiten,
)
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.free_entries import known_free, traced_free, with_traced_as
from jaxpd._solve.request import Options, Start
from jaxpd._solve.result import Answer, Details, Root
from jaxpd._termination.gap import CLAIM
from jaxpd._termination.residuals import largest_of, rounding_share
from jaxpd.functions import Function, Structured, structured
from jaxpd.operators import Dense, Operator

MAX_WORK = 2e10
"""The most multiplications for making the free columns orthogonal."""


class Conditioning(NamedTuple):
    """A problem in the variable z, with x = Tz. `change` is `None` if T is the identity."""

    problem: Problem
    layout: Layout
    change: Change | None
    original: Operator

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Conditioning | None":
        """`None` unless there are entries on which f does not depend."""
        if not _may_change_variable(problem, options):
            return None
        M, dtype = problem.A, common_dtype(problem)
        if M.traits.dense:
            return cls.with_free(problem, find_free(problem))
        if not len(free := known_free(problem.f, M.source, dtype)):
            return None
        in_new_variables = partial(_in_new_variables, find_weights=partial(_row_weights, problem))
        changed = whiten_full_columns(M, free, in_new_variables, dtype)
        return None if changed is None else cls.given(problem, *changed)

    @classmethod
    def with_free(cls, problem: Problem, free: Numeric) -> "Conditioning | None":
        """For a problem that `may_condition`, whose f does not depend on these entries."""
        M = problem.A
        free = np.asarray(free)[np.asarray(free) < M.source.size] if is_concrete(free) else free
        work = len(free) * M.source.size * M.target.size
        if not 0 < len(free) <= M.target.size or work > MAX_WORK:
            return None
        with jax.ensure_compile_time_eval():
            dense = M.to_dense(common_dtype(problem))
            matrix, change = _in_new_variables(dense, free, partial(_row_weights, problem))
        if not _has_finite_loss(problem):  # which rows count is not known, so neither is κ
            return cls.given(problem, build(Dense, M=matrix.M), change)
        return cls.given(problem, matrix, change)

    @classmethod
    def of_all(cls, problem: Problem) -> "Conditioning":
        """With all columns orthogonal, for no penalty and rows that count alike."""
        matrix = problem.A.to_dense(common_dtype(problem))
        free, one = np.arange(matrix.shape[1], dtype=np.int32), np.ones((), matrix.dtype)
        whitened, change = whiten(jax.lax.stop_gradient(matrix), free, one)
        whitened = _as_product(whitened, matrix, change)
        return cls.given(problem, _conditioned(whitened, free, one), change)

    @classmethod
    def given(cls, problem: Problem, matrix: Operator, change: Change | None) -> "Conditioning":
        """With the matrix and the change that were found for another problem of its family."""
        layout = problem.A.source
        changed = problem._replace(f=structured(problem.f, layout), A=matrix)
        return cls(changed, layout, change, problem.A)

    def start(self, start: Start) -> Start:
        if self.change is None:
            return start
        x, *y = start.point.positions
        z = _inverted(self.change, jax.lax.stop_gradient(x))
        return start._replace(point=start.point._replace(positions=(z, *y)))

    def restore(self, answer: Answer, details: Details, options: Options) -> tuple[Answer, Details]:
        """The result in the user's variables."""
        if self.change is not None:
            answer, details = _restored(
                self.problem, self.original, self.change, answer, details, options
            )

        def unpacked(variables: tuple) -> tuple:
            return self.layout.unpack(variables[0]), *variables[1:]

        details = details._replace(
            certificate=unpacked(details.certificate), scaling=unpacked(details.scaling)
        )
        return answer._replace(point=unpacked(answer.point)), details


def may_condition(problem: Problem, options: Options) -> bool:
    return problem.A.traits.dense and _may_change_variable(problem, options)


def is_regression(problem: Problem) -> bool:
    """Whether it is a finite loss of a matrix times a vector."""
    return _is_product(problem) and _has_finite_loss(problem)


def _has_finite_loss(problem: Problem) -> bool:
    return problem.g is not None and structured(problem.g, problem.A.target).traits.finite


def _may_change_variable(problem: Problem, options: Options) -> bool:
    return not options.fixes_variables and _is_product(problem)


def _is_product(problem: Problem) -> bool:
    M = problem.A
    if not (is_composite(problem) and mesh_of(problem).empty):
        return False
    return len(M.source.packed_shape) == 1 and M.target.is_array and len(M.target.shape) == 1


def find_free(problem: Problem) -> Numeric:
    """The indices of the free entries. Only in a regression may a traced weight free one."""
    arguments = problem.f, problem.A.source, common_dtype(problem)
    if is_concrete(problem.f) or not _has_finite_loss(problem):
        return known_free(*arguments)
    free = traced_free(*arguments)
    return free if is_concrete(free) else free[: problem.A.target.size]


def _row_weights(problem: Problem) -> Any:
    """How much the loss makes of each row, if that is known."""
    assert problem.g is not None
    dtype = np.dtype(common_dtype(problem))
    if problem.g.jacobian != "diagonal" or holds_code(problem.g):
        return None
    with jax.core.eval_context():
        arguments = with_traced_as(problem.g, np.nan, np.nan, dtype), problem.A.target, dtype
        if (shape := _steepness.eval_shape(*arguments)) is None:
            return None
        weights = np.asarray(_steepness(*arguments)) if shape.ndim else np.ones((), dtype)
    return weights / weights.max() if 0 < weights.max() < np.inf else None


@partial(jax.jit, static_argnums=(1, 2))
def _steepness(g: Function, layout: Layout, dtype: Any) -> Array | None:
    pieces = structured(cast(g, dtype), layout).pieces(layout.zeros(dtype))
    return None if pieces is None else pieces.steepness


def _in_new_variables(
    matrix: Array, free: Numeric, find_weights: Callable[[], Any]
) -> tuple[Conditioned, Change | None]:
    """Known data are changed only if they need it. Traced ones decide when the program runs."""
    held = jax.lax.stop_gradient(matrix) if not is_concrete(matrix) else matrix
    on_host = is_concrete((held, free)) and on_cpu()
    share = known_least_share(np.asarray(held), free) if on_host else least_share(held, free)
    if is_concrete(share) and not is_ill_conditioned(np.asarray(share)):
        return _conditioned(matrix, free, share), None
    weights = find_weights()
    if is_concrete(share):
        (whitened, change), share = whiten(held, free, weights), np.ones(())
    else:
        same = Change(jnp.asarray(free), jnp.zeros((len(free), matrix.shape[1]), matrix.dtype))
        whitened, change = jax.lax.cond(
            is_ill_conditioned(share), lambda: whiten(held, free, weights), lambda: (held, same)
        )
        share = jnp.where(is_ill_conditioned(share), 1, share)
    return _conditioned(_as_product(whitened, matrix, change), free, share), change


def _conditioned(matrix: Array, free: Numeric, share: Any) -> Conditioned:
    xp: Any = np if is_concrete((free, share)) else jnp
    is_free = xp.isin(xp.arange(matrix.shape[1], dtype=np.int32), free)
    count = xp.sum(is_free, dtype=matrix.dtype)
    bound = xp.where(is_free, count / xp.asarray(share, matrix.dtype), np.inf)
    return build(Conditioned, M=matrix, squared_condition=bound.astype(matrix.dtype))


@jax.custom_jvp
def _as_product(whitened: Array, matrix: Array, change: Change) -> Array:
    """W, with the derivatives of MT for a fixed T."""
    return whitened


@_as_product.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    change, move = primals[2], tangents[1]
    return _as_product(*primals), move + matmul(move[:, change.free], change.rows)


@jax.jit
def _inverted(change: Change, x: Array) -> Array:
    return when(jnp.any(change.rows != 0) & jnp.any(x != 0), change.inverted, x)


@jax.jit
def _restored(
    problem: Problem,
    original: Operator,
    change: Change,
    answer: Answer,
    details: Details,
    options: Options,
) -> tuple[Answer, Details]:
    """Rounding x moves the fit. If the objective then misses its tolerance, the solve stalls."""
    z, y, multiplier = answer.point
    packed, held = jax.lax.stop_gradient((pack(problem), z))
    M, loss, tol = packed.operators[0], packed.functions[1], jnp.asarray(options.tol, z.dtype)
    squares, changed = M.squared_adjoint(jnp.ones_like(packed.b)), jnp.any(change.rows != 0)
    x, exact = when(changed, lambda _: change.rounded(held, squares, tol), (held, held))
    if loss.traits.finite:
        cost = jnp.sum(loss.value_terms(M.apply(exact)) - loss.value_terms(M.apply(held)))
        error = cost / details.roots[0].best.gap_scale
    else:
        terms = jnp.sqrt(jax.lax.stop_gradient(cast(original, x.dtype)).squared_apply(x**2))
        floors = rounding_share(tol) * terms
        error = _constraint_error(loss, details.roots[0], M.apply(exact - held), floors)
    direction, y_direction, ray = details.certificate
    details = details.with_error_estimate(error / CLAIM, tol)._replace(
        certificate=(change.applied(direction), y_direction, ray)
    )
    answer = answer._replace(point=(with_value(change.applied(z), x), y, multiplier))
    return with_failed_derivative(options.failed_derivative, answer, details.converged), details


def _constraint_error(g: Structured, root: Root, move: Array, floors: Array) -> Array:
    """What a move of Mx is worth to the objective, or its worst relative violation if more."""
    ((_, y), multiplier), scales = root.best.point, jnp.sqrt(root.scaling.metric.rows)
    outside = y + move - g.prox_in_metric(y + move, jnp.zeros((), y.dtype))
    # Only a bound of zero, which has no scale of its own, is judged by its row's terms.
    sizes = largest_of(jnp.where(y == 0, floors, y), jnp.sqrt(jnp.mean((scales * y) ** 2)) / scales)
    violation = jnp.max(divide(jnp.abs(outside), sizes))
    return jnp.maximum(jnp.sum(jnp.abs(multiplier * move)) / root.best.gap_scale, violation)
