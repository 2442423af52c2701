"""Diagonal equilibration, by a few of Sinkhorn and Knopp's passes (1967) on the squared entries."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, like
from jaxpd._core.reductions import totals
from jaxpd._packed import Metric, Packed
from jaxpd._scaling.spread import Spread, geometric_mean
from jaxpd.functions import Structured

PASSES, PASSES_FOR_A_LOSS = 5, 2
"""A loss already says how much each row matters, so its rows are evened out less."""


def losses(problem: Packed) -> list[Structured]:
    """The functions whose block can absorb any violation of the constraint at a finite cost."""
    blocks = zip(problem.functions, problem.operators, strict=True)
    return [
        f for f, A in blocks if f.traits.finite and (d := A.diagonal()) is not None and not d.ndim
    ]


def entrywise_loss(problem: Packed) -> int | None:
    """The first block whose function is a loss that acts entry by entry."""
    found = (i for i, f in enumerate(problem.functions) if any(f is g for g in losses(problem)))
    return next((i for i in found if problem.functions[i].entrywise and problem.b.size), None)


def is_always_feasible(problem: Packed) -> bool:
    return bool(losses(problem))


def is_uniform(problem: Packed) -> bool:
    """Whether the operators treat all entries alike, so that one weight each will do."""
    return all(A.traits.uniform for A in problem.operators)


def equilibrate(problem: Packed) -> Metric:
    """Weights under which the operators' columns have unit norm and their rows equal norms."""
    one = jnp.ones((), problem.b.dtype)
    if is_uniform(problem):
        squares = [like(A.norm_bound, one) ** 2 for A in problem.operators]
        return Metric(tuple(jnp.where(square > 0, square, 1) for square in squares), one)

    blocks = list(zip(problem.functions, problem.operators, strict=True))
    # A diagonal block follows its rows, so it has no say in them, except where they share a step.
    diagonal = [(f, A) for f, A in blocks if A.diagonal() is not None]
    coupled = [(f, A) for f, A in blocks if A.diagonal() is None]

    # A loss's units count as one more column, so that a row of tiny features is not blown up.
    passes, target = PASSES, jnp.zeros_like(problem.b)
    if is_always_feasible(problem):
        targets = [A.apply(_units(f, problem.b)) for f, A in diagonal if f.traits.finite]
        passes, target = PASSES_FOR_A_LOSS, sum(targets, -problem.b) ** 2

    def even_out(_pass: Array, rows: Array) -> Array:
        mass = jnp.zeros_like(rows)
        for f, A in coupled:
            columns = A.squared_adjoint(rows)
            mass += rows * A.squared_apply(
                divide(1, columns if f.entrywise else shared(f, columns))
            )
        of_columns, of_target = totals([mass, rows * target])
        mass += divide(rows * target, of_target)
        mean = (of_columns + jnp.sign(of_target)) / max(mass.size, 1)
        rows *= divide(mean, mass, 1)
        for f, _ in diagonal:
            rows = f.shared_steps(rows)
        return rows

    rows = jnp.ones_like(problem.b)
    if coupled:
        rows = jax.lax.fori_loop(0, passes, even_out, rows)
    return with_rows(problem, rows)


def with_rows(problem: Packed, rows: Array) -> Metric:
    """The metric in which the columns have unit norm under these weights on the rows."""

    def columns(f: Structured, squares: Array, factor: Array | None) -> Array:
        if factor is None or factor.ndim:
            return shared(f, squares)
        return f.shared_steps(jnp.where(squares > 0, squares, 1))

    blocks = zip(problem.functions, problem.operators, strict=True)
    return Metric(tuple(columns(f, A.squared_adjoint(rows), A.diagonal()) for f, A in blocks), rows)


def _units(loss: Structured, y: Array) -> Array:
    """Its target. One curvature for all rows says that they are alike, whatever the target is."""
    hessian = loss.constant_hessian(y)
    curvature = None if hessian is None else hessian.diagonal()
    return loss.typical_point(y) if curvature is None or curvature.ndim else jnp.ones_like(y)


def shared(f: Structured, values: Array) -> Array:
    """The values, made equal where f needs one step. A zero counts as a typical value."""
    typical = geometric_mean(Spread.of([(values, 1.0)]))
    return f.shared_steps(jnp.where(values > 0, values, typical))
