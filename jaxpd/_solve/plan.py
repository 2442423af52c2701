"""The plan: which solvers and linear algebra a problem gets, and the size limits behind that.

`_linalg/choice.py` holds its part on sparse factors, and `first_solvers.py` that on first solvers.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpd._core.arrays import signature
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node, static, walk
from jaxpd._core.platform import platform
from jaxpd._linalg.choice import SPARSE_SOLVERS, SparseChoice, choose_sparse, dense_cost
from jaxpd._linalg.condensed import Condensed
from jaxpd._linalg.dense import DenseCholesky
from jaxpd._linalg.gram import MOST_ROWS
from jaxpd._linalg.iterative import ConjugateGradients
from jaxpd._linalg.protocol import LinearSolver, System
from jaxpd._linalg.sparse import Labels, SparseLDL
from jaxpd._packed import Packed, pack
from jaxpd._problem import Problem, is_composite
from jaxpd._scaling.equilibration import is_always_feasible, losses
from jaxpd._solve.first_solvers import (
    NO_FIRST_SOLVERS,
    FirstSolvers,
    choose_first,
    group_width,
)
from jaxpd._solvers.epigraph import Lifting, OnEpigraph
from jaxpd._solvers.interior import InteriorPoint
from jaxpd._solvers.interior_cones import Conic, has_cones
from jaxpd._solvers.interior_polyhedra import Polyhedral
from jaxpd._solvers.pdhg_rounds import DiagonalMetric
from jaxpd._solvers.protocol import Solver
from jaxpd._solvers.restarted import Restarted
from jaxpd._solvers.semismooth import AugmentedLagrangian
from jaxpd._solvers.then import Then
from jaxpd._subproblems.exact import MAX_FACTOR_SIZE
from jaxpd._subproblems.flattening import (
    augmented_system,
    eliminated_block,
    has_expansions,
    is_piecewise_quadratic,
)
from jaxpd._subproblems.spaces import Space, spaces
from jaxpd._subproblems.structure import newton_structure
from jaxpd.operators import pattern_digests, rely_on_patterns

DENSE_SOLVERS = ("dense", "qr")
"""The second is the first after the presolve of `stacking.py`."""
LINEAR_SOLVERS = (*DENSE_SOLVERS, "iterative", *SPARSE_SOLVERS)
"""The names by which a user overrides the choice of linear algebra."""
MAX_ENTRYWISE_SIZE = 2500
"""The largest Newton matrix for entrywise functions, whose updates touch only a few rows."""
COSTLY_PRODUCT = 5e7
"""With this many entries in a dense matrix, a first-order step is so slow that any factor pays."""
MAX_ASSEMBLY_COST = {"blocks": 2e9, "low_rank": 2e9, None: 1e8}
"""The most multiplications for forming it anew at every step, by the structure of the Jacobian."""
MAX_CONE_COST = 1e11
"""The same for interior steps in cones, of which there are few."""
MAX_ASKED_ENTRIES = 5 * 10**8
"""Even if asked for, dense matrices stop here, before they exhaust the memory."""
NEWTON_VECTORS, FIRST_ORDER_VECTORS, NEWTON_MATRICES = 40, 12, 4
"""About how many copies of the variables, and of Newton's matrix, a solver holds."""
DENSE_INTERVAL = 10
"""The most interior steps between two checks, with a dense factor."""


class Context(NamedTuple):
    """What the plan depends on, besides the problem's structure.

    Attributes:
        transformed: Whether the call is under a JAX transformation. The program may then be
            exported, sharded or cached, so it calls back to the host only if no other factor fits.
        linear_solver: The user's choice, if any.
        patterns: A key for the sparse patterns. Only `make_plan` gives it.
        has_scalar_b: Whether b was one number before the problem was packed. Likewise.
    """

    transformed: bool = True
    linear_solver: str | None = None
    patterns: tuple | None = None
    has_scalar_b: bool = False


@dataclasses.dataclass(frozen=True)
class Notes:
    """A plan in words, for `explain`, with about how many floats a solve holds.

    What varies with a sparse pattern is not compared, so that it compiles nothing anew.
    """

    linear_algebra: str = dataclasses.field(compare=False)
    reason: str = dataclasses.field(compare=False)
    numbers: int = dataclasses.field(compare=False)
    advice: str = ""


class Derivative(Node):
    """How a solution is differentiated.

    Attributes:
        block: The block in whose variable derivatives are solved for, or `None` for the multiplier.
        linear_solver: What solves for them.
        group: How many members of a batch do so at once, or `None` for all.
    """

    block: int | None = static()
    linear_solver: LinearSolver
    group: int | None = static(default=None)


class Plan(Node):
    """How a problem is solved and differentiated. `first` comes before the main `solver`."""

    solver: Solver
    derivative: Derivative
    notes: Notes = static()
    first: FirstSolvers = NO_FIRST_SOLVERS


def make_plan(problem: Problem, context: Context) -> Plan:
    """The plan for a problem, or for its shapes alone. Nothing is compiled."""
    patterns = pattern_digests(problem)
    plan = _plan_for_structure(*signature(problem), context._replace(patterns=patterns), platform())
    return _relying_on(problem, plan) if patterns else plan


