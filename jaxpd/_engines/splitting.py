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

from jaxpd._core.arrays import PyTree, divide, eps, select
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
        stepper = _Stepper(problem, prepared.for_penalty(scaling.subgradients))

        def advance(state: _State, imbalance: Array) -> tuple[_State, Point]:
            state = jax.lax.fori_loop(
                0, ROUNDS, lambda _, s: stepper.one_round(s, imbalance), state
            )
            return state, stepper.point(state)

        state, checks = stepper.start(start, scaling), self.finish // (ROUND * ROUNDS)
        return until_passed(problem, scaling, start, tol, max_steps > 0, state, advance, checks)


class _Errors(NamedTuple):
    """How far p is off the graph, and the dual residual of s."""

    off: Array
    dual: Array


class _State(NamedTuple):
    """`anchor` is z at the last restart, and `epoch` the steps since."""

    z: Array
    errors: _Errors
    anchor: Array
    t: Array
    steps: Array
    epoch: Array
    first_move: Array
    last_move: Array


class _Stepper(NamedTuple):
    problem: Packed
    graph: Graph

    def start(self, point: Point, scaling: Scaling) -> _State:
        (columns, rows), ((x, y), multiplier) = self.graph.scales, point
        t = jnp.exp(jnp.mean(jnp.log(rows**2 / scaling.metric.rows))) / scaling.primal_weight
        s = jnp.concatenate([-self.pull(x, multiplier) / columns, multiplier / rows])
        z, zero = self.graph.scaled([x, y]) + t * s, jnp.zeros_like(t)
        return _State(z, self.errors(z, t), z, t, zero, zero, zero, zero)

    def one_round(self, s: _State, imbalance: Array) -> _State:
        """The steps work on the change of z, so that the projection's rounding shrinks with it."""
        p, plain, back = self.prox(s.z, s.t), self.plain_move(s), s.anchor - s.z
        shares = 1 / (s.epoch + jnp.arange(2, ROUND + 2, dtype=s.t.dtype))

        def reflected(change: Array) -> Array:
            return self.graph.stretched(2 * (self.prox(s.z + change, s.t) - p) - change)

        def stepped(r: Array, kept: Array, share: Array) -> Array:
            mirrored = 2 * self.graph.prox_of_stretched(r, s.t) - self.graph.stretched(r, -1)
            return kept * (plain + mirrored) + share * back

        # With the reflection as the carry, all that lies between two projections is one kernel.
        r, inner = reflected(plain + shares[0] * (back - plain)), (1 - shares[1:-1], shares[1:-1])
        r, _ = jax.lax.scan(lambda r, pair: (reflected(stepped(r, *pair)), None), r, inner)
        z = s.z + stepped(r, 1 - shares[-1], shares[-1])
        s = s._replace(
            z=z, errors=self.errors(z, s.t), steps=s.steps + ROUND, epoch=s.epoch + ROUND
        )
        return self.restarted_if_due(s, imbalance)

    def restarted_if_due(self, s: _State, imbalance: Array) -> _State:
        p = self.prox(s.z, s.t)
        of_p = p - self.prox(s.anchor, s.t)
        moves = self.plain_move(s), of_p, s.z - s.anchor - of_p, s.z
        move, primal, dual, size = map(jnp.sqrt, totals([vector**2 for vector in moves]))
        restart = (move < NECESSARY * s.first_move) & (move > s.last_move)
        restart |= (move < SUFFICIENT * s.first_move) | (s.epoch >= LONGEST * s.steps)

        noise, limits = ROUNDING * eps(size) * size, (1 / LARGEST_CHANGE, LARGEST_CHANGE)
        ratio = divide(jnp.maximum(primal, noise), jnp.maximum(dual, noise), 1)
        change = jnp.clip(ratio, *limits) ** BY_MOVES * jnp.clip(imbalance, *limits) ** BY_ERRORS
        z = p + change * (s.z - p)
        fresh = _State(z, s.errors, z, change * s.t, s.steps, 0 * move, move * change**0.5, move)
        return select(restart, fresh, s._replace(last_move=move))

    def proxes(self, z: Array, t: Array) -> tuple[Pair, Pair]:
        """p and s in the user's units, where a bound or a zero is exact."""
        (f, g), inverses = self.problem.functions, [1 / scale for scale in self.graph.scales]
        x, y = map(jnp.multiply, self.graph.parted(z), inverses)
        steps = [t * inverse**2 for inverse in inverses]
        if self.graph.curvatures is None:
            slope = (x - (nearest := f.prox_in_metric(x, steps[0]))) / steps[0]
        else:
            nearest = x - steps[0] * (slope := f.gradient_on_domain(jnp.zeros_like(x)))
        image = g.prox_in_metric(y, steps[1])
        return [nearest, image], [slope, (y - image) / steps[1]]

    def prox(self, z: Array, t: Array) -> Array:
        return self.graph.scaled(self.proxes(z, t)[0])

    def pull(self, x: Array, multiplier: Array) -> Array:
        """Mᵀλ + Px."""
        adjoint = self.problem.operators[0].apply_adjoint(multiplier)
        hessian = coupled_hessian(self.problem)
        return adjoint if hessian is None else adjoint + hessian.apply(x)

    def errors(self, z: Array, t: Array) -> _Errors:
        """From the residuals of M itself, so that the basis decides only the speed."""
        ((x, y), (slope, multiplier)), graph = self.proxes(z, t), self.graph
        broken = graph.scaled([jnp.zeros_like(x), y - self.problem.operators[0].apply(x)])
        off = broken - graph.prox(broken)
        on_graph = x - graph.parted(off)[0] / graph.scales[0]
        return _Errors(off, (slope + self.pull(on_graph, multiplier)) / graph.scales[0])

    def plain_move(self, s: _State) -> Array:
        """That of a step with no anchor."""
        return -2 * (s.errors.off + self.graph.prox(s.t * s.errors.dual, s.t))

    def point(self, s: _State) -> Point:
        """The errors go where they matter least. x from the prox has its exact zeros, and a loss
        bears a change of the multiplier better than nearly dependent columns bear a residual."""
        graph, g, (columns, rows) = self.graph, self.problem.functions[1], self.graph.scales
        (x, _), (_, multiplier) = self.proxes(s.z, s.t)
        along, step = graph.prox(s.errors.dual, s.t), s.t / rows**2
        if graph.curvatures is not None:
            x -= graph.parted(s.errors.off + s.t * along)[0] / columns
        y = g.prox_in_metric(self.problem.operators[0].apply(x) + step * multiplier, step)
        if g.traits.finite:
            multiplier -= rows * graph.parted(along + graph.prox(graph.parted(along)[0], s.t))[1]
        return Point((x, y), multiplier)
