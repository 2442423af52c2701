"""What a solver is: a way to take steps. `_termination` judges the points that it shows.

A `Solver` holds settings, and is part of the plan. For one problem it prepares a `Stepper`, whose
state is any pytree. The methods that raise `NotImplementedError` are required.

For `composite(f, g, M)` the `Packed` problem has the functions (f, g) and the operators (M, −I),
and under a smooth loss the point of an x is ((x, Mx), ∇g(Mx)). The functions have
`prox_in_metric` and `gradient_on_domain`.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, like
from jaxpd._core.node import Node
from jaxpd._packed import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.monitor import Limits as Limits

WARM_ERROR = 0.05
"""A point with a larger error is a worse start for Newton's method than none."""
WARM_BETA = 1e3
"""The β to ask for at a point near a solution. Newton's method lowers it to suit the error."""


class StepSizes(NamedTuple):
    """What a warm start keeps besides the point. Zero stands for unknown.

    Attributes:
        beta: √(θ/ρ), for the penalty θ on the constraint and the proximal weight ρ.
        primal_weight: The size of the multiplier over that of the variables.
    """

    beta: Array
    primal_weight: Array

    @classmethod
    def unknown(cls, like: Array) -> "StepSizes":
        return cls(jnp.zeros((), like.dtype), jnp.zeros((), like.dtype))

    @classmethod
    def warm(cls, primal_weight: Array) -> "StepSizes":
        """For Newton's method at another solver's point."""
        return cls(like(WARM_BETA, primal_weight), primal_weight)


class Stepper(Node):
    """A solver at work on one problem."""

    def start(self, point: Point, step_sizes: StepSizes) -> Any:
        raise NotImplementedError

    def advance(self, state: Any, now: Assessment, most: Array) -> tuple[Any, Array]:
        """The state when the next check is due, and the number of steps that it took.

        `now` is the check of the state as it stands. `most` limits the steps, and may be zero.
        """
        raise NotImplementedError

    def point(self, state: Any) -> Point:
        raise NotImplementedError

    def step_sizes(self, state: Any) -> StepSizes:
        return StepSizes.unknown(self.point(state).multiplier)

    def gives_up(self, state: Any) -> Array:
        """Whether the second solver of a `Then` should take over."""
        return jnp.asarray(False)

    def interior_point(self, state: Any) -> Point | None:
        """A second point, inside the functions' domains, whose duality gap the check may use."""
        return None

    def workspace(self, state: Any) -> PyTree:
        """What the next solve of a path goes on with; see `Solver.first_workspace`."""
        return None


class Solver(Node):
    """A choice of method. Its settings are `static` fields, and only arrays are leaves."""

    stops_itself: ClassVar[bool] = False
    """Whether one `advance` goes all the way by an error estimate of its own. As a first solver it
    then gets a blank `now`, and is checked once, at its end. Any other is checked after each
    `advance`; `_solve/attempt.py` ends its run, and counts that as one step."""

    @property
    def factorises(self) -> bool:
        """Whether it takes Newton steps, which need the working precision and a matrix's memory."""
        return False

    @property
    def description(self) -> str:
        """A few words for `explain`."""
        raise NotImplementedError

    @property
    def limits(self) -> Limits:
        raise NotImplementedError

    def prepare(self, problem: Packed, scaling: Scaling, tol: Array) -> Stepper:
        raise NotImplementedError

    def shared(self, problem: Packed) -> PyTree:
        """What the members of a batch must have in common to gain from running in lockstep."""
        return problem.operators[0]

    def set_up(self, problem: Packed) -> Self:
        """The solver with a factor or Gram matrix in a field. A path or a batch makes it once."""
        return self

    def first_workspace(self, problem: Packed) -> PyTree:
        """An empty Newton matrix, if the solves of a path gain from handing theirs on."""
        return None

    def with_workspace(self, workspace: PyTree) -> Self:
        return self
