"""The plan: every choice that `solve` makes, and every size limit behind them."""

import functools
from typing import Any, NamedTuple

import jax

from jaxpd._core.node import Node, static
from jaxpd._engines.protocol import Engine
from jaxpd._engines.restarted import Restarted
from jaxpd._engines.semismooth import AugmentedLagrangian
from jaxpd._linalg.dense import DenseCholesky
from jaxpd._linalg.iterative import ConjugateGradients
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._problem import Packed, Problem, pack
from jaxpd._subproblems.exact import MAX_FACTOR_SIZE
from jaxpd._subproblems.spaces import Space, spaces

LINEAR_SOLVERS = ("dense", "iterative")
"""The names by which a user overrides the choice of linear algebra."""
MAX_ENTRYWISE_SIZE = 2500
"""The largest Newton matrix for entrywise functions, whose updates touch only a few rows."""
COSTLY_PRODUCT = 5e7
"""With this many entries in a dense matrix, a first-order step is so slow that any factor pays."""
MAX_ASSEMBLY_COST = {"blocks": 2e9, "low_rank": 2e9, None: 1e8}
"""The most multiplications for forming it anew at every step, by the structure of the Jacobian."""
NEWTON_VECTORS, FIRST_ORDER_VECTORS, NEWTON_MATRICES = 40, 12, 4
"""About how many copies of the variables, and of Newton's matrix, an engine holds."""


class Context(NamedTuple):
    """What the plan depends on, besides the problem's structure.

    Attributes:
        transformed: Whether the call is under a JAX transformation. The program may then be
            exported, sharded or cached, so it must not call back to the host.
        linear_solver: The user's choice, if any.
    """

    transformed: bool = True
    linear_solver: str | None = None


class Notes(NamedTuple):
    """A plan in words, for `explain`. `numbers` is how many floats the solve holds."""

    engine: str
    linear_algebra: str
    reason: str
    numbers: int
    advice: str = ""


class Plan(Node):
    """How a problem is solved and differentiated.

    Attributes:
        engine: What takes the steps.
        block: The block in whose variable derivatives are solved for, or `None` for the multiplier.
        linear_solver: What solves for them.
    """

    engine: Engine
    block: int | None = static()
    linear_solver: LinearSolver
    notes: Notes = static()


def make_plan(problem: Problem, context: Context) -> Plan:
    """The plan for a problem, or for its shapes alone. Nothing is compiled."""
    leaves, structure = jax.tree.flatten(problem)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    return _plan_for_structure(structure, types, context)


@functools.lru_cache(maxsize=256)
def _plan_for_structure(structure: Any, types: tuple, context: Context) -> Plan:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    return jax.eval_shape(
        lambda problem: choose(pack(problem), context), structure.unflatten(leaves)
    )


def choose(problem: Packed, context: Context) -> Plan:
    """The first engine that suits the problem."""
    space = spaces(problem, may_copy=True)[0]
    vectors = problem.b.size + sum(A.source.size for A in problem.operators)
    asked = context.linear_solver and f'linear_solver="{context.linear_solver}" asks for it'
    obstacle = asked if context.linear_solver == "iterative" else _why_not_dense(problem, space)
    if obstacle is None or context.linear_solver == "dense":
        dense = DenseCholesky()
        unknown = "the multiplier" if space.block is None else "xy"[space.block]
        notes = Notes(
            f"proximal augmented Lagrangian, with semismooth Newton in {unknown}",
            f"dense Cholesky of a {space.size:,} × {space.size:,} matrix",
            asked or "Newton's matrix is small enough to factorise",
            NEWTON_VECTORS * vectors + NEWTON_MATRICES * space.size**2,
        )
        return Plan(AugmentedLagrangian(space.block, dense), space.block, dense, notes)
    notes = Notes(
        "first-order steps with restarts",
        "none, and conjugate gradients for derivatives",
        obstacle,
        FIRST_ORDER_VECTORS * vectors,
        "each digit costs more than the one before, so ask for no tighter tol than you need",
    )
    return Plan(Restarted(), space.block, ConjugateGradients(), notes)


def _why_not_dense(problem: Packed, space: Space) -> str | None:
    dense = (A for A in problem.operators if A.traits.dense)
    costly = sum(A.source.size * A.target.size for A in dense) >= COSTLY_PRODUCT
    if space.size > (limit := MAX_FACTOR_SIZE if costly else MAX_ENTRYWISE_SIZE):
        return f"Newton's matrix would have {space.size:,} rows, and the limit is {limit:,}"
    for i, (f, A) in enumerate(zip(problem.functions, problem.operators, strict=True)):
        if not A.can_be_factorised:
            return f"{'AB'[i]} is too large to hold as a dense matrix"
        is_constant = i == space.block and f.constant_hessian(problem.zeros()[i]) is not None
        limit_of_cost = MAX_ASSEMBLY_COST.get(f.jacobian, MAX_ASSEMBLY_COST[None])
        if not (f.entrywise or is_constant) and space.size**2 * A.source.size > limit_of_cost:
            return f"{'fg'[i]} couples its entries, which makes Newton's matrix too dear to form"
    return None