@functools.lru_cache(maxsize=64)
def _plan_for_structure(structure: Any, types: tuple, context: Context, _platform: str) -> Plan:
    leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    plans: list[Plan] = []  # as a result, a plan's index arrays would become shapes

    def decide(problem: Problem) -> None:
        is_scalar = Layout.of(problem.b) == Layout.from_shape(())
        plan = choose(packed := pack(problem), context._replace(has_scalar_b=is_scalar))
        allowed = is_composite(problem) and context.linear_solver is None
        first = choose_first(packed, allowed, plan.solver, plan.notes.numbers)
        plans.append(plan._replace(first=first))

    jax.eval_shape(decide, structure.unflatten(leaves))
    return plans[0]


def _relying_on(problem: Problem | Packed, plan: Plan) -> Plan:
    if any(isinstance(node, SparseLDL) for node in walk(plan)):
        rely_on_patterns(problem)
    return plan


class _Survey(NamedTuple):
    """What every candidate looks at.

    Attributes:
        space: Where Newton's method would work.
        obstacle: Why its matrix is not factorised as a dense one, if so.
    """

    problem: Packed
    context: Context
    space: Space
    obstacle: str | None

    @classmethod
    def of(cls, problem: Packed, context: Context) -> "_Survey":
        space = spaces(problem, may_copy=True)[0]
        return cls(problem, context, space, _why_not_dense(problem, space, context.linear_solver))

    @property
    def dense_step_cost(self) -> float:
        longest = max(self.problem.b.size, *(A.source.size for A in self.problem.operators))
        return math.inf if self.obstacle else dense_cost(self.space.size, longest)

    def numbers(self, vectors: int, factor: float = 0) -> int:
        entries = self.problem.b.size + sum(A.source.size for A in self.problem.operators)
        return vectors * entries + NEWTON_MATRICES * int(factor)

    @property
    def dense_numbers(self) -> int:
        """Forming the matrix takes a weighted copy of some rows, or of all if they are coupled."""
        problem, side = self.problem, self.space.size
        rows = max(problem.b.size, *(A.source.size for A in problem.operators))
        if is_always_feasible(problem) and all(f.entrywise for f in problem.functions):
            rows = min(rows, MOST_ROWS)
        return self.numbers(NEWTON_VECTORS, side**2) + 2 * rows * side

    def derivative(self, block: int | None, choice: SparseChoice | str = "") -> Derivative:
        """By the sparse factor if there is one, or else a dense one, or conjugate gradients."""
        if isinstance(choice, SparseChoice):
            numbers = self.numbers(NEWTON_VECTORS, choice.forecast.nonzeros)
            return Derivative(block, choice.solver, group_width(numbers))
        if self.obstacle:
            return Derivative(self.space.block, ConjugateGradients())
        return Derivative(self.space.block, DenseCholesky(), group_width(self.dense_numbers))

    def sparse(self, system: System, labels: Labels = ()) -> SparseChoice | str:
        """A sparse solver for the system, or why there is none."""
        asked, feasible = self.context.linear_solver, is_always_feasible(self.problem)
        return choose_sparse(
            system, labels, asked, self.context.transformed, self.dense_step_cost, feasible
        )

    def sparse_notes(self, choice: SparseChoice) -> Notes:
        numbers = self.numbers(NEWTON_VECTORS, choice.forecast.nonzeros)
        return Notes(choice.words, "the factor has little fill", numbers)


def choose(problem: Packed, context: Context) -> Plan:
    """The first candidate that suits the problem, among those that the user allows."""
    survey, asked = _Survey.of(problem, context), context.linear_solver
    refusals: dict[str, None] = {}
    for candidate, names in _CANDIDATES:
        found = candidate(survey) if asked is None or asked in names else ""
        if isinstance(found, Plan):
            reasons = (
                [f'linear_solver="{asked}" asks for it']
                if asked
                else [found.notes.reason, *refusals]
            )
            notes = dataclasses.replace(found.notes, reason=", and ".join(filter(None, reasons)))
            plan = found._replace(notes=notes)
            return _relying_on(problem, plan) if context.patterns is None else plan
        if found:
            refusals[found] = None
    raise ValueError(f'linear_solver="{asked}" cannot be used: {", and ".join(refusals)}.')


# Each candidate gives its plan, or why it has none. The reason is empty if it is not worth saying.


def _sparse_interior(survey: _Survey) -> Plan | str:
    problem = survey.problem
    if not is_piecewise_quadratic(problem):
        return ""
    if isinstance(choice := survey.sparse(augmented_system(problem)), str):
        return choice
    solver, notes = InteriorPoint(Polyhedral(choice.solver)), survey.sparse_notes(choice)
    # In the variable that is not eliminated, derivatives have the same pattern.
    block = survey.space.block if (last := eliminated_block(problem)) is None else 1 - last
    derivative = survey.derivative(block, survey.sparse(*newton_structure(problem, block)))
    return Plan(solver, derivative, notes)


