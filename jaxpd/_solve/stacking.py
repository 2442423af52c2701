"""The presolve of `linear_solver="qr"`: a regression's penalty becomes further rows of its loss.

f(x) + g(Mx) is h(K(x − x₀)) for K = S[M; I]. The diagonal S makes all rows count alike, and x₀ puts
the target's mean on a constant column. Nothing then penalises x, so all columns of K can be made
orthogonal, however nearly dependent those of M are. Where that takes long, x₀ alone may do.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import cast, common_dtype, divide, dot, eps, matmul, norm, with_value
from jaxpd._core.compensated import Compensated
from jaxpd._core.node import Node, static
from jaxpd._packed import Point, pack
from jaxpd._problem import Problem, composite
from jaxpd._scaling.magnitudes import null_loss, subgradient_of
from jaxpd._solve.conditioning import Conditioning, is_regression
from jaxpd._solve.failures import with_failed_derivative
from jaxpd._solve.plan import MAX_ASKED_ENTRIES
from jaxpd._solve.request import Options, Start
from jaxpd._solve.result import Answer, Details
from jaxpd._solvers.protocol import StepSizes
from jaxpd._termination.faults import find_fault
from jaxpd._termination.gap import CLAIM, unresolved
from jaxpd._termination.status import RUNNING
from jaxpd.functions import Concatenated, Pieces, Structured, Tabulated, Zero

MAX_QUICK_WORK, MAX_QUICK_ENTRIES = 5e8, 1e7
"""The most multiplications to spend unasked on orthogonal columns, and entries on a dense copy."""
COPIES = 5
"""About how many matrices of the size of K that takes."""
ROUNDINGS = 4
"""How many roundings may be in an entry of Mx."""
IDLE = 1 / 16
"""In roundings, the size of a row whose weight is zero. The row gives that weight a derivative."""


class _Form(NamedTuple):
    """f(x₀ + ·) unless it is among the rows; h, K, S, x₀, and the rounding of h's moved kinks."""

    penalty: Structured | None
    loss: Structured
    matrix: Array
    scales: Array
    origin: Array
    lost: Array


class Stacked(NamedTuple):
    """A presolve like `Conditioning`: solve `problem`, and `restore` the result."""

    original: Problem
    form: _Form
    problem: Problem
    conditioning: Conditioning | None

    @classmethod
    def of(cls, problem: Problem) -> "Stacked":
        if obstacle := _why_not(problem):
            raise ValueError(f'linear_solver="qr" cannot be used: {obstacle}.')
        form = _stacked(problem := cast(problem, common_dtype(problem)), as_rows=True)
        conditioning = Conditioning.of_all(composite(Zero(), form.loss, form.matrix))
        return cls(problem, form, conditioning.problem, conditioning)

    @classmethod
    def only_centred(cls, problem: Problem, options: Options) -> "Stacked | None":
        """With K = M, for known data that `may_stack`. `None` if no column is constant."""
        if problem.A.target.size * problem.A.source.size > MAX_QUICK_ENTRIES:
            return None
        form = _stacked(problem := cast(problem, common_dtype(problem)), as_rows=False)
        if not form.origin.any():
            return None
        centred = composite(form.penalty or Zero(), form.loss, form.matrix)
        conditioning = Conditioning.of(centred, options)
        return cls(problem, form, conditioning.problem if conditioning else centred, conditioning)

    def start(self, start: Start) -> Start:
        """A cold one, since the user's variables cannot hold a point to enough digits."""
        x, y = jnp.zeros_like(self.form.origin), jnp.zeros_like(self.form.scales)
        return start._replace(point=Point((x, y), y), step_sizes=StepSizes.unknown(x))

    def restore(self, answer: Answer, details: Details, options: Options) -> tuple[Answer, Details]:
        if self.conditioning:
            answer, details = self.conditioning.restore(answer, details, options)
        return _unstacked(self.original, self.form, answer, details, options)


def may_stack(problem: Problem, options: Options) -> bool:
    """Whether `linear_solver="qr"` could be added to these options."""
    return not (options.fixes_variables or _why_not(problem))


def is_quick(problem: Problem) -> bool:
    m, n = problem.A.target.size, problem.A.source.size
    return (m + n) * n**2 <= MAX_QUICK_WORK


def _why_not(problem: Problem) -> str:
    """Empty if nothing speaks against it."""
    if not is_regression(problem):
        return (
            "it is for composite(f, g, M) on one device, with a finite loss g, vectors x and Mx, "
            "and no sum that has to be split"
        )
    m, n = problem.A.target.size, problem.A.source.size
    if not (m and n) or (m + n) * n > MAX_ASKED_ENTRIES:
        return f"its matrix would have {(m + n) * n:,} entries"
    return _why_not_these_functions.eval_shape(problem).words


class _Obstacle(Node):
    words: str = static()


@jax.jit
def _why_not_these_functions(problem: Problem) -> _Obstacle:
    """It is only ever traced, and `jit` remembers the answer."""
    f, g = (packed := pack(problem)).functions
    if not f.traits.finite or f.pieces(packed.zeros()[0]) is None:
        return _Obstacle("f must be finite and piecewise quadratic, as L1 and ElasticNet are")
    if not (f.traits.bounded_below and g.traits.bounded_below):
        return _Obstacle(
            "f and g must be known never to be negative. Poisson and your own are not, and nor is "
            "a multiple, a shift or a sum; give a factor as weight="
        )
    return _Obstacle("")


