"""What an engine is: a way to take steps. It knows nothing of stopping."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jax import Array

from jaxpd._problem import Packed, Point
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.monitor import Limits as Limits


class StepSizes(NamedTuple):
    """What a warm start keeps besides the point. Zero stands for unknown.

    Attributes:
        beta: The time scale that was reached.
        primal_weight: The size of the multiplier over that of the variables.
    """

    beta: Array
    primal_weight: Array


class Stepper(Protocol):
    """An engine at work on one problem. Its state is any pytree."""

    def start(self, point: Point, step_sizes: StepSizes) -> Any: ...

    def advance(self, state: Any, assessment: Assessment, most: Array) -> tuple[Any, Array]:
        """Step until a check is due, but at `most` so often. It returns the steps' number too.

        `assessment` is that of the state as it stands.
        """

    def point(self, state: Any) -> Point: ...

    def step_sizes(self, state: Any) -> StepSizes: ...


@runtime_checkable
class Witnessing(Protocol):
    """A stepper that also has a point inside the functions' domains, which the judge may use."""

    def witness(self, state: Any) -> Point: ...


class Engine(Protocol):
    """A choice of engine. It is a pytree, and part of the plan."""

    @property
    def limits(self) -> Limits: ...

    @property
    def factorises(self) -> bool:
        """Whether it takes Newton steps, and so needs the working precision and a matrix's room."""

    def prepare(self, problem: Packed, scaling: Scaling) -> Stepper:
        """Do what all steps share."""


@runtime_checkable
class Keeping(Protocol):
    """An engine that can go on with the Newton matrix of an earlier solve on the same operators.

    It has none while `kept` is `None`.
    """

    @property
    def kept(self) -> Any: ...

    def nothing_kept(self, problem: Packed) -> Any:
        """The `kept` for a first solve, or `None` if keeping would not pay."""

    def keeping(self, kept: Any) -> Engine: ...

    def to_keep(self, state: Any) -> Any:
        """From its stepper's state, the `kept` for the next solve."""
