"""`Joint`, `Splitting` and `Linearized`: the steps, on the user's variables."""

from collections.abc import Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, like
from jaxpd._core.coefficients import Coefficients
from jaxpd._core.node import Node, static
from jaxpd._core.sharding import automatic_axes
from jaxpd._methods import steps
from jaxpd._methods.reuse import Factors, reused
from jaxpd._methods.state import State
from jaxpd._methods.steps import Block, Iterate
from jaxpd._packed import Packed, Point, pack, pack_point, unpack, unpack_point
from jaxpd._problem import Problem, check_problem, real_form
from jaxpd._subproblems.exact import decompose, exact_solver
from jaxpd.schedules import Schedule

T = TypeVar("T")
Products = dict[str, Array]


class Stepping:
    """What jaxpd's own drivers ask of a method. It is not public."""

    def prepared(self, problem: Problem, state: State) -> State:
        """The state with its products and factors made for this problem."""
        raise NotImplementedError

    def growth_limits(self, problem: Problem) -> dict[str, tuple[Array, Array]]:
        """The norm and strong convexity of each block that limits the growth of αβ."""
        return {}


class Method(Node, Stepping):
    """A way to take steps on the user's variables."""

    def init(
        self, problem: Problem, x: PyTree = None, y: PyTree = None, multiplier: PyTree = None
    ) -> State:
        """The state at k = 1."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State) -> State:
        """The state one step later."""
        raise NotImplementedError


class Scheduled(Method):
    """What the paper's methods share. Each is exactly its formulas: no scaling, restart or cap."""

    schedule: Schedule
    _tag: ClassVar[str]
    """How the keys of this method's factors begin."""

    def __post_init__(self) -> None:
        if not isinstance(self.schedule, Schedule):
            raise TypeError(
                f"schedule must be a Schedule, e.g. schedules.convex(), not {self.schedule!r:.60}."
            )

    def init(
        self, problem: Problem, x: PyTree = None, y: PyTree = None, multiplier: PyTree = None
    ) -> State:
        """The state at k = 1. What is not given starts at zero."""
        check_problem(problem)
        return _init(self, problem, pack_point(problem, x, y, multiplier))

    def step(self, problem: Problem, state: State) -> State:
        """The state one step later."""
        return _step(self, problem, state)

    def _advance(
        self, problem: Packed, iterate: Iterate, c: Coefficients, state: State
    ) -> tuple[Iterate, Products]:
        raise NotImplementedError

    def _factors(self, problem: Packed) -> Factors:
        raise NotImplementedError

    def _read_by_factors(self, problem: Problem) -> PyTree:
        return problem.f, problem.g, problem.A, problem.B

    def _products(self, problem: Packed, iterate: Iterate, c: Coefficients) -> Products:
        return {}

    def _ordered(self, items: Sequence[T]) -> tuple[T, ...]:
        """From (x, y) to the order of update, or back."""
        return tuple(items)

    def _names(self, problem: Packed) -> tuple[str, ...]:
        return self._ordered("xy"[: len(problem.functions)])

    def _pack(self, problem: Problem, state: State) -> tuple[Packed, Iterate, Coefficients]:
        functions, operators, b = pack(problem)
        point = pack_point(problem, state.x, state.y, state.multiplier, "state.")
        velocities = pack_point(problem, state.x_velocity, state.y_velocity, None).positions
        blocks = self._ordered(list(map(Block, point.positions, velocities)))
        return (
            Packed(self._ordered(functions), self._ordered(operators), b),
            Iterate(blocks, point.multiplier),
            Coefficients.at(self.schedule, jnp.asarray(state.k), b.dtype),
        )

    def prepared(self, problem: Problem, state: State) -> State:
        packed, iterate, c = self._pack(problem, state)
        products = self._products(packed, iterate, c)
        factors = reused(
            state.factors, self._read_by_factors(real_form(problem)), lambda: self._factors(packed)
        )
        return self._unpack(problem, iterate, jnp.asarray(state.k), products, factors)

    def _unpack(
        self, problem: Problem, iterate: Iterate, k: Array, products: Products, factors: Factors
    ) -> State:
        positions, velocities = zip(*self._ordered(iterate.blocks), strict=True)
        point = unpack_point(problem, Point(positions, iterate.multiplier))
        return State(*point, k, *unpack(problem, velocities), products, factors)


def check_method(method: Method) -> None:
    if not isinstance(method, Method):
        raise TypeError(
            "method must be Adaptive(), PrimalDual(primal_step, dual_step), Joint(schedule), "
            f"Splitting(schedule) or Linearized(schedule), not {method!r:.60}."
        )


