"""What a shortcut is: a quick way to solve a problem that may give up.

It uses structure that the plan's engine cannot, and works within a budget. Its point is judged on
the whole problem, and the engine goes on from any that does not pass.
"""

from typing import NamedTuple, Protocol

from jax import Array

from jaxpd._core.arrays import PyTree, like
from jaxpd._engines.protocol import StepSizes
from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling

NEAR = 0.05
"""From a point with a larger error, an engine takes longer than from the start it was given."""
WARM_BETA = 1e3
"""The time scale to ask for at a point that is near a solution. An engine lowers it to suit."""


class Attempt(NamedTuple):
    """Where a shortcut ended."""

    point: Point
    steps: Array


class Shortcut(Protocol):
    """A pytree, and part of the plan."""

    @property
    def description(self) -> str:
        """A few words for `explain`."""

    @property
    def factorises(self) -> bool:
        """As for an engine."""

    def prepare(self, problem: Packed, scaling: Scaling) -> PyTree:
        """Work that a path or a batch does only once, if its members agree on what it reads."""

    def attempt(
        self,
        problem: Packed,
        scaling: Scaling,
        prepared: PyTree,
        start: Point,
        tol: Array,
        max_steps: Array,
    ) -> Attempt:
        """Take at most `max_steps` steps, and none from a start that is a solution."""


class BatchShortcut(Shortcut, Protocol):
    """One whose members gain from running in lockstep."""

    def shared(self, problem: Packed) -> PyTree:
        """What they must agree on for that."""


def warm_step_sizes(primal_weight: Array) -> StepSizes:
    """For an engine that goes on from a shortcut's point."""
    return StepSizes(like(WARM_BETA, primal_weight), primal_weight)
