"""Accelerated proximal gradient steps, for a smooth loss with any penalty or constraint.

This is FISTA (Beck and Teboulle, 2009) with the gradient restart of O'Donoghue and Candès (2015).
The step size follows the curvature between the last two gradients, so it needs neither a bound on
the matrix's norm nor a value of the loss. It is not one of the paper's methods.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, eps, like
from jaxpd._core.loops import while_in_rounds
from jaxpd._core.node import static
from jaxpd._core.reductions import peak, total, totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.conditioning import CLAIM, RESOLVED

MARGIN = 3e-2
"""The share of `tol` to aim for, since the gap may be some times larger than the residual."""
HIDDEN_MARGIN = 0.1
"""The same for the residual that no condition number can magnify beyond `tol`."""
RELAXATION = 0.6
"""The estimate of the curvature falls by at most this factor in a step."""
ROUNDING = 4
"""A step of this many roundings of x is no step."""
GRACE = 0.1
"""The share of its budget after which a descent has to keep pace with its target."""


class Descent(NamedTuple):
    """The result of `descend`. `curvature` is the inverse of the last step size."""

    x: Array
    curvature: Array
    iterations: Array
    settled: Array


class _State(NamedTuple):
    x: Array
    ahead: Array
    behind: Array
    gradient_behind: Array
    curvature: Array
    since_restart: Array
    iterations: Array
    first_excess: Array
    least_excess: Array


def descend(
    gradient_at: Callable[[Array], tuple[Array, Array]],
    prox: Callable[[Array, Array], Array],
    weights: Array,
    x: Array,
    curvature: Array,
    budget: Array,
) -> Descent:
    """Minimise a smooth function plus one with a prox, or give up when that would take too long.

    Args:
        gradient_at: The smooth function's gradient, and the dual residual that would do there.
        prox: The other function's prox, for a step in each entry.
        weights: The metric. A residual is a root mean square in its inverse.
        x: The start.
        curvature: A guess at the smooth function's largest curvature in that metric.
        budget: The most iterations.
    """

    def step(s: _State) -> _State:
        gradient, target = gradient_at(s.ahead)
        move, change = s.ahead - s.behind, gradient - s.gradient_behind
        change = jnp.where(move == 0, 0, change)  # entries that stay put do not limit the step
        rise, change_squared = totals([move * change, change**2 / weights])
        secant = jnp.where(rise > 0, divide(change_squared, rise), 0)
        curvature = jnp.maximum(jnp.where(s.iterations > 0, RELAXATION, 1) * s.curvature, secant)

        size = 1 / (curvature * weights)
        x = prox(s.ahead - size * gradient, size)
        taken = x - s.ahead
        length, mass, alignment = totals(
            [weights * taken**2, weights * x**2, weights * taken * (x - s.x)]
        )
        enough = jnp.maximum(x.size * (target / curvature) ** 2, (ROUNDING * eps(x)) ** 2 * mass)
        excess = jnp.where(length == 0, 0, length / enough)
        k = jnp.where(alignment < 0, 0, s.since_restart + 1)
        first = jnp.where(s.iterations == 0, excess, s.first_excess)
        ahead = x + k / (k + 2) * (x - s.x)
        least = jnp.minimum(s.least_excess, excess)
        return _State(x, ahead, s.ahead, gradient, curvature, k, s.iterations + 1, first, least)

    def goes_on(s: _State) -> Array:
        # At a steady linear rate, the share of the digits won would match that of the budget spent.
        due = jnp.maximum(like(s.iterations, x) / like(budget, x) - GRACE, 0) / (1 - GRACE)
        in_time = (due == 0) | (s.least_excess <= s.first_excess ** (1 - due))
        return (s.least_excess > 1) & in_time & (s.iterations < budget)

    zero, unknown = jnp.zeros((), x.dtype), jnp.full((), jnp.inf, x.dtype)
    begin = _State(x, x, x, jnp.zeros_like(x), curvature, zero, jnp.int32(0), unknown, unknown)
    end = while_in_rounds(goes_on, step, begin)
    return Descent(end.x, end.curvature, end.iterations, end.least_excess <= 1)


def multiplier_size(multiplier: Array, scaling: Scaling) -> Array:
    """What a dual residual is relative to, in the equilibrated metric."""
    return jnp.sqrt(total(multiplier**2 / scaling.metric.rows) / multiplier.size)


class Aim(NamedTuple):
    """The dual residual that a point needs to pass, with a margin.

    Attributes:
        share: The residual over the multiplier's size, if the penalty bounds what it can hide.
        bound: The largest residual for which it does. It is zero if some entry is free.
        least_share: The share at which no condition number hides anything.
    """

    share: Array
    bound: Array
    least_share: Array

    @classmethod
    def of(cls, problem: Packed, weights: Array, tol: Array, margin: float) -> "Aim":
        """It mirrors the bounds of `_termination.conditioning`."""
        penalty, x = problem.functions[0], problem.zeros()[0]
        bounds = jnp.where(like(penalty.strong_convexity, x) > 0, jnp.inf, jnp.zeros_like(x))
        if (pieces := penalty.pieces(x)) is not None:
            p = pieces.filled()
            # That bound is on the worst entry, which may hold the whole residual.
            share = CLAIM * tol / x.size**0.5
            share *= float(all(f.traits.bounded_below for f in problem.functions))
            by_kink = share * jnp.minimum(-p.left, p.right) * jax.lax.rsqrt(weights)
            held = (p.curvature > 0) | jnp.isfinite(p.upper - p.lower)
            bounds = jnp.where(by_kink > 0, by_kink, jnp.where(held, jnp.inf, bounds))
        resolved = HIDDEN_MARGIN * jnp.sqrt(tol * (eps(x) / RESOLVED))
        return cls(margin * tol, 1 / peak(1 / bounds), jnp.minimum(resolved, margin * tol))

    def at(self, size: Array) -> Array:
        """For a multiplier of this size."""
        return jnp.clip(self.bound, self.least_share * size, self.share * size)


def point_at(problem: Packed, x: Array) -> Point:
    """x, with the y and the multiplier that a smooth loss gives it."""
    y = problem.operators[0].apply(x)
    return Point((x, y), problem.functions[1].gradient_on_domain(y))


class GradientSteps(Solver):
    """Two products with M an iteration, which for a batch are products of matrices.

    Attributes:
        budget: The most iterations: about what Newton's method would cost.
    """

    budget: int = static()

    description = "accelerated steps on the loss's gradient"
    stops_itself = True

    @property
    def limits(self) -> Limits:
        return Limits(self.budget, self.budget)

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        return Descending(problem, scaling, tol, self.budget)


class Descending(Stepper):
    """Its state is the point. A whole descent counts as one step."""

    problem: Packed
    scaling: Scaling
    tol: Array
    budget: int

    def start(self, point: Point, step_sizes: StepSizes) -> Point:
        return point

    def point(self, state: Point) -> Point:
        return state

    def advance(self, state: Point, now: Assessment, most: Array) -> tuple[Point, Array]:
        problem, scaling, x = self.problem, self.scaling, state.positions[0]
        prox, weights = problem.functions[0].prox_in_metric, scaling.metric.blocks[0]
        aim = Aim.of(problem, weights, self.tol, MARGIN)

        def gradient_at(x: Array) -> tuple[Array, Array]:
            multiplier = point_at(problem, x).multiplier
            target = aim.at(multiplier_size(multiplier, scaling))
            return problem.operators[0].apply_adjoint(multiplier), target

        budget = jnp.where(most > 0, self.budget, 0)
        descent = descend(gradient_at, prox, weights, x, scaling.primal_weight, budget)
        return self.ended(state, descent)

    def ended(self, start: Point, descent: Descent) -> tuple[Point, Array]:
        """It took no step if its first iteration only confirmed a warm start."""
        confirmed = descent.settled & (descent.iterations == 1) & jnp.any(start.multiplier != 0)
        moved = (descent.iterations > 0) & ~confirmed
        return point_at(self.problem, descent.x), moved.astype(jnp.int32)