def check_scheduled(method: Scheduled) -> None:
    """For what the paper proves, which holds only with a schedule."""
    if not isinstance(method, Scheduled):
        raise TypeError(
            "method must be Joint(schedule), Splitting(schedule) or Linearized(schedule), not "
            f"{method!r:.60}."
        )


@jax.jit
@automatic_axes
def _init(method: Scheduled, problem: Problem, point: PyTree) -> State:
    state = State(*unpack_point(problem, point), jnp.ones((), jnp.int32), None, None, {}, {})
    return method.prepared(problem, state)


@jax.jit
@automatic_axes
def _step(method: Scheduled, problem: Problem, state: State) -> State:
    if not any(key.startswith(method._tag) for key in state.factors):
        state = method.prepared(problem, state)
    iterate, products = method._advance(*method._pack(problem, state), state)
    return method._unpack(problem, iterate, state.k + 1, products, state.factors)


class Joint(Scheduled):
    """The paper's Algorithm 1: one argmin over both blocks. Without `g` it is Algorithm 3."""

    _tag = "joint"

    def _factors(self, problem: Packed) -> Factors:
        return {"joint": decompose(problem)}

    def _advance(
        self, problem: Packed, iterate: Iterate, c: Coefficients, state: State
    ) -> tuple[Iterate, Products]:
        solver = exact_solver(problem, state.factors["joint"])
        return steps.joint_step(problem, iterate, c, solver), {}


class _Alternating(Scheduled):
    swap: bool = static(default=False)

    def _ordered(self, items: Sequence[T]) -> tuple[T, ...]:
        return tuple(items[::-1] if self.swap else items)

    def growth_limits(self, problem: Problem) -> dict[str, tuple[Array, Array]]:
        packed = pack(problem)
        blocks = self._ordered(list(zip("xy", packed.functions, packed.operators, strict=False)))
        return {
            name: (A.norm_bound, jnp.asarray(f.strong_convexity))
            for i, (name, f, A) in enumerate(blocks)
            if i == 1 or self._is_inexact(A.gram_diagonal())
        }

    def _is_inexact(self, gram_diagonal: Array | None) -> bool:
        return False


class Splitting(_Alternating):
    """The paper's Algorithm 2: an exact argmin over x, then one over y.

    Args:
        schedule: The parameters.
        swap: Whether to update y first.
    """

    _tag = "spectrum"

    def _factors(self, problem: Packed) -> Factors:
        blocks = zip(self._names(problem), problem.functions, problem.operators, strict=True)
        return {f"spectrum_{z}": decompose(Packed((f,), (A,), problem.b)) for z, f, A in blocks}

    def _advance(
        self, problem: Packed, iterate: Iterate, c: Coefficients, state: State
    ) -> tuple[Iterate, Products]:
        blocks = zip(self._names(problem), problem.functions, problem.operators, strict=True)
        solvers = [
            exact_solver(Packed((f,), (A,), problem.b), state.factors[f"spectrum_{z}"])
            for z, f, A in blocks
        ]
        return steps.splitting_step(problem, iterate, c, solvers), {}


class Linearized(_Alternating):
    """Algorithm 2 with each argmin replaced by one prox: two products with each operator a step.

    Args:
        schedule: The parameters.
        swap: Whether to update y first.
    """

    _tag = "norm"

    def _is_inexact(self, gram_diagonal: Array | None) -> bool:
        return gram_diagonal is None or gram_diagonal.ndim > 0

    def _factors(self, problem: Packed) -> Factors:
        blocks = zip(self._names(problem), problem.operators, strict=True)
        return {f"norm_{z}": like(A.norm_bound, problem.b) for z, A in blocks}

    def _read_by_factors(self, problem: Problem) -> PyTree:
        return problem.A, problem.B

    def _products(self, problem: Packed, iterate: Iterate, c: Coefficients) -> Products:
        return self._named(problem, steps.lookahead_products(problem, iterate, c))

    def _advance(
        self, problem: Packed, iterate: Iterate, c: Coefficients, state: State
    ) -> tuple[Iterate, Products]:
        norms = [state.factors[f"norm_{z}"] for z in self._names(problem)]
        carried = [state.products.get(z) for z in self._names(problem)]
        iterate, products = steps.linearized_step(problem, iterate, c, norms, carried)
        return iterate, self._named(problem, products)

    def _named(self, problem: Packed, products: Sequence[Array | None]) -> Products:
        pairs = zip(self._names(problem), products, strict=True)
        return {name: product for name, product in pairs if product is not None}
