"""One interior step for a quadratic objective with bounds, kinks and cones.

It is Mehrotra's predictor and corrector (1992), and then a second corrector if that goes further.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide, like, select
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._packed import Metric, Packed, Point
from jaxpd._subproblems.cones.block import Block, Inside, Model
from jaxpd._subproblems.conic_system import Linearised, Units
from jaxpd._subproblems.corrector import Aim, Outlook, look_ahead
from jaxpd._subproblems.semismooth import Semismooth

PASSES = 3
NEARLY_FULL = 0.9
"""After a shorter one, a centring step's second-order term would do harm."""


class ConeIterate(NamedTuple):
    """The blocks that have barriers, the multiplier, and x if it has none. Or a direction."""

    blocks: tuple[Inside, ...]
    multiplier: Array
    x: Array | None


class _Pass(NamedTuple):
    change: ConeIterate
    outlook: Outlook
    centre: Array


class ConeProgram(NamedTuple):
    """If Newton's method works in x, f is quadratic, B is diagonal and only y has a `Block`."""

    problem: Packed
    metric: Metric
    newton: Semismooth
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, problem: Packed, metric: Metric, in_x: bool, solver: LinearSolver) -> "ConeProgram":
        parts = list(zip(problem.functions, problem.zeros(), metric.blocks, strict=False))[in_x:]
        forms = [(f.conic_form(x), x, weights) for f, x, weights in parts]
        blocks = tuple(Block.of(form, x, weights) for form, x, weights in forms if form)
        return cls(problem, metric, Semismooth.of(problem, 0 if in_x else None, solver), blocks)

    @property
    def in_x(self) -> bool:
        return self.newton.block is not None

    def point(self, at: ConeIterate) -> Point:
        positions = [block.position for block in at.blocks]
        pairs = zip(
            positions if at.x is None else [at.x, *positions], self.problem.zeros(), strict=True
        )
        return Point(tuple(z.reshape(zeros.shape) for z, zeros in pairs), at.multiplier)

    def snapped(self, at: ConeIterate, primal_weight: Array) -> Point:
        """The point after a prox step. A diagonal B takes the subgradient that this yields."""
        (functions, operators, _), multiplier = self.problem, at.multiplier
        positions = list(self.point(at).positions)
        for i in range(self.in_x, len(positions)):
            step = 1 / (primal_weight * self.metric.blocks[i])
            v = positions[i] - step * operators[i].apply_adjoint(at.multiplier)
            positions[i] = functions[i].prox_in_metric(v, step)
            if i == 1 and (factor := operators[i].diagonal()) is not None:
                multiplier = divide(positions[i] - v, step * like(factor, v), multiplier)
        return Point(tuple(positions), multiplier)

    def _pulls(self, multiplier: Array) -> list[Array]:
        """−Aᵀλ, for each block with barriers."""
        return [-A.apply_adjoint(multiplier).ravel() for A in self.problem.operators[self.in_x :]]

    def entered(
        self, point: Point, residuals: tuple[Array, ...], primal: Array, dual: Array
    ) -> ConeIterate:
        """Inside by these sizes, near a point of the domain with these dual residuals."""
        own = point.positions[self.in_x :], residuals[self.in_x :], self._pulls(point.multiplier)
        parts = zip(self.blocks, *own, strict=True)
        blocks = (b.entered(z.ravel(), d.ravel() + pull, primal, dual) for b, z, d, pull in parts)
        return ConeIterate(
            tuple(blocks), point.multiplier, point.positions[0] if self.in_x else None
        )

    def outside(self, point: Point) -> ConeIterate:
        """An iterate at this point, whose barriers' variables are yet to be made."""
        one = like(1, point.multiplier)
        shapes = jax.eval_shape(lambda: self.entered(point, point.positions, one, one).blocks)
        pairs = zip(jax.tree.map(jnp.zeros_like, shapes), point.positions[self.in_x :], strict=True)
        blocks = tuple(own._replace(position=z.ravel()) for own, z in pairs)
        return ConeIterate(blocks, point.multiplier, point.positions[0] if self.in_x else None)

    def moved(self, at: ConeIterate, change: ConeIterate, length: Array) -> ConeIterate:
        return jax.tree.map(lambda z, dz: z + length * dz, at, change)

    def direction(
        self, at: ConeIterate, units: Units, centres: Array
    ) -> tuple[ConeIterate, Outlook]:
        """If it `centres`, it keeps the mean product as it is."""
        models, still = (
            list(map(Block.model, self.blocks, at.blocks)),
            jax.tree.map(jnp.zeros_like, at),
        )
        scale = jnp.sqrt(units.primal * units.dual)
        now = look_ahead(map(Model.sums, models, still.blocks), scale)
        linearised = Linearised(*self[:3], self.point(at), models, units, now.mean / scale**2)
        system = linearised.in_x() if self.in_x else linearised.in_multiplier()

        def improved(number: Array, last: _Pass) -> _Pass:
            seen, predictors = last.outlook, last.change.blocks
            length = jnp.minimum(jnp.minimum(*seen.lengths), 1)
            # A short predictor asks for more centring, by SDPT3's rule.
            share = divide(seen.predicted, seen.mean) ** jnp.maximum(1, 3 * length**2)
            centre = jnp.where(number == 1, share * now.mean, last.centre)
            trusted = ~centres | (length > NEARLY_FULL)
            aim = Aim(jnp.where(centres, now.mean, centre), trusted.astype(centre.dtype))
            slopes = [m.slope(aim, own) for m, own in zip(models, predictors, strict=True)]
            moves, dl = system.solve(slopes, refines=number > 0)
            ends = self._pulls(at.multiplier + dl)
            parts = zip(models, predictors, moves[self.in_x :], ends, strict=True)
            blocks = tuple(m.direction(aim, own, move, end) for m, own, move, end in parts)
            change = ConeIterate(blocks, dl, None if at.x is None else moves[0].reshape(at.x.shape))
            new = look_ahead(map(Model.tallies, models, blocks), scale)
            is_shorter = (number > 1) & (jnp.minimum(*new.lengths) < length)
            return select(is_shorter, last, _Pass(change, new, centre))

        return jax.lax.fori_loop(0, PASSES, improved, _Pass(still, now, 0 * scale))[:2]
