"""A subproblem as a smooth function of the multiplier, or of x, whichever is smaller."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import like
from jaxpd._packed import Packed, Point
from jaxpd._subproblems.objective import Objective, Term
from jaxpd._subproblems.protocol import Part, Subproblem, prox_from
from jaxpd.functions import Structured
from jaxpd.operators import Identity, Operator


class Reduced(NamedTuple):
    """A subproblem with all but one unknown, w, eliminated by proxes.

    Attributes:
        objective: What w minimises.
        recover: The subproblem's solution, from w and each term's K w and gradient.
        change: The same less the subproblem's centre, from w and each K w.
        step_length: The terms of the step's squared length, from w and the terms' gradients.
    """

    objective: Objective
    recover: Callable[[Array, tuple[Array, ...], tuple[Array, ...]], Point]
    change: Callable[[Array, tuple[Array, ...]], Point]
    step_length: Callable[[Array, tuple[Array, ...]], list[Array]]


def in_multiplier(sub: Subproblem) -> Reduced:
    """w is the change of the multiplier. Each block follows from it by its prox."""
    subgradients = [-part.operator.apply_adjoint(sub.multiplier) for part in sub.parts]
    steps = [1 / part.rho for part in sub.parts]

    def prox_arguments(i: int, z: Array) -> tuple[Array, Array, Array, Array]:
        part = sub.parts[i]
        return part.position, subgradients[i], (part.linear - z) * steps[i], steps[i]

    def term(i: int) -> Term:
        f, A = sub.parts[i][:2]
        return Term(
            A.T,
            lambda z: -f.prox_increment(*prox_arguments(i, z)),
            f.entrywise,
            diagonal=lambda z: steps[i] * _prox_diagonal(f, *prox_arguments(i, z)),
        )

    def recover(w: Array, products: tuple[Array, ...], gradients: tuple[Array, ...]) -> Point:
        positions = tuple(
            prox_from(sub.parts[i].function, *prox_arguments(i, z)) for i, z in enumerate(products)
        )
        return Point(positions, sub.multiplier + w)

    def change(w: Array, products: tuple[Array, ...]) -> Point:
        return Point(tuple(-move for move in objective.term_gradients(products)), w)

    def step_length(w: Array, gradients: tuple[Array, ...]) -> list[Array]:
        moves = (part.rho * d * d for part, d in zip(sub.parts, gradients, strict=True))
        return [*moves, w / sub.theta * w]

    diagonal = jnp.broadcast_to(1 / sub.theta, sub.offset.shape)
    objective = Objective(diagonal, None, -sub.offset, tuple(map(term, range(len(sub.parts)))))
    return Reduced(objective, recover, change, step_length)


def in_variable(sub: Subproblem, hessian: Operator | None) -> Reduced:
    """w is the change of x. Needs `can_eliminate`; `hessian` is f's, if it is constant."""
    (f, A, x, rho, momentum), *others = sub.parts
    second = others[0] if others else None

    def followers(z: Array) -> tuple[list[Array], Array]:
        """The changes of y and of the multiplier."""
        if second is None:
            return [], sub.theta * (sub.offset + z)
        move = second.function.prox_increment(*_y_prox(sub, second, z))
        return [move], sub.theta * (sub.offset + z + second.operator.apply(move))

    def change(w: Array, products: tuple[Array, ...]) -> Point:
        moves, multiplier = followers(products[0])
        return Point((w, *moves), multiplier)

    def recover(w: Array, products: tuple[Array, ...], gradients: tuple[Array, ...]) -> Point:
        y = [prox_from(part.function, *_y_prox(sub, part, products[0])) for part in others]
        return Point((x + w, *y), sub.multiplier + gradients[0])

    def step_length(w: Array, gradients: tuple[Array, ...]) -> list[Array]:
        return [rho * w * w, gradients[0] / sub.theta * gradients[0]]

    def diagonal_part(z: Array) -> Array:
        assert second is not None
        arguments = _y_prox(sub, second, z)
        yielding = sub.theta * like(second.operator.diagonal(), z) ** 2 * arguments[-1]
        return sub.theta * jnp.maximum(
            1 - yielding * _prox_diagonal(second.function, *arguments), 0
        )

    entrywise = second is None or second.function.entrywise
    ceiling = 0.0 if second is None else sub.theta
    terms = [Term(A, lambda z: followers(z)[1], entrywise, ceiling, diagonal_part)]
    gradient = f.gradient_on_domain
    diagonal = jnp.broadcast_to(rho, x.shape)
    if hessian is None:
        terms += [Term(Identity(x.shape), lambda z: gradient(x + z) - gradient(x), f.entrywise)]
    elif (entries := hessian.diagonal()) is not None:
        diagonal, hessian = diagonal + like(entries, x), None
    linear = gradient(x) + A.apply_adjoint(sub.multiplier) - momentum
    return Reduced(Objective(diagonal, hessian, linear, tuple(terms)), recover, change, step_length)


def _y_prox(sub: Subproblem, part: Part, z: Array) -> tuple[Array, Array, Array, Array]:
    """The arguments of the prox that gives y once A d = z."""
    B = part.operator
    step = 1 / (part.rho + sub.theta * like(B.diagonal(), z) ** 2)
    shift = (part.linear - B.apply_adjoint(sub.theta * (sub.offset + z))) * step
    return part.position, -B.apply_adjoint(sub.multiplier), shift, step


def _prox_diagonal(f: Structured, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
    v = x + step * subgradient + shift
    diagonal = f.prox_diagonal(v, f.prox_in_metric(v, step), step)
    assert diagonal is not None
    return diagonal


def can_eliminate(g: Structured, B: Operator) -> bool:
    """Whether the block's own argmin is one prox."""
    diagonal = B.diagonal()
    return diagonal is not None and (g.entrywise or not diagonal.ndim)


class Space(NamedTuple):
    """Where Newton's method works: in the variable of block `block`, or in the multiplier."""

    block: int | None
    size: int


def spaces(problem: Packed, may_copy: bool = False) -> list[Space]:
    """The spaces that the structure allows, the best first. See `Consensus` for `may_copy`."""
    blocks = list(zip(problem.functions, problem.operators, strict=True))
    options = [Space(None, problem.b.size)]
    for i, (f, A) in enumerate(blocks):
        others = blocks[:i] + blocks[i + 1 :]
        if (f.traits.smooth or (may_copy and others)) and all(
            can_eliminate(*other) for other in others
        ):
            options.append(Space(i, A.source.size))

    def cost(space: Space) -> int:
        # The prox of a coupled smooth function is a linear solve of its own.
        inner = [A.source.size for f, A in blocks if f.traits.smooth and not f.entrywise]
        return space.size + sum(inner) * (space.block is None)

    return sorted(options, key=cost)
