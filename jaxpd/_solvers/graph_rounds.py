"""Rounds of exact splitting steps for min f(x) + g(Mx), with one factor for a whole batch.

A step alternates the proxes of f and g with a projection on the graph y = Mx (Parikh and Boyd,
2014). Both are reflected, and each step is drawn back to the anchor by Halpern's rule, as in HPR-LP
(Chen, Sun, Yuan, Zhang and Zhao, 2024). For a batch a step is two products of matrices.

The iterate is z = p + t·s: a point p, and t = 1/ω times a subgradient s at it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import select
from jaxpd._core.node import Node
from jaxpd._core.reductions import totals
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.graph import Graph, Pair, coupled_hessian
from jaxpd._solvers.restarts import Control, Moves, Progress

ROUND = 25
"""Steps in a round. Each round also takes the exact residuals, at the cost of three steps."""


class GraphMetric(Node):
    graph: Graph | None = None

    description = "splitting steps on one factor of the matrix"
    round = ROUND

    def set_up(self, problem: Packed) -> "GraphMetric":
        return GraphMetric(Graph.of(problem))

    def rounds(self, problem: Packed, scaling: Scaling) -> "GraphRounds":
        assert self.graph is not None
        units = jnp.exp(jnp.mean(jnp.log(scaling.metric.rows / self.graph.scales[1] ** 2)))
        graph = self.graph.for_penalty(scaling.subgradients)
        return GraphRounds(problem, graph, units * scaling.primal_weight)


class _Errors(NamedTuple):
    """How far p is off the graph, and the dual residual of s."""

    off: Array
    dual: Array


class GraphRounds(NamedTuple):
    """The `origin` of their `Progress` is the iterate's `_Errors`. A round is never cut short."""

    problem: Packed
    graph: Graph
    primal_weight: Array

    def start(self, point: Point, weight: Array) -> Progress:
        (columns, rows), ((x, y), multiplier) = self.graph.scales, point
        s = jnp.concatenate([-self.pull(x, multiplier) / columns, multiplier / rows])
        z = self.graph.scaled([x, y]) + s / self.primal_weight
        return Progress(
            z, self.errors(z, 1 / self.primal_weight), z, Control.first(self.primal_weight)
        )

    def moves(self, progress: Progress) -> Moves:
        (z, errors, anchor, _), t = progress, 1 / progress.control.weight
        of_p = self.prox(z, t) - self.prox(anchor, t)
        vectors = self.plain_move(errors, t), of_p, z - anchor - of_p, z
        return Moves(*totals([vector**2 for vector in vectors]))

    def begun(self, progress: Progress, control: Control, restart: Array, pull: Array) -> Progress:
        z, errors, anchor, old = progress
        p = self.prox(z, 1 / old.weight)
        z = jnp.where(restart, p + old.weight / control.weight * (z - p), z)
        return Progress(z, errors, select(restart, z, anchor), control)

    def stepped(self, progress: Progress, length: Array) -> Progress:
        """The steps work on the change of z, so that the projection's rounding shrinks with it."""
        (z, errors, anchor, control), t = progress, 1 / progress.control.weight
        p, plain, back = self.prox(z, t), self.plain_move(errors, t), anchor - z
        shares = 1 / (ROUND * (control.epoch - 1) + jnp.arange(2, ROUND + 2, dtype=t.dtype))

        def reflected(change: Array) -> Array:
            return self.graph.stretched(2 * (self.prox(z + change, t) - p) - change)

        def step(r: Array, kept: Array, share: Array) -> Array:
            mirrored = 2 * self.graph.prox_of_stretched(r, t) - self.graph.stretched(r, -1)
            return kept * (plain + mirrored) + share * back

        # With the reflection as the carry, all that lies between two projections is one kernel.
        r, inner = reflected(plain + shares[0] * (back - plain)), (1 - shares[1:-1], shares[1:-1])
        r, _ = jax.lax.scan(lambda r, pair: (reflected(step(r, *pair)), None), r, inner)
        end = z + step(r, 1 - shares[-1], shares[-1])
        return Progress(end, self.errors(end, t), anchor, control)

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

    def plain_move(self, errors: _Errors, t: Array) -> Array:
        """That of a step with no anchor."""
        return -2 * (errors.off + self.graph.prox(t * errors.dual, t))

    def point(self, progress: Progress, start: Point) -> Point:
        """x is from the prox, so its zeros are exact. Under a loss the dual residual is moved into
        the multiplier, since nearly dependent columns would magnify it."""
        graph, g, (columns, rows) = self.graph, self.problem.functions[1], self.graph.scales
        errors, t = progress.origin, 1 / progress.control.weight
        (x, _), (_, multiplier) = self.proxes(progress.iterate, t)
        along, step = graph.prox(errors.dual, t), t / rows**2
        if graph.curvatures is not None:
            x -= graph.parted(errors.off + t * along)[0] / columns
        y = g.prox_in_metric(self.problem.operators[0].apply(x) + step * multiplier, step)
        if g.traits.finite:
            multiplier -= rows * graph.parted(along + graph.prox(graph.parted(along)[0], t))[1]
        return Point((x, y), multiplier)
