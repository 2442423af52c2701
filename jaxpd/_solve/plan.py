"""The plan: every choice that `solve` makes, and every size limit behind them."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax

from jaxpd._core.node import Node, static, walk
from jaxpd._engines.interior import InteriorPoint
from jaxpd._engines.protocol import Engine
from jaxpd._engines.restarted import Restarted
from jaxpd._engines.semismooth import AugmentedLagrangian
from jaxpd._linalg.condensed import Condensed
from jaxpd._linalg.dense import DenseCholesky
from jaxpd._linalg.iterative import ConjugateGradients
from jaxpd._linalg.protocol import LinearSolver, System
from jaxpd._linalg.sparse import SparseLDL
from jaxpd._problem import Packed, Problem, is_composite, pack
from jaxpd._scaling.equilibration import is_always_feasible
from jaxpd._solve.factorisations import (
    SPARSE_SOLVERS,
    SparseChoice,
    choose_sparse,
    dense_cost,
    newton_system,
)
from jaxpd._solve.shortcuts import NO_SHORTCUTS, Shortcuts, choose_shortcuts
from jaxpd._subproblems.exact import MAX_FACTOR_SIZE
from jaxpd._subproblems.interior import augmented_system, eliminated_block, is_piecewise_quadratic
from jaxpd._subproblems.spaces import Space, spaces
from jaxpd.operators import pattern_digests, rely_on_patterns

LINEAR_SOLVERS = ("dense", "iterative", *SPARSE_SOLVERS)
"""The names by which a user overrides the choice of linear algebra."""
MAX_ENTRYWISE_SIZE = 2500
"""The largest Newton matrix for entrywise functions, whose updates touch only a few rows."""
COSTLY_PRODUCT = 5e7
"""With this many entries in a dense matrix, a first-order step is so slow that any factor pays."""
MAX_ASSEMBLY_COST = {"blocks": 2e9, "low_rank": 2e9, None: 1e8}
"""The most multiplications for forming it anew at every step, by the structure of the Jacobian."""
TINY_STEP_COST = 20_000
"""Nanoseconds. With steps this quick, a second of compiling outweighs a thousand solves."""
NEWTON_VECTORS, FIRST_ORDER_VECTORS, NEWTON_MATRICES = 40, 12, 4
"""About how many copies of the variables, and of Newton's matrix, an engine holds."""
INTERIOR = "proximal method of multipliers, with one interior Newton step for each subproblem"


class Context(NamedTuple):
    """What the plan depends on, besides the problem's structure.

    Attributes:
        transformed: Whether the call is under a JAX transformation. The program may then be
            exported, sharded or cached, so it must not call back to the host.
        linear_solver: The user's choice, if any.
        patterns: A key for the sparse patterns. Only `make_plan` gives it.
    """

    transformed: bool = True
    linear_solver: str | None = None
    patterns: tuple | None = None


@dataclasses.dataclass(frozen=True)
class Notes:
    """A plan in words, for `explain`. `numbers` is how many floats the solve holds.

    What varies with a sparse pattern is not compared, so that it compiles nothing anew.
    """

    engine: str
    linear_algebra: str = dataclasses.field(compare=False)
    reason: str = dataclasses.field(compare=False)
    numbers: int = dataclasses.field(compare=False)
    advice: str = ""


class Plan(Node):
    """How a problem is solved and differentiated.

    Attributes:
        engine: What takes the steps.
        block: The block in whose variable derivatives are solved for, or `None` for the multiplier.
        linear_solver: What solves for them.
        shortcuts: What is tried before the engine.
        lean: An engine that compiles in half the time, to try first outside a transformation.
    """

    engine: Engine
    block: int | None = static()
    linear_solver: LinearSolver
    notes: Notes = static()
    shortcuts: Shortcuts = NO_SHORTCUTS
    lean: Engine | None = None


def make_plan(problem: Problem, context: Context) -> Plan:
    """The plan for a problem, or for its shapes alone. Nothing is compiled."""
    leaves, structure = jax.tree.flatten(problem)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    plan = _plan_for_structure(
        structure, types, context._replace(patterns=pattern_digests(problem))
    )
    return _relying_on(problem, plan)


