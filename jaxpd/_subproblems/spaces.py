"""A subproblem as a smooth function of the multiplier, or of x, whichever is smaller."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import eps, like
from jaxpd._core.reductions import total
from jaxpd._problem import Point
from jaxpd._subproblems.objective import Objective, Term
from jaxpd._subproblems.subproblem import Part, Subproblem, prox_from
from jaxpd.functions import Function
from jaxpd.operators import Identity, Operator


class Reduced(NamedTuple):
    """A subproblem with all but one unknown, w, eliminated by proxes.

    Attributes:
        objective: What w minimises.
        recover: The subproblem's solution, from w and the terms' images of it.
        travel: The squared length of the whole step, from w and the terms' slopes.
    """

    objective: Objective
    recover: Callable[[Array, tuple[Array, ...]], Point]
    travel: Callable[[Array, tuple[Array, ...]], Array]


def in_multiplier(sub: Subproblem) -> Reduced:
    """w is the change of the multiplier. Each block follows from it by its prox."""
    subgradients = [-part.operator._adjoint(sub.multiplier) for part in sub.parts]

    def prox_arguments(i: int, z: Array) -> tuple[Array, Array, Array, Array]:
        part = sub.parts[i]
        return part.position, subgradients[i], (part.pull - z) / part.rho, 1 / part.rho

    def term(i: int) -> Term:
        f, A = sub.parts[i][:2]
        return Term(A.T, lambda z: -f._prox_near(*prox_arguments(i, z)), f._entrywise)

    def recover(w: Array, images: tuple[Array, ...]) -> Point:
        positions = tuple(
            prox_from(sub.parts[i].function, *prox_arguments(i, z)) for i, z in enumerate(images)
        )
        return Point(positions, sub.multiplier + w)

    def travel(w: Array, slopes: tuple[Array, ...]) -> Array:
        moves = (total(part.rho * d * d) for part, d in zip(sub.parts, slopes, strict=True))
        return sum(moves, total(w / sub.theta * w))

    diagonal = jnp.broadcast_to(1 / sub.theta, sub.offset.shape)
    terms = tuple(map(term, range(len(sub.parts))))
    return Reduced(Objective(diagonal, None, -sub.offset, terms), recover, travel)


def in_variable(sub: Subproblem, hessian: Operator | None) -> Reduced:
    """w is the change of x. Needs `can_eliminate`; `hessian` is f's, if it is constant."""
    (f, A, x, rho, pull), *others = sub.parts
    second = others[0] if others else None

    def multiplier_change(z: Array) -> Array:
        e = sub.offset + z
        if second is not None:
            e += second.operator._apply(second.function._prox_near(*_y_prox(sub, second, z)))
        return sub.theta * e

    def recover(w: Array, images: tuple[Array, ...]) -> Point:
        y = [prox_from(part.function, *_y_prox(sub, part, images[0])) for part in others]
        return Point((x + w, *y), sub.multiplier + multiplier_change(images[0]))

    def travel(w: Array, slopes: tuple[Array, ...]) -> Array:
        return total(rho * w * w) + total(slopes[0] / sub.theta * slopes[0])

    entrywise = second is None or second.function._entrywise
    noise = (8 * eps(x) * sub.theta) if second is not None else 0.0
    terms = [Term(A, multiplier_change, entrywise, noise)]
    gradient = jax.grad(f._value_on_domain)
    diagonal = jnp.broadcast_to(rho, x.shape)
    if hessian is None:
        terms += [Term(Identity(x.shape), lambda z: gradient(x + z) - gradient(x), f._entrywise)]
    elif (entries := hessian._diagonal()) is not None:
        diagonal, hessian = diagonal + like(entries, x), None
    linear = gradient(x) + A._adjoint(sub.multiplier) - pull
    return Reduced(Objective(diagonal, hessian, linear, tuple(terms)), recover, travel)


def _y_prox(sub: Subproblem, part: Part, z: Array) -> tuple[Array, Array, Array, Array]:
    """The arguments of the prox that gives y once A d = z."""
    B = part.operator
    stiffness = part.rho + sub.theta * like(B._diagonal(), z) ** 2
    nudge = (part.pull - B._adjoint(sub.theta * (sub.offset + z))) / stiffness
    return part.position, -B._adjoint(sub.multiplier), nudge, 1 / stiffness


def can_eliminate(g: Function, B: Operator) -> bool:
    """Whether the block's own argmin is one prox."""
    diagonal = B._diagonal()
    return diagonal is not None and (g._entrywise or not diagonal.ndim)
