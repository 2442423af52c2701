"""A solver on the epigraph of an ∞-norm, where a fit in that norm is an LP or a QP.

g(y) = w‖y − c‖∞ is the least wt with y − t ≤ c ≤ y + t. So x gains the entry t, and the
constraint is written twice: for y − t, and for y + t.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import largest, like
from jaxpd._core.node import build
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd._solvers.protocol import Limits, Solver, Stepper, StepSizes
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.optimality import assess
from jaxpd.functions import Box, Concatenated, Linear, Peak
from jaxpd.operators import Dense, Diagonal


class Lifting(NamedTuple):
    original: Packed
    peak: Peak

    @classmethod
    def of(cls, problem: Packed) -> "Lifting | None":
        """If g is such a norm, A is a dense matrix and B is diagonal."""
        (A, *others), zeros = problem.operators, problem.zeros()
        if not (others and A.traits.dense and all(z.ndim == 1 for z in zeros)):
            return None
        peak = problem.functions[1].peak(zeros[1])
        return None if peak is None or others[0].diagonal() is None else cls(problem, peak)

    @property
    def _factors(self) -> Array:
        return jnp.zeros_like(b := self.original.b) + like(self.original.operators[1].diagonal(), b)

    @property
    def problem(self) -> Packed:
        ((f, _), (A, _), b), B = self.original, self._factors
        matrix, centre, far = (
            A.to_dense(b.dtype),
            jnp.broadcast_to(self.peak.centre, b.shape),
            jnp.full_like(b, jnp.inf),
        )
        cost = build(Linear, c=self.peak.weight[None])
        bounds = build(Box, lower=jnp.r_[-far, centre], upper=jnp.r_[centre, far])
        return Packed(
            (Concatenated([f, cost], ((A.source.size,), (1,))), bounds),
            (Dense(jnp.c_[jnp.r_[matrix, matrix], jnp.r_[B, -B]]), Diagonal(jnp.r_[B, B])),
            jnp.r_[b, b],
        )

    def lift(self, point: Point) -> Point:
        (x, y), multiplier = point
        level = largest(y - self.peak.centre)
        upper = jnp.where(self._factors * multiplier < 0, multiplier, 0)
        positions = jnp.append(x, level), jnp.r_[y - level, y + level]
        return Point(positions, jnp.r_[upper, multiplier - upper])

    def lower(self, point: Point) -> Point:
        """Entries at a bound get exactly the level, so that they tie."""
        (x, y), multiplier = point
        (below, above), level = y.reshape(2, -1), x[-1]
        y = jnp.where(above == self.peak.centre, above - level, below + level)
        return Point((x[:-1], y), multiplier.reshape(2, -1).sum(axis=0))


class OnEpigraph(Solver):
    solver: Solver

    factorises = True

    @property
    def description(self) -> str:
        return f"{self.solver.description}, on the norm's epigraph"

    @property
    def limits(self) -> Limits:
        return self.solver.limits

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        lifting = Lifting.of(problem)
        assert lifting is not None
        scaling = find_scaling(lifted := lifting.problem)
        return _Stepper(lifting, lifted, scaling, tol, self.solver.prepare(lifted, scaling, tol))


class _Stepper(Stepper):
    lifting: Lifting
    lifted: Packed
    scaling: Scaling
    tol: Array
    inner: Stepper

    def start(self, point: Point, step_sizes: StepSizes) -> Any:
        return self.inner.start(self.lifting.lift(point), step_sizes)

    def advance(self, state: Any, now: Assessment, most: Array) -> tuple[Any, Array]:
        own = assess(self.lifted, self.scaling, self.inner.point(state), self.tol)
        return self.inner.advance(state, own, most)

    def point(self, state: Any) -> Point:
        return self.lifting.lower(self.inner.point(state))

    def step_sizes(self, state: Any) -> StepSizes:
        return self.inner.step_sizes(state)

    def gives_up(self, state: Any) -> Array:
        return self.inner.gives_up(state) | ~self.lifting.peak.is_all