@partial(jax.jit, static_argnames="as_rows")
def _stacked(problem: Problem, as_rows: bool) -> _Form:
    packed = pack(problem)
    (f, g), (x, y) = packed.functions, packed.zeros()
    M, penalty, loss = packed.operators[0].to_dense(x.dtype), f.pieces(x), g.pieces(y)
    assert penalty is not None
    of_rows, of_x, origin = _units(*jax.lax.stop_gradient((penalty, g, M)))
    if not as_rows:
        of_rows, of_x = y + 1, x + 1
    lost = y
    if loss is not None:
        j = jnp.argmax(origin != 0)
        moved = Compensated.of(y + loss.kink).plus_product(-M[:, j], origin[j])
        kink = jax.lax.optimization_barrier(moved.value)
        g, lost = Tabulated(loss._replace(kink=kink).stretched(of_rows)), moved.plus(-kink).value
    # A table has no ranges to check, so a fault reaches the solver as NaN.
    is_sound = find_fault(problem, None, jnp.ones((), x.dtype)) == RUNNING
    kink = penalty.kink - jnp.where(is_sound, origin, jnp.nan)
    f = Tabulated(penalty._replace(kink=kink).stretched(of_x))
    if not as_rows:
        return _Form(f, g, M, of_rows, origin, lost)
    both, scales = Concatenated([g, f], (y.shape, x.shape)), jnp.concatenate([of_rows, of_x])
    matrix = scales[:, None] * jnp.concatenate([M, jnp.eye(len(x), dtype=M.dtype)])
    h = both if (table := both.pieces(scales)) is None else Tabulated(table)
    return _Form(None, h, matrix, scales, origin, scales * jnp.concatenate([lost, x]))


def _units(penalty: Pieces, g: Structured, M: Array) -> tuple[Array, Array, Array]:
    """The two parts of S, and x₀. A loss that has no pieces is neither scaled nor moved."""
    of_rows, origin = jnp.ones_like(M[:, 0]), jnp.zeros_like(M[0])
    target = of_rows * g.typical_point(of_rows)
    loss = g.pieces(target)
    # A row counts as much as it does for the loss, or a large target that it ignores would rule.
    weights = of_rows if loss is None else of_rows * loss.steepness
    shares = divide(weights, norm(weights)) ** 2
    mean = dot(shares, target)
    miss = jnp.maximum(norm(jnp.sqrt(shares) * (target - mean)), eps(mean) ** 0.5 * jnp.abs(mean))
    miss = jnp.where(miss > 0, miss, 1)
    # What a row's missing by that much costs on average.
    sides = g.value_on_domain(target + miss) + g.value_on_domain(target - miss)
    cost = (sides / 2 - g.value_on_domain(target)) / target.size
    if loss is not None:
        is_constant = jnp.all(M[:1] == M, axis=0) & (M[0] != 0) & jnp.isfinite(mean)
        j, of_rows = jnp.argmax(is_constant), of_rows * _scale(loss, miss, cost)
        origin = origin.at[j].set(jnp.where(is_constant[j], divide(mean, M[0, j]), 0))
        of_rows = _power_of_two(of_rows, jnp.max(of_rows))
    columns = norm(of_rows[:, None] * M, axis=0)
    return of_rows, _power_of_two(_scale(penalty, miss, cost), columns), origin


def _scale(pieces: Pieces, miss: Array, cost: Array) -> Array:
    """For each row, the factor under which that miss costs about as much."""
    p = pieces.filled()
    slope = jnp.maximum(jnp.abs(p.left), jnp.abs(p.right))
    return miss * (divide(slope, cost) + jnp.sqrt(divide(p.curvature, 2 * cost)))


def _power_of_two(scales: Array, size: Array) -> Array:
    """Near each scale, so that scaling rounds nothing. For a zero it is lost beside `size`."""
    scales = jnp.where(scales > 0, scales, IDLE * eps(size) * size)
    return jnp.ldexp(jnp.ones_like(scales), jnp.frexp(scales)[1])


@jax.jit
def _unstacked(
    problem: Problem, form: _Form, answer: Answer, details: Details, options: Options
) -> tuple[Answer, Details]:
    """The result in the user's variables. The status tells if they cannot hold it."""
    (move, y, multiplier), m = answer.point, problem.A.target.size
    tol = jnp.asarray(options.tol, move.dtype)
    x, fit, error = _rounded(*jax.lax.stop_gradient((problem, form, answer, details, tol)))
    y = (y + matmul(form.matrix, form.origin)) / form.scales

    def own(variables: tuple) -> tuple:
        return problem.A.source.unpack(variables[0]), *(v[:m] for v in variables[1:])

    fault = find_fault(problem, None, tol)
    details = details.with_error_estimate(error, tol)
    details = details._replace(
        status=jnp.where(fault == RUNNING, details.status, fault),
        certificate=own(details.certificate),
        scaling=own(details.scaling),
        step_sizes=StepSizes.unknown(x),
    )
    point = own((with_value(move, x), with_value(y[:m], fit), form.scales * multiplier))
    answer = answer._replace(point=point)
    return with_failed_derivative(options.failed_derivative, answer, details.converged), details


def _rounded(
    problem: Problem, form: _Form, answer: Answer, details: Details, tol: Array
) -> tuple[Array, Array, Array]:
    """x, Mx, and the relative error of the objective that comes from rounding."""
    packed, (move, y, _) = pack(problem), answer.point
    (f, g), m = packed.functions, packed.b.size

    def excess(x: Array) -> Array:
        error = Compensated.of(x).plus(-form.origin).plus(-move).value
        true = y + (matmul(form.matrix, error) - form.lost)
        cost = jnp.sum(form.loss.value_terms(true) - form.loss.value_terms(y))
        if form.penalty is not None:
            cost += jnp.sum(form.penalty.value_terms(move + error) - form.penalty.value_terms(move))
        return jnp.abs(cost) / details.roots[0].best.gap_scale / CLAIM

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
    return x, fit, jnp.maximum(excess(x), hidden)