def _sparse_semismooth(survey: _Survey) -> Plan | str:
    block = survey.space.block
    if is_piecewise_quadratic(survey.problem):
        return ""
    if isinstance(choice := survey.sparse(*newton_structure(survey.problem, block)), str):
        return choice
    solver = _newton_solver(survey, choice.solver)
    return Plan(solver, survey.derivative(block, choice), survey.sparse_notes(choice))


def _dense_interior(survey: _Survey) -> Plan | str:
    """For hard constraints. On a regression, semismooth Newton gains from its few active rows."""
    problem, general = survey.problem, _dense_semismooth(survey)
    if isinstance(general, str) or is_always_feasible(problem) or not has_expansions(problem):
        return ""
    system = augmented_system(problem)
    size = system.zeros.size
    if (size if system.quadratic is not None else min(size, problem.b.size)) != survey.space.size:
        return ""
    solver: Solver = InteriorPoint(Polyhedral(Condensed()), DENSE_INTERVAL)
    if not is_piecewise_quadratic(problem):
        solver = Then(solver, general.solver)
    return general._replace(solver=solver)


def _dense_epigraph(survey: _Survey) -> Plan | str:
    general, lifting = _dense_semismooth(survey), Lifting.of(survey.problem)
    if isinstance(general, str) or lifting is None:
        return ""
    lifted = _dense_interior(_Survey.of(lifting.problem, survey.context))
    if isinstance(lifted, str) or not isinstance(lifted.solver, InteriorPoint):
        return ""
    solver = Then(OnEpigraph(lifted.solver), general.solver)
    return general._replace(solver=solver, notes=lifted.notes)


def _dense_semismooth(survey: _Survey) -> Plan | str:
    if survey.obstacle:
        return survey.obstacle
    block, size = survey.space
    solver = _newton_solver(survey, DenseCholesky())
    notes = Notes(
        f"dense Cholesky of a {size:,} × {size:,} matrix",
        "Newton's matrix is small enough to factorise",
        survey.dense_numbers,
    )
    return Plan(solver, survey.derivative(block), notes)


def _first_order(survey: _Survey) -> Plan:
    notes = Notes(
        f"none, and {'conjugate gradients' if survey.obstacle else 'Cholesky'} for derivatives",
        "",
        survey.numbers(FIRST_ORDER_VECTORS),
        "each digit costs more than the one before, so ask for no tighter tol than you need",
    )
    has_smooth_loss = any(loss.traits.smooth for loss in losses(survey.problem))
    solver = Restarted(DiagonalMetric(survey.context.has_scalar_b), has_smooth_loss=has_smooth_loss)
    return Plan(solver, survey.derivative(survey.space.block), notes)


_CANDIDATES: tuple[tuple[Callable[[_Survey], Plan | str], tuple[str, ...]], ...] = (
    (_sparse_interior, SPARSE_SOLVERS),
    (_sparse_semismooth, SPARSE_SOLVERS),
    (_dense_interior, DENSE_SOLVERS),
    (_dense_epigraph, DENSE_SOLVERS),
    (_dense_semismooth, DENSE_SOLVERS),
    (_first_order, ("iterative",)),
)
"""The best first, each with the values of `linear_solver` that ask for it."""


def _newton_solver(survey: _Survey, solver: LinearSolver) -> Solver:
    block = survey.space.block
    general = AugmentedLagrangian(block, solver)
    interior = InteriorPoint(Conic(block, solver), DENSE_INTERVAL)
    return Then(interior, general) if has_cones(survey.problem, block) else general


def _why_not_dense(problem: Packed, space: Space, asked: str | None) -> str | None:
    if asked in DENSE_SOLVERS:
        coupled = (A for A in problem.operators if A.diagonal() is None)
        entries = space.size**2 + sum(A.traits.implicit_entries for A in coupled)
        return (
            f"its matrices would have {entries:,} entries" if entries > MAX_ASKED_ENTRIES else None
        )
    dense = (A for A in problem.operators if A.traits.dense)
    costly = sum(A.source.size * A.target.size for A in dense) >= COSTLY_PRODUCT
    if space.size > (limit := MAX_FACTOR_SIZE if costly else MAX_ENTRYWISE_SIZE):
        return f"Newton's matrix would have {space.size:,} rows, and the limit is {limit:,}"
    for i, (f, A) in enumerate(zip(problem.functions, problem.operators, strict=True)):
        if not A.can_be_factorised:
            return f"{'AB'[i]} is too large to hold as a dense matrix"
        is_constant = i == space.block and f.constant_hessian(problem.zeros()[i]) is not None
        limit_of_cost = MAX_ASSEMBLY_COST.get(f.jacobian, MAX_ASSEMBLY_COST[None])
        cost = 0 if f.entrywise or is_constant else space.size**2 * A.source.size
        if cost > limit_of_cost and not (cost <= MAX_CONE_COST and has_cones(problem, space.block)):
            return f"{'fg'[i]} couples its entries, which makes Newton's matrix too dear to form"
    return None