@functools.lru_cache(maxsize=64)
def _plan_for_structure(structure: Any, types: tuple, context: Context) -> Plan:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    plans: list[Plan] = []  # as a result, a plan's index arrays would become shapes

    def decide(problem: Problem) -> None:
        plan = choose(packed := pack(problem), context)
        suits = is_composite(problem) and context.linear_solver is None
        shortcuts = choose_shortcuts(packed, suits, plan.engine, plan.notes.numbers)
        plans.append(plan._replace(shortcuts=shortcuts))

    jax.eval_shape(decide, structure.unflatten(leaves))
    return plans[0]


def _relying_on(problem: Problem | Packed, plan: Plan) -> Plan:
    if any(isinstance(node, SparseLDL) for node in walk(plan)):
        rely_on_patterns(problem)
    return plan


def choose(problem: Packed, context: Context) -> Plan:
    """The first engine that suits the problem."""
    plan = _without_pattern(problem, context)
    if context.linear_solver != "iterative":
        plan = _with_pattern(problem, context, plan)
    return _relying_on(problem, plan) if context.patterns is None else plan


def _with_pattern(problem: Packed, context: Context, general: Plan) -> Plan:
    """A plan with interior steps or a sparse factor, if one is better than `general`."""
    asked, feasible = context.linear_solver, is_always_feasible(problem)
    vectors = problem.b.size + sum(A.source.size for A in problem.operators)
    side, is_dense = spaces(problem, may_copy=True)[0].size, general.linear_solver.direct
    other = max(problem.b.size, *(A.source.size for A in problem.operators))

    def sparse(system: System | None, rival_cost: float) -> SparseChoice | str:
        if system is None or asked == "dense":
            return "" if asked is None else "a function couples its entries"
        return choose_sparse(system, asked, context.transformed, rival_cost, feasible)

    def notes(engine: str, choice: SparseChoice) -> Notes:
        reason = f'linear_solver="{asked}" asks for it' if asked else "the factor has little fill"
        numbers = NEWTON_VECTORS * vectors + NEWTON_MATRICES * int(choice.forecast.nonzeros)
        return Notes(engine, choice.words, reason, numbers)

    rival = dense_cost(side, other) if is_dense else math.inf
    if not is_piecewise_quadratic(problem):
        choice = sparse(newton_system(problem, general.block), rival)
        if not isinstance(choice, str):
            engine = AugmentedLagrangian(general.block, choice.solver)
            return Plan(
                engine, general.block, choice.solver, notes(_semismooth(general.block), choice)
            )
    elif not isinstance(choice := sparse(system := augmented_system(problem), rival), str):
        # In the variable that is not eliminated, derivatives have the same pattern.
        last = eliminated_block(problem)
        block = general.block if last is None else 1 - last
        if isinstance(second := sparse(newton_system(problem, block), rival), str):
            return general._replace(
                engine=InteriorPoint(choice.solver), notes=notes(INTERIOR, choice)
            )
        return Plan(InteriorPoint(choice.solver), block, second.solver, notes(INTERIOR, choice))
    elif is_dense and not feasible and asked not in SPARSE_SOLVERS:
        size = system.zeros.size
        if (size if system.quadratic is not None else min(size, problem.b.size)) == side:
            words = dataclasses.replace(general.notes, engine=INTERIOR)
            lean = AugmentedLagrangian(general.block, general.linear_solver, certifies=False)
            is_tiny = rival <= TINY_STEP_COST and not context.transformed
            return general._replace(
                engine=InteriorPoint(Condensed()), notes=words, lean=lean if is_tiny else None
            )
    if asked in SPARSE_SOLVERS:
        raise ValueError(f'linear_solver="{asked}" cannot be used: {choice}.')
    reason = general.notes.reason + (f", and {choice}" if choice and not asked else "")
    return general._replace(notes=dataclasses.replace(general.notes, reason=reason))


def _semismooth(block: int | None) -> str:
    unknown = "the multiplier" if block is None else "xy"[block]
    return f"proximal augmented Lagrangian, with semismooth Newton in {unknown}"


def _without_pattern(problem: Packed, context: Context) -> Plan:
    space = spaces(problem, may_copy=True)[0]
    vectors = problem.b.size + sum(A.source.size for A in problem.operators)
    asked = context.linear_solver and f'linear_solver="{context.linear_solver}" asks for it'
    obstacle = asked if context.linear_solver == "iterative" else _why_not_dense(problem, space)
    if obstacle is None or context.linear_solver == "dense":
        dense = DenseCholesky()
        notes = Notes(
            _semismooth(space.block),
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
