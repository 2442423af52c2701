"""Limited-memory BFGS steps for a smooth loss, with a penalty that is a parabola between its kinks.

Entries on a kink or a bound stay there until the gradient pulls them off, and no step crosses one
(Andrew and Gao, 2007). The first guess at the Hessian is a multiple of MᵀM plus the penalty's
curvature. One eigenbasis inverts that for every member of a batch, so correlated columns cost
little. A step that overshoots is not taken but still teaches its curvature, so there is no line
search, and each step costs one gradient. It is not one of the paper's methods.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import divide, eps, like, matmul, select
from jaxpd._core.node import static
from jaxpd._core.reductions import total, totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd.functions import Pieces
from jaxpd.operators import Columnwise, Operator

ROUND, MEMORY = 15, 15
"""The steps between two checks, and how many of the last ones are remembered."""
OVERSHOOT, ROUNDING = 0.8, 100
"""A step may end on a rise of this share of the slope that it began with, if the objective is no
higher to within so many roundings (Hager and Zhang, 2005)."""


def matrix_of(M: Operator) -> Operator:
    """What acts on each column of x."""
    return M.operator if isinstance(M, Columnwise) else M


class Spectrum(NamedTuple):
    """That of MᵀM. Without a basis, the values are only its diagonal."""

    values: Array
    basis: Array | None

    def coordinates(self, x: Array) -> Array:
        columns = x.reshape(len(self.values), -1)
        return columns if self.basis is None else matmul(self.basis.T, columns)

    def solve(self, factor: Array, curvatures: Array, x: Array) -> Array:
        """(factor·MᵀM + diag(curvatures))⁻¹x.

        With a basis all curvatures count as their mean but the least, which is an intercept's.
        """
        own = jnp.mean(curvatures.reshape(len(self.values), -1), axis=1)
        if self.basis is None:
            return (self.coordinates(x) / (factor * self.values + own)[:, None]).reshape(x.shape)
        least, row = own.min(), self.basis[own.argmin()]
        usual = (own.sum() - least) / max(len(own) - 1, 1)
        inverses = 1 / (factor * self.values + usual)
        solved = inverses[:, None] * self.coordinates(x)
        # Sherman and Morrison's formula, with a denominator in which nothing cancels.
        weight = (usual - least) / total(row**2 * inverses * (factor * self.values + least))
        solved += (weight * inverses * row)[:, None] * matmul(row, solved)[None, :]
        return matmul(self.basis, solved).reshape(x.shape)


class QuasiNewtonSteps(Solver):
    """The solver's settings.

    Attributes:
        budget: The most steps: about what Newton's method would cost for one member.
        decomposes: Whether to find the eigenbasis of MᵀM, and not only its diagonal.
    """

    budget: int = static()
    decomposes: bool = static()
    spectrum: Spectrum | None = None

    description = "quasi-Newton steps on the loss's gradient"

    @property
    def limits(self) -> Limits:
        return Limits(ROUND, self.budget)

    def set_up(self, problem: Packed) -> Self:
        M, dtype = matrix_of(problem.operators[0]), problem.b.dtype
        squares = M.squared_adjoint(jnp.ones(M.target.packed_shape, dtype)).ravel()
        squares = jnp.where(squares > 0, squares, 1)
        if not self.decomposes:
            return self._replace(spectrum=Spectrum(squares, None))
        matrix = M.to_dense(dtype)
        least = ROUNDING * eps(squares) * squares
        # Columns in very different units need all the digits that there are.
        gram = (matmul(matrix.T, matrix) + jnp.diag(least)).astype(jnp.result_type(float))
        values, basis = (part.astype(dtype) for part in lapack.eigh(gram))
        return self._replace(spectrum=Spectrum(jnp.maximum(values, least.min()), basis))

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        pieces = problem.functions[0].pieces(problem.zeros()[0])
        assert pieces is not None and self.spectrum is not None
        return _Stepper(problem, pieces.filled(), self.spectrum)


class _State(NamedTuple):
    """A point with y = Mx, and what the steps so far have taught.

    Attributes:
        gradient: That of the loss and of the penalty's parabola.
        moves: The last steps, newest first.
        changes: How each changed that gradient.
        factor: The loss's mean curvature along the last step.
        length: The share of the next step to take. Zero asks for only the gradient at x.
    """

    x: Array
    y: Array
    value: Array
    gradient: Array
    moves: Array
    changes: Array
    factor: Array
    length: Array


class _Stepper(Stepper):
    problem: Packed
    penalty: Pieces
    spectrum: Spectrum

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        x = jnp.clip(point.positions[0], self.penalty.lower, self.penalty.upper)
        curvature = jnp.mean(self.problem.functions[1].hessian_diagonal(self.problem.b))
        nothing, zero = jnp.zeros((MEMORY, *x.shape), x.dtype), like(0, curvature)
        return _State(
            x,
            self.problem.operators[0].apply(x),
            zero,
            0 * x,
            nothing,
            nothing,
            jnp.where(curvature > 0, curvature, 1),
            zero,
        )

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        return jax.lax.fori_loop(0, ROUND, lambda _, s: self.step(s), state), jnp.int32(ROUND)

    def point(self, state: _State) -> Point:
        return Point((state.x, state.y), self.problem.functions[1].gradient_on_domain(state.y))

    def step(self, s: _State) -> _State:
        p = self.penalty
        up = jnp.where(
            s.x < p.upper, s.gradient + jnp.where(s.x < p.kink, p.left, p.right), jnp.inf
        )
        down = jnp.where(
            s.x > p.lower, s.gradient + jnp.where(s.x > p.kink, p.right, p.left), -jnp.inf
        )
        steepest = jnp.where(up < 0, up, jnp.where(down > 0, down, 0))
        direction = self.direction(s, steepest, (steepest != 0) | (up == down))

        has_kink, is_right = p.left < p.right, (s.x > p.kink) | ((s.x == p.kink) & (up < 0))
        lower = jnp.where(has_kink & is_right, jnp.maximum(p.kink, p.lower), p.lower)
        upper = jnp.where(has_kink & ~is_right, jnp.minimum(p.kink, p.upper), p.upper)
        x = jnp.clip(s.x - s.length * direction, lower, upper)
        # y takes the move before x has rounded it, and so gets nearer to the solution's.
        move = jnp.clip(-s.length * direction, lower - s.x, upper - s.x)
        M, loss = self.problem.operators[0], self.problem.functions[1]
        y = s.y + M.apply(move)
        gradient = M.apply_adjoint(loss.gradient_on_domain(y)) + p.curvature * (x - p.kink)
        value, change = self.problem.objective((x, y)), gradient - s.gradient

        fall, rise, of_penalty = totals([-move * steepest, move * change, p.curvature * move**2])
        is_lower = value <= s.value + ROUNDING * eps(x) * jnp.abs(s.value)
        taken = (rise <= fall) | ((rise <= (1 + OVERSHOOT) * fall) & is_lower)
        image = total(self.spectrum.values[:, None] * self.spectrum.coordinates(move) ** 2)
        learned = s._replace(
            moves=jnp.concatenate([move[None], s.moves[:-1]]),
            changes=jnp.concatenate([change[None], s.changes[:-1]]),
            factor=jnp.maximum(divide(rise - of_penalty, image), s.factor / 10),
        )
        s = select(rise > 0, learned, s)
        shorter = s.length * jnp.clip(jnp.nan_to_num(divide(fall, rise)), 0.1, 0.5)
        moved = s._replace(x=x, y=y, value=value, gradient=gradient, length=like(1, value))
        return select(taken, moved, s._replace(length=shorter))

    def direction(self, s: _State, gradient: Array, is_free: Array) -> Array:
        """The two loops of Nocedal (1980), on the entries that are free to move."""
        moves, changes = (jnp.where(is_free, past, 0) for past in (s.moves, s.changes))
        products = jnp.sum((moves * changes).reshape(MEMORY, -1), axis=1)
        pairs = moves, changes, divide(1, jnp.maximum(products, 0))

        def guess(v: Array) -> Array:
            curvatures = jnp.zeros_like(v) + self.penalty.curvature
            return jnp.where(is_free, self.spectrum.solve(s.factor, curvatures, v), 0)

        def backward(v: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            share = pair[2] * total(pair[0] * v)
            return v - share * pair[1], share

        def forward(v: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            return v + (pair[3] - pair[2] * total(pair[1] * v)) * pair[0], None

        v, shares = jax.lax.scan(backward, gradient, pairs)
        scale = jnp.where(
            products[0] > 0, divide(products[0], total(changes[0] * guess(changes[0]))), 1
        )
        return jax.lax.scan(forward, scale * guess(v), (*pairs, shares), reverse=True)[0]
