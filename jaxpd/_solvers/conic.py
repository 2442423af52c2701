"""The engine for cone programs: infeasible interior steps, each on one factorisation.

The point that it shows is the iterate after a prox step, so its bounds and zeros are exact. That
step moves the iterate by about the mean product on the central path, and by its square root off
it. So near the end every other step may return to the path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like, select
from jaxpd._core.loops import when
from jaxpd._core.node import static
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._subproblems.conic import ConeProgram, Iterate
from jaxpd._subproblems.conic_system import Units
from jaxpd._subproblems.consensus import Consensus
from jaxpd._termination.assessment import Assessment

TO_BOUNDARY = 0.9, 0.99
"""The share of the way that a very short step goes, and a full one, as in SDPT3."""
COLD_SHIFT, LEAST_SHIFT = 10.0, 0.03
"""How far inside a start is put, in units of its size. For a warm one that is its error."""
NEAR, OFF_CENTRE = 1e-7, 100.0
"""Below this relative mean product, residuals of so many times it ask for a centring step."""
ROUNDINGS, RETREAT = 4.0, 30.0
"""By how much Newton's diagonal is raised, and how that grows after a factor has failed."""
SHORT, MOST_SETBACKS, MAX_STEPS = 0.15, 8, 80
"""It gives up after so many short steps in a row, of which a failed factor counts as two."""
JAM, FAR, JAM_SHIFT, MOST_JAMS = 3, 1e-2, 100.0, 3
"""So many short steps at such residuals mean that the start was small beside the solution. The
iterate is then put this much further inside."""
RUNAWAY = 1e10
"""It gives up at so many times the data's size, where rounding hides a point's feasibility."""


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


class ConeSteps(Solver):
    """Newton's method works in the variable of `block`, or in the multiplier if that is `None`."""

    block: int | None = static()
    linear_solver: LinearSolver

    limits = Limits(interval=1, max_steps=100, patience=30, patience_share=0.5, cheap_digits=True)
    description = "interior steps inside the cones"
    factorises = True

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        consensus = Consensus(problem, self.block)
        lifted, metric = consensus.problem, consensus.equilibration(scaling.metric)
        if consensus.lifted_block == 1:
            lifted, metric = lifted.swapped(), metric._replace(blocks=metric.blocks[::-1])
        program = ConeProgram.of(lifted, metric, self.block is not None, self.linear_solver)
        return _Stepper(consensus, program, scaling)


class _State(NamedTuple):
    """`gap` is the mean product over the product of the sizes, as the last step predicted it."""

    iterate: Iterate
    primal_weight: Array
    is_cold: Array
    gap: Array
    has_centred: Array
    roundings: Array
    setbacks: Array
    jams: Array
    steps: Array


class _Stepper(Stepper):
    consensus: Consensus
    program: ConeProgram
    scaling: Scaling

    def _ordered(self, pair: tuple[Array, ...]) -> tuple[Array, ...]:
        """The program takes the unknown's block first."""
        return pair[::-1] if self.consensus.lifted_block == 1 else pair

    def _lifted(self, point: Point) -> Point:
        positions, multiplier = self.consensus.lift(point)
        return Point(self._ordered(positions), multiplier)

    def _lowered(self, point: Point) -> Point:
        return self.consensus.lower(Point(self._ordered(point.positions), point.multiplier))

    def start(self, point: Point, step_sizes: StepSizes) -> _State:
        cold, one, none = step_sizes.beta == 0, jnp.ones_like(step_sizes.beta), jnp.int32(0)
        weight = jnp.where(cold, self.scaling.primal_weight, step_sizes.primal_weight)
        iterate = self.program.outside(self._lifted(point))
        return _State(iterate, weight, cold, one, jnp.asarray(False), ROUNDINGS * one, *[none] * 3)

    def interior_point(self, state: _State) -> Point:
        return self._lowered(self.program.point(state.iterate))

    def point(self, state: _State) -> Point:
        return self._lowered(self.program.snapped(state.iterate, state.primal_weight))

    def step_sizes(self, state: _State) -> StepSizes:
        return StepSizes.warm(state.primal_weight)

    def gives_up(self, state: _State) -> Array:
        return (state.setbacks >= MOST_SETBACKS) | (state.steps >= MAX_STEPS)

    def advance(self, state: _State, now: Assessment, most: Array) -> tuple[_State, Array]:
        return when(most > 0, lambda s: self._step(s, now), state), jnp.minimum(most, 1)

    def _step(self, s: _State, now: Assessment) -> _State:
        sizes = self.scaling.primal, self.scaling.dual
        primal, dual = select(s.is_cold & (s.steps == 0), sizes, (now.primal_size, now.dual_size))
        jammed = (s.setbacks >= JAM) & (now.residual > FAR) & (s.jams < MOST_JAMS)

        def enter(_: Iterate) -> Iterate:
            shift = jnp.where(s.is_cold, COLD_SHIFT, jnp.clip(now.error, LEAST_SHIFT, 1))
            shift = jnp.where(jammed, JAM_SHIFT, shift)
            residuals = self._ordered(self.consensus.lift_dual_residuals(now.dual_residuals))
            point = self._lifted(now.point)
            return self.program.entered(point, residuals, shift * primal, shift * dual)

        at = when((s.steps == 0) | jammed, enter, s.iterate)
        setbacks = jnp.where(jammed, 0, s.setbacks)
        centres = (s.gap < NEAR) & (now.residual > OFF_CENTRE * s.gap) & ~s.has_centred
        change, ahead = self.program.direction(at, Units(primal, dual, s.roundings), centres)
        longest, (least, most) = jnp.minimum(*ahead.lengths), TO_BOUNDARY
        length = jnp.minimum((least + (most - least) * jnp.minimum(longest, 1)) * longest, 1)
        gap = jnp.maximum(ahead.predicted, (1 - length) * ahead.mean)
        taken = jnp.isfinite(gap + jnp.sum(change.multiplier))
        setbacks = jnp.where(taken, jnp.where(length < SHORT, setbacks + 1, 0), setbacks + 2)
        return _State(
            select(taken, self.program.moved(at, change, length), at),
            dual / primal,
            s.is_cold,
            jnp.where(taken, gap / (primal * dual), s.gap),
            centres,
            s.roundings * jnp.where(taken, like(1, gap), RETREAT),
            jnp.where(primal > RUNAWAY * sizes[0], MOST_SETBACKS, setbacks),
            jnp.where(jammed, s.jams + 1, s.jams),
            s.steps + 1,
        )
