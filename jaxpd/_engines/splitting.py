"""The exact splitting step for min f(x) + g(Mx), with one factor for a whole batch.

It alternates the proxes of f and g with a projection on the graph y = Mx (Parikh and Boyd, 2014).
Both are reflected, and each step is drawn back to the last restart by Halpern's rule, as in HPR-LP
(Chen, Sun, Yuan, Zhang and Zhao, 2024). For a batch a step is two products of matrices.

The iterate is z = p + t·s: a point p, and t times a subgradient s at it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, divide, eps, like, select
from jaxpd._core.node import Node, static
from jaxpd._core.reductions import totals
from jaxpd._engines.checked import until_passed
from jaxpd._engines.graph import Graph, Pair, coupled_hessian
from jaxpd._engines.rounds import LARGEST_CHANGE, LONGEST, ROUNDING, SUFFICIENT
from jaxpd._engines.shortcut import Attempt
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling

ROUND, ROUNDS = 25, 2
"""The steps between two chances to restart, and the rounds between two checks."""
NECESSARY = 0.6
"""As in `rounds.py`, whose other rules for a restart hold here too."""
BY_MOVES, BY_ERRORS = 0.5, 0.15
"""At a restart t changes by these powers of how much further p has come than t·s, and of the dual
error over the primal one."""


class SplittingSteps(Node):
    """`finish` is about how many of these steps the engine's solve of one member is worth."""

    finish: int = static()

    description = "splitting steps on one factor of the matrix"
    factorises = False

    def shared(self, problem: Packed) -> PyTree:
        return problem.operators[0], coupled_hessian(problem)

    def prepare(self, problem: Packed, scaling: Scaling) -> Graph:
        return Graph.of(problem)

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: Graph,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        stepper = _Stepper(problem, prepared)

        def advance(state: _State, imbalance: Array) -> tuple[_State, Point]:
            state = jax.lax.fori_loop(
                0, ROUNDS, lambda _, s: stepper.one_round(s, imbalance), state
            )
            return state, stepper.point(state)

        state, checks = stepper.start(start, scaling), self.finish // (ROUND * ROUNDS)
        return until_passed(problem, scaling, start, tol, max_steps > 0, state, advance, checks)


class _Errors(NamedTuple):
    """How far p is off the graph, and the dual residual of s."""

    off: Pair
    dual: Array


class _State(NamedTuple):
    z: Pair
    errors: _Errors
    anchor: Pair
    t: Array
    steps: Array
    epoch: Array
    first_move: Array
    last_move: Array


