"""Interior steps for a quadratic objective with bounds, kinks and cones.

The point that it shows is the iterate after a prox step, so its bounds and zeros are exact. That
step moves the iterate by about the complementarity μ on the central path, and by √μ off it.
So near the end every other step may return to the path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps
from jaxpd._core.node import Node, static
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.interior_controls import Controls, Progress, sizes_of
from jaxpd._subproblems.conic import ConeIterate, ConeProgram
from jaxpd._subproblems.conic_system import Units
from jaxpd._subproblems.consensus import Consensus
from jaxpd._termination.assessment import Assessment

TO_BOUNDARY = 0.9, 0.99
"""The share of the way that a very short step goes, and a full one, as in SDPT3."""
SMALL_GAP, OFF_CENTRE = 1e-7, 100.0
"""Below this relative μ, an error of so many times it asks for a centring step."""
ROUNDINGS = 4.0
"""The multiple of eps by which Newton's diagonal is raised, until a factorisation fails."""


def has_cones(problem: Packed, block: int | None) -> bool:
    """Whether it is a cone program that Newton's method can solve in this space."""
    consensus = Consensus(problem, block)
    lifted = consensus.problem
    blocks = list(zip(lifted.functions, lifted.zeros(), strict=True))
    if consensus.lifted_block is not None:
        f, x = blocks.pop(consensus.lifted_block)
        if f.constant_hessian(x) is None:
            return False
    forms = [f.conic_form(x) for f, x in blocks]
    return all(forms) and any(form and form.cones for form in forms)


class Conic(Node):
    """Newton's method works in the variable of `block`, or in the multiplier if that is `None`."""

    block: int | None = static()
    linear_solver: LinearSolver

    @property
    def description(self) -> str:
        unknown = "the multiplier" if self.block is None else "xy"[self.block]
        return f"interior steps inside the cones, in {unknown}"

    def newton(self, problem: Packed, scaling: Scaling) -> "_Newton":
        consensus = Consensus(problem, self.block)
        lifted, metric = consensus.problem, consensus.equilibration(scaling.metric)
        if consensus.lifted_block == 1:
            lifted, metric = lifted.swapped(), metric._replace(blocks=metric.blocks[::-1])
        program = ConeProgram.of(lifted, metric, self.block is not None, self.linear_solver)
        return _Newton(consensus, program, scaling)


class _State(NamedTuple):
    """`gap` is μ over the product of the sizes, as the last step predicted it."""

    iterate: ConeIterate
    gap: Array
    has_centred: Array


class _Newton(NamedTuple):
    consensus: Consensus
    program: ConeProgram
    scaling: Scaling

    def start(self, point: Point, cold: Array) -> tuple[_State, Controls]:
        iterate = self.program.outside(self._lifted(point))
        controls = Controls.first(cold, *self._sizes(iterate)).without_active_set()
        return _State(iterate, jnp.ones_like(controls.error), jnp.asarray(False)), controls

    def point(self, state: _State, controls: Controls) -> Point:
        weight = controls.stiffness * self.scaling.primal_weight
        return self._lowered(self.program.snapped(state.iterate, weight))

    def interior_point(self, state: _State) -> Point:
        return self._lowered(self.program.point(state.iterate))

    def shifted_inside(self, state: _State, controls: Controls, now: Assessment) -> _State:
        residuals = self._ordered(self.consensus.lift_dual_residuals(now.dual_residuals))
        shifts = (controls.shift * size for size in self._units(controls)[:2])
        return state._replace(
            iterate=self.program.entered(self._lifted(now.point), residuals, *shifts)
        )

    def step(self, state: _State, controls: Controls) -> tuple[_State, Progress]:
        (at, gap, has_centred), units = state, self._units(controls)
        centres = (gap < SMALL_GAP) & (controls.error > OFF_CENTRE * gap) & ~has_centred
        change, ahead = self.program.direction(at, units, centres)
        longest, (least, most) = jnp.minimum(*ahead.lengths), TO_BOUNDARY
        length = jnp.minimum((least + (most - least) * jnp.minimum(longest, 1)) * longest, 1)
        moved, left = self.program.moved(at, change, length), ahead.left(length)
        sizes, zero = self._sizes(moved), jnp.zeros_like(length)
        gap = left * ahead.mean / (units.primal * units.dual)
        # Nearer to a cone's boundary, the distance from it has no digits left.
        progress = Progress(zero, length, left, sizes, sizes, zero, is_last=gap < eps(gap))
        return _State(moved, gap, centres), progress

    def _units(self, c: Controls) -> Units:
        primal, dual = c.primal_size * self.scaling.primal, c.dual_size * self.scaling.dual
        return Units(primal, dual, ROUNDINGS * c.regularisation / c.decaying)

    def _sizes(self, iterate: ConeIterate) -> tuple[Array, Array]:
        (positions, multiplier), metric = self.program.point(iterate), self.program.metric
        arrays, weights = (*positions, multiplier), (*metric.blocks, 1 / metric.rows)
        metrics = [jnp.broadcast_to(w, z.shape) for w, z in zip(weights, arrays, strict=False)]
        return sizes_of(metrics, self.scaling, [arrays])[0]

    def _ordered(self, pair: tuple[Array, ...]) -> tuple[Array, ...]:
        """The program takes the unknown's block first."""
        return pair[::-1] if self.consensus.lifted_block == 1 else pair

    def _lifted(self, point: Point) -> Point:
        positions, multiplier = self.consensus.lift(point)
        return Point(self._ordered(positions), multiplier)

    def _lowered(self, point: Point) -> Point:
        return self.consensus.lower(Point(self._ordered(point.positions), point.multiplier))
