"""The Lyapunov function behind the convergence theorems."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxpd._core.arrays import dot, like
from jaxpd._methods.methods import Joint, Linearized, Scheduled, check_scheduled
from jaxpd._methods.state import State
from jaxpd._packed import pack, pack_point
from jaxpd._problem import Problem, check_problem


def energy(problem: Problem, method: Scheduled, saddle_point: Any) -> Callable[[State], Array]:
    """The method's energy as a function of its state, ready to pass to `run` as `observe`.

    While `schedules.check` passes, a step raises it by at most δαβε/2 (‖x*‖² + ‖y*‖²).

    Args:
        problem: The problem.
        method: The method that made the states.
        saddle_point: A `Solution`, or a tuple `(x, y, multiplier)`.
    """
    check_problem(problem)
    check_scheduled(method)
    positions, multiplier = pack_point(problem, *_parts(problem, saddle_point), "saddle_point.")
    optimum = method._ordered(positions)
    norms = [A.norm_bound for A in method._ordered(pack(problem).operators)]

    def squared(v: Array) -> Array:
        return dot(v, v)

    def of(state: State) -> Array:
        packed, iterate, c = method._pack(problem, state)
        current = iterate.point.positions
        values = (f(x) for f, x in zip(packed.functions, current, strict=True))
        gap = sum(values) - packed.objective(optimum) + dot(multiplier, packed.residual(current))
        total = c.delta**2 * c.beta * (gap + c.epsilon / 2 * sum(map(squared, current)))
        total += c.delta / 2 * squared(iterate.multiplier - multiplier)
        for i, (block, A) in enumerate(zip(iterate.blocks, packed.operators, strict=True)):
            ahead = block.lookahead(c) - optimum[i]
            total += squared(ahead) / 2
            total += (c.delta * c.gamma - 1) / 2 * squared(block.position - optimum[i])
            coupling = c.delta * (c.alpha * c.beta) ** 2 / 2
            if i == 1 and not isinstance(method, Joint):
                total += coupling * squared(A.apply(ahead))
            if isinstance(method, Linearized):
                bound = squared(like(norms[i], ahead) * ahead)
                total += coupling * (bound - squared(A.apply(ahead)))
        return total

    return of


def _parts(problem: Problem, saddle_point: Any) -> tuple[Any, Any, Any]:
    if hasattr(saddle_point, "multiplier"):
        saddle_point = saddle_point.x, saddle_point.y, saddle_point.multiplier
    if not isinstance(saddle_point, tuple | list) or len(saddle_point) != 3:
        raise TypeError(
            "saddle_point must be a Solution or a tuple (x, y, multiplier), with y = None if there "
            f"is no g, not {saddle_point!r:.60}."
        )
    x, y, multiplier = saddle_point
    for name, part in {"x": x, "y": y, "multiplier": multiplier}.items():
        if part is None and (name != "y" or problem.g is not None):
            raise ValueError(f"saddle_point.{name} is missing; pass the Solution from solve.")
    return x, y, multiplier
