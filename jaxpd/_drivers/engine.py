"""What `solve` needs of a way to take steps, and the one that takes a user's method as it is."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._drivers.optimality import Report
from jaxpd._methods.methods import Linearized, Method
from jaxpd._methods.state import State
from jaxpd._problem import Point, Problem


class Pace(NamedTuple):
    """What a warm start keeps besides the point: β, and the ratio of dual to primal scale."""

    beta: Array
    balance: Array


class Engine(Protocol):
    @property
    def interval(self) -> int:
        """The steps between two checks."""

    @property
    def max_steps(self) -> int:
        """The default limit."""

    def patience(self, steps: Array) -> Array | int:
        """How many steps may pass without progress, after this many."""

    def start(self, point: Point, pace: Pace) -> Any: ...

    def advance(self, state: Any, report: Report, count: Array) -> Any:
        """Take `count` steps, from 0 to `interval`. `report` is on the state as it stands."""

    def point(self, state: Any) -> Point: ...

    def pace(self, state: Any) -> Pace: ...


class Verbatim(NamedTuple):
    """A method exactly as its formulas say."""

    problem: Problem
    method: Method

    @property
    def interval(self) -> int:
        return 20 if isinstance(self.method, Linearized) else 1

    @property
    def max_steps(self) -> int:
        return 100_000 if isinstance(self.method, Linearized) else 10_000

    def patience(self, steps: Array) -> Array:
        return 50 * self.interval + 3 * steps // 4

    def start(self, point: Point, pace: Pace) -> State:
        return self.method.init(self.problem, *self.problem._unpack_point(point))

    def advance(self, state: State, report: Report, count: Array) -> State:
        return jax.lax.fori_loop(0, count, lambda _, s: self.method.step(self.problem, s), state)

    def point(self, state: State) -> Point:
        return self.problem._pack_point(state.x, state.y, state.multiplier)

    def pace(self, state: State) -> Pace:
        unset = jnp.zeros((), self.problem._dtype)
        return Pace(unset, unset)
