"""A second attempt at a regression that stalled, with its penalty as further rows of the loss.

f(x) + g(Mx) is h(K(x − x₀)) for K = S[M; I]. The diagonal S makes all rows count alike, and x₀ puts
the fit's mean on a constant column. Nothing then penalises x, so all columns of K can be made
orthogonal, however nearly dependent those of M are. If that would take too long, only x₀ is used.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, matmul
from jaxpd._core.compensated import Compensated
from jaxpd._packed import pack
from jaxpd._problem import Problem, composite
from jaxpd._scaling.magnitudes import null_loss, subgradient_of
from jaxpd._solve.conditioning import Conditioning, is_regression
from jaxpd._solve.request import DEFAULT, Options
from jaxpd._solve.result import Answer, Details
from jaxpd._termination.gap import CLAIM, unresolved
from jaxpd._termination.status import Status
from jaxpd.functions import Concatenated, Pieces, Structured, Tabulated, Zero

MAX_WORK, MAX_ENTRIES = 5e8, 1e7
"""The most multiplications for making K's columns orthogonal, and the most entries of K."""
ROUNDINGS = 4
"""How many of them may be in an entry of Mx."""

Result = tuple[Answer, Details]


class _Form(NamedTuple):
    """f(x₀ + ·) unless it is among the rows; h, K, the diagonal of S, and x₀."""

    penalty: Structured | None
    loss: Structured
    matrix: Array
    scales: Array
    origin: Array


class Stacked(NamedTuple):
    """`problem` is what to solve in place of `original`. `options` has the steps that are left."""

    original: Problem
    form: _Form
    problem: Problem
    options: Options

    @classmethod
    def after(
        cls, problem: Problem, options: Options, answer: Answer, details: Details
    ) -> "Stacked | None":
        """`None` unless this result, which must not be traced, calls for a second attempt."""
        m, n = problem.A.target.size, problem.A.source.size
        if not 0 < m * n <= MAX_ENTRIES:
            return None
        if int(details.status) not in (Status.STALLED, Status.MAX_STEPS):
            return None
        if options.max_steps != DEFAULT:
            options = replace(options, max_steps=options.max_steps - int(details.steps))
            if options.max_steps <= 0:
                return None
        if not is_regression(problem, options):
            return None
        as_rows = (m + n) * n <= min(MAX_ENTRIES, MAX_WORK / n)
        form = _stacked(problem, answer.point[1], as_rows)
        if form is None or not (as_rows or form.origin.any()):
            return None
        again = composite(form.penalty or Zero(), form.loss, form.matrix)
        return cls(problem, form, again, options)

    @property
    def conditioning(self) -> Conditioning | None:
        if self.form.penalty is None:
            return Conditioning.of_all(self.problem)
        return Conditioning.of(self.problem, self.options)

    def better(self, first: Result, second: Result) -> Result:
        """The second result in the user's variables if it converged, or else the first."""
        answer, details = first
        details = details._replace(steps=details.steps + second[1].steps)
        if int(second[1].status) != Status.CONVERGED:
            return answer, details
        found, own = _unstacked(self.original, self.form, *second, self.options.tol)
        if int(own.status) != Status.CONVERGED:
            return answer, details
        return found, details._replace(errors=own.errors, status=own.status)