class _Stepper(NamedTuple):
    problem: Packed
    graph: Graph

    def start(self, point: Point, scaling: Scaling) -> _State:
        rows = self.graph.scales[1] ** 2 / scaling.metric.rows
        t = jnp.exp(jnp.mean(jnp.log(rows))) / scaling.primal_weight
        (x, y), multiplier = point
        p = self.graph.scaled([x, y])
        s = map(jnp.divide, [-self.pull(x, multiplier), multiplier], self.graph.scales)
        z, zero = [a + t * b for a, b in zip(p, s, strict=True)], jnp.zeros_like(t)
        return _State(z, self.errors(z, t), z, t, zero, zero, zero, zero)

    def one_round(self, s: _State, imbalance: Array) -> _State:
        """The steps work on the change of z, so that the projection's rounding shrinks with it."""
        p, plain = self.prox(s.z, s.t), self.plain_move(s)
        pull = list(map(jnp.subtract, s.anchor, s.z))

        def anchored(k: Array | int, image: Pair) -> Pair:
            share = 1 / (s.epoch + like(k, s.epoch) + 2)
            return [(1 - share) * a + share * b for a, b in zip(image, pull, strict=True)]

        def reflected(change: Pair) -> Pair:
            moved = self.prox(list(map(jnp.add, s.z, change)), s.t)
            return [2 * (new - old) - c for new, old, c in zip(moved, p, change, strict=True)]

        def stepped(k: Array | int, r: Pair) -> Pair:
            parts = zip(plain, self.graph.prox(r[0], r[1], s.t), r, strict=True)
            return anchored(k, [first + 2 * near - given for first, near, given in parts])

        # With the reflection as the carry, all that lies between two projections is one kernel.
        r = reflected(anchored(0, plain))
        r = jax.lax.fori_loop(1, ROUND - 1, lambda k, r: reflected(stepped(k, r)), r)
        z = list(map(jnp.add, s.z, stepped(ROUND - 1, r)))
        s = s._replace(
            z=z, errors=self.errors(z, s.t), steps=s.steps + ROUND, epoch=s.epoch + ROUND
        )
        return self.restarted_if_due(s, imbalance)

    def restarted_if_due(self, s: _State, imbalance: Array) -> _State:
        def squares(move: Array, p: Array, z: Array, p0: Array, z0: Array) -> Array:
            moves = move, p - p0, (z - p) - (z0 - p0), z
            return jnp.stack(totals([move**2 for move in moves]))

        p = self.prox(s.z, s.t)
        of_x, of_y = map(squares, self.plain_move(s), p, s.z, self.prox(s.anchor, s.t), s.anchor)
        move, primal, dual, size = of_x + of_y
        move = jnp.sqrt(move)
        restart = (move < NECESSARY * s.first_move) & (move > s.last_move)
        restart |= (move < SUFFICIENT * s.first_move) | (s.epoch >= LONGEST * s.steps)

        noise = (ROUNDING * eps(size)) ** 2 * size
        ratio = jnp.sqrt(divide(jnp.maximum(primal, noise), jnp.maximum(dual, noise), 1))
        ratio, imbalance = (
            jnp.clip(r, 1 / LARGEST_CHANGE, LARGEST_CHANGE) for r in (ratio, imbalance)
        )
        change = jnp.where(restart, ratio**BY_MOVES * imbalance**BY_ERRORS, 1)
        z = [a + change * (b - a) for a, b in zip(p, s.z, strict=True)]
        return _State(
            z,
            s.errors,
            select(restart, z, s.anchor),
            change * s.t,
            s.steps,
            jnp.where(restart, 0, s.epoch),
            jnp.where(restart, move * jnp.sqrt(change), s.first_move),
            move,
        )

    def proxes(self, z: Pair, t: Array) -> tuple[Pair, Pair]:
        """p and s in the user's units, where a bound or a zero is exact."""
        (f, g), scales = self.problem.functions, self.graph.scales
        inverses = [1 / scale for scale in scales]
        (x, y), steps = map(jnp.multiply, z, inverses), [t * inverse**2 for inverse in inverses]
        if self.graph.curvatures is None:
            slope = (x - (nearest := f.prox_in_metric(x, steps[0]))) / steps[0]
        else:
            nearest = x - steps[0] * (slope := f.gradient_on_domain(jnp.zeros_like(x)))
        image = g.prox_in_metric(y, steps[1])
        return [nearest, image], [slope, (y - image) / steps[1]]

    def prox(self, z: Pair, t: Array) -> Pair:
        return self.graph.scaled(self.proxes(z, t)[0])

    def pull(self, x: Array, multiplier: Array) -> Array:
        """Mᵀλ + Px."""
        adjoint, hessian = (
            self.problem.operators[0].apply_adjoint(multiplier),
            coupled_hessian(self.problem),
        )
        return adjoint if hessian is None else adjoint + hessian.apply(x)

    def errors(self, z: Pair, t: Array) -> _Errors:
        """From the residuals of M itself, so that the basis decides only the speed."""
        ((x, y), (slope, multiplier)), (columns, rows) = self.proxes(z, t), self.graph.scales
        broken = rows * (y - self.problem.operators[0].apply(x))
        on = self.graph.prox(None, broken)
        return _Errors(
            [-on[0], broken - on[1]], (slope + self.pull(x + on[0] / columns, multiplier)) / columns
        )

    def plain_move(self, s: _State) -> Pair:
        """That of a step with no anchor."""
        along = self.graph.prox(s.t * s.errors.dual, None, s.t)
        return [-2 * (a + b) for a, b in zip(s.errors.off, along, strict=True)]

    def point(self, s: _State) -> Point:
        """The errors go where they matter least. x from the prox has its exact zeros, and a loss
        bears a change of the multiplier better than nearly dependent columns bear a residual."""
        graph, g = self.graph, self.problem.functions[1]
        (x, _), (_, multiplier) = self.proxes(s.z, s.t)
        step = s.t / graph.scales[1] ** 2
        along = graph.prox(s.errors.dual, None, s.t)
        if graph.curvatures is not None:
            x -= (s.errors.off[0] + s.t * along[0]) / graph.scales[0]
        y = g.prox_in_metric(self.problem.operators[0].apply(x) + step * multiplier, step)
        if g.traits.finite:
            multiplier -= graph.scales[1] * (along[1] + graph.prox(along[0], None, s.t)[1])
        return Point((x, y), multiplier)
