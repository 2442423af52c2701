"""The three steps, on packed arrays.

The paper's momentum Z is kept as the velocity Z − γx. In those terms each of its argmins is

    f(x) + ρ/2 ‖x − x̃‖² + ε/2 ‖x‖² + (whatever makes λ + αβ (A Zᵟ + B Hᵟ − b) the multiplier),

over both blocks at once (joint) or over one with the other's lookahead held (splitting).
"""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from jaxpd._core.arrays import like
from jaxpd._core.coefficients import Coefficients
from jaxpd._packed import Metric, Packed, Point
from jaxpd._subproblems.protocol import Part, Subproblem, SubproblemSolver


class Block(NamedTuple):
    """One primal variable with its velocity: (x, Z − γx) or (y, H − γy)."""

    position: Array
    velocity: Array

    def advance(self, position: Array, c: Coefficients) -> "Block":
        return Block(position, (position - self.position) / c.alpha)

    def lookahead(self, c: Coefficients) -> Array:
        """The point Zᵟ at which the multiplier sees the constraint."""
        return self.position + c.delta * self.velocity


class Iterate(NamedTuple):
    """The blocks in the order of their update, and the multiplier."""

    blocks: tuple[Block, ...]
    multiplier: Array

    @property
    def point(self) -> Point:
        return Point(tuple(block.position for block in self.blocks), self.multiplier)

    def advance(self, point: Point, c: Coefficients) -> "Iterate":
        blocks = zip(self.blocks, point.positions, strict=True)
        return Iterate(tuple(block.advance(x, c) for block, x in blocks), point.multiplier)


PLAIN = Metric()


def joint_step(
    problem: Packed, iterate: Iterate, c: Coefficients, solver: SubproblemSolver
) -> Iterate:
    """Algorithm 1, or Algorithm 3 if there is one block."""
    return iterate.advance(solver.solve(joint_subproblem(problem, iterate, c)), c)


def joint_subproblem(
    problem: Packed, iterate: Iterate, c: Coefficients, metric: Metric = PLAIN
) -> Subproblem:
    parts = tuple(_part(problem, iterate, i, c, metric) for i in range(len(iterate.blocks)))
    residual = problem.residual(iterate.point.positions)
    return _subproblem(parts, iterate.multiplier, residual, c, metric)


def splitting_step(
    problem: Packed, iterate: Iterate, c: Coefficients, solvers: Sequence[SubproblemSolver]
) -> Iterate:
    """Algorithm 2."""
    blocks = list(iterate.blocks)
    for i, solver in enumerate(solvers):
        held = tuple(b.position if j == i else b.lookahead(c) for j, b in enumerate(blocks))
        parts = (_part(problem, iterate, i, c, PLAIN),)
        sub = _subproblem(parts, iterate.multiplier, problem.residual(held), c, PLAIN)
        (position,), multiplier = solver.solve(sub)
        blocks[i] = blocks[i].advance(position, c)
    return Iterate(tuple(blocks), multiplier)


def linearized_step(
    problem: Packed,
    iterate: Iterate,
    c: Coefficients,
    norms: Sequence[Array],
    products: Sequence[Array | None],
) -> tuple[Iterate, tuple[Array | None, ...]]:
    """Algorithm 2 with θL²‖x − x̂‖² in place of θ‖A(x − x̂)‖², which leaves one prox a block.

    `products` is from `lookahead_products` or from the step before; the new ones are returned.
    """
    blocks = list(iterate.blocks)
    ahead = [
        A.apply(block.lookahead(c)) if product is None else product
        for A, block, product in zip(problem.operators, blocks, products, strict=True)
    ]

    def multiplier() -> Array:
        return iterate.multiplier + c.alpha * c.beta * sum(ahead, -problem.b)

    for i, (A, norm) in enumerate(zip(problem.operators, norms, strict=True)):
        blocks[i] = _linearized_block(problem, iterate, i, c, norm, multiplier())
        ahead[i] = A.apply(blocks[i].lookahead(c))
    kept = tuple(None if old is None else new for old, new in zip(products, ahead, strict=True))
    return Iterate(tuple(blocks), multiplier()), kept


def _linearized_block(
    problem: Packed, iterate: Iterate, i: int, c: Coefficients, norm: Array, multiplier: Array
) -> Block:
    f, A, x, rho, linear = _part(problem, iterate, i, c, PLAIN)
    q, block = c.theta * norm**2, iterate.blocks[i]
    to_centre = c.alpha * c.delta / (c.alpha + c.delta) * block.velocity  # x̂ − x
    move = (linear + q * to_centre - A.apply_adjoint(multiplier)) / (rho + q)
    return block.advance(f.prox_in_metric(x + move, 1 / (rho + q)), c)


def lookahead_products(
    problem: Packed, iterate: Iterate, c: Coefficients
) -> tuple[Array | None, ...]:
    """Each A Zᵟ that is worth carrying from step to step."""
    return tuple(
        A.apply(block.lookahead(c)) if A.diagonal() is None else None
        for A, block in zip(problem.operators, iterate.blocks, strict=True)
    )


def _part(problem: Packed, iterate: Iterate, i: int, c: Coefficients, metric: Metric) -> Part:
    f, (x, velocity), weight = problem.functions[i], iterate.blocks[i], metric.blocks[i]
    eta = (c.gamma + 1 / c.alpha) * weight + like(f.strong_convexity, x) * c.delta * c.beta
    rho = eta / (c.alpha * c.beta)
    linear = weight * velocity / (c.alpha * c.beta) - c.epsilon * x  # ρ(x̃ − x) − εx
    return Part(f, problem.operators[i], x, rho + c.epsilon, linear)


def _subproblem(
    parts: tuple[Part, ...], multiplier: Array, residual: Array, c: Coefficients, metric: Metric
) -> Subproblem:
    offset = c.alpha / (c.alpha + c.delta) * residual
    return Subproblem(parts, multiplier, offset, c.theta * metric.rows)