@partial(jax.jit, static_argnums=2)
def _stacked(problem: Problem, fit: Array, as_rows: bool) -> _Form | None:
    """`None` unless f is finite and has pieces, and both functions are bounded below."""
    packed = pack(problem)
    (f, g), zeros, M = packed.functions, packed.zeros()[0], packed.operators[0].to_dense(fit.dtype)
    penalty, loss, traits = f.pieces(zeros), g.pieces(fit), f.traits
    if penalty is None or not (traits.finite and traits.bounded_below and g.traits.bounded_below):
        return None
    origin, of_rows, miss = zeros, jnp.ones_like(fit), _typical_miss(g, fit)
    if loss is not None:
        is_constant = jnp.all(M[:1] == M, axis=0) & (M[0] != 0)
        j, of_rows = jnp.argmax(is_constant), of_rows * (_scale(loss, *miss) if as_rows else 1)
        origin = zeros.at[j].set(jnp.where(is_constant[j], divide(jnp.mean(fit), M[0, j]), 0))
        kink = Compensated.of(jnp.zeros_like(fit) + loss.kink).plus_product(-M[0, j], origin[j])
        g = Tabulated(loss._replace(kink=kink.value).stretched(of_rows))
    moved, of_x = penalty._replace(kink=penalty.kink - origin), zeros + _scale(penalty, *miss)
    if not as_rows:
        return _Form(Tabulated(moved), g, M, of_rows, origin)
    f = Tabulated(moved.stretched(of_x))
    both, scales = Concatenated([g, f], (fit.shape, zeros.shape)), jnp.concatenate([of_rows, of_x])
    matrix = scales[:, None] * jnp.concatenate([M, jnp.eye(len(zeros), dtype=M.dtype)])
    table = both.pieces(scales)
    return _Form(None, both if table is None else Tabulated(table), matrix, scales, origin)


def _typical_miss(loss: Structured, fit: Array) -> tuple[Array, Array]:
    """The fit's spread, and what a row's missing by that costs on average."""
    miss = jnp.maximum(jnp.std(fit), eps(fit) ** 0.5 * jnp.max(jnp.abs(fit)))
    miss = jnp.where(miss > 0, miss, 1)
    sides = loss.value_on_domain(fit + miss) + loss.value_on_domain(fit - miss)
    return miss, (sides / 2 - loss.value_on_domain(fit)) / fit.size


def _scale(pieces: Pieces, miss: Array, cost: Array) -> Array:
    """For each row, the power of two under which that miss costs about as much. Zero if none."""
    p = pieces.filled()
    slope = jnp.maximum(jnp.abs(p.left), jnp.abs(p.right))
    scale = miss * (divide(slope, cost) + jnp.sqrt(divide(p.curvature, 2 * cost)))
    exact = jnp.ldexp(jnp.ones_like(scale), jnp.frexp(scale)[1])
    return jnp.where(slope + p.curvature > 0, exact, 0)


@jax.jit
def _unstacked(
    problem: Problem, form: _Form, answer: Answer, details: Details, tol: Array
) -> Result:
    """The answer in the user's variables. The status tells if they cannot hold it."""
    packed, (move, y, multiplier) = pack(problem), answer.point
    (f, g), m, tol = packed.functions, packed.b.size, jnp.asarray(tol, y.dtype)

    def excess(x: Array) -> Array:
        error = Compensated.of(x).plus(-form.origin).plus(-move).value
        cost = form.loss.value_terms(y + matmul(form.matrix, error)) - form.loss.value_terms(y)
        if form.penalty is not None:
            cost = jnp.r_[
                cost, form.penalty.value_terms(move + error) - form.penalty.value_terms(move)
            ]
        return jnp.sum(cost) / details.roots[0].best.gap_scale / CLAIM

    # An entry whose row is at its kink goes there exactly, unless the objective would show it.
    x, pieces = jax.lax.optimization_barrier(form.origin + move), f.pieces(move)
    assert pieces is not None
    p = pieces.filled()
    copy, scales = (y[m:], form.scales[m:]) if form.penalty is None else (move, 1)
    at_kink = (p.left < p.right) & (copy == scales * (p.kink - form.origin))
    x = jnp.where(at_kink & (excess(jnp.where(at_kink, p.kink, x)) <= tol), p.kink, x)

    # The further rows hide an offset in the target, so the user's own rows are tested for it.
    fit = packed.operators[0].apply(x)
    change = ROUNDINGS * eps(fit) * jnp.abs(fit)
    rounding = jnp.sum(change * jnp.abs(subgradient_of(g, fit + change)))
    hidden = unresolved(packed.objective((x, fit)), rounding, null_loss(packed))
    point = problem.A.source.unpack(x), fit, (form.scales * multiplier)[:m]
    return Answer(point, answer.objective), details.with_error_estimate(
        jnp.maximum(excess(x), hidden), tol
    )
