"""The part of the plan that picks a first solver, and how many members of a batch run together."""

import jax
import numpy as np

from jaxpd._core.arrays import PyTree
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node, holds_code, static, walk
from jaxpd._core.platform import on_cpu
from jaxpd._packed import Packed
from jaxpd._solve.columns import KinkedColumns, SmoothColumns, restricted
from jaxpd._solve.rows import Rows
from jaxpd._solve.working_set import WorkingSet
from jaxpd._solvers.accelerated import GradientSteps
from jaxpd._solvers.gram import GramSteps, loss_curvature
from jaxpd._solvers.graph import coupled_hessian
from jaxpd._solvers.graph_rounds import GraphMetric
from jaxpd._solvers.protocol import Solver
from jaxpd._solvers.quasi_newton import QuasiNewtonSteps, matrix_of
from jaxpd._solvers.restarted import Restarted
from jaxpd.operators import Columnwise, Operator

LEAST_ENTRIES = 50_000
"""With a smaller matrix, one problem is solved sooner than a first solver is compiled."""
MAX_GRAM_SIZE = 2500
BATCH_BUDGETS = 5000, 1000
"""The iterations that a batch may spend on the Gram matrix, and on the gradient."""
LEAST_WIDE, LEAST_SET = 1000, 64
"""The fewest columns of a matrix that gets a working set, and of such a set."""
MAX_ROW_SHARE, LEAST_TALL = 0.25, 8000
"""A working set of rows pays if it leaves out most of them, and if they are many."""
COLUMNS_PER_ROW, MAX_COLUMN_SHARE = 5, 0.05
"""For Newton's method a set has this many columns for each row. Its rounds cost as much as a solve
with about twenty times its columns."""
LEAST_SPLIT = 32
"""Splitting pays from this many rows and columns."""
LEAST_PRECISE_SPLIT = 256
"""It seldom reaches float64's default `tol`. As a start for Newton's method, it saves a CPU time
only for a tall matrix of this many columns."""
FINISH = 200, 6
"""Newton's finish costs about as much as the first number of splitting steps, and the second more
for each row of Newton's matrix."""
CACHE_NUMBERS, MAX_GROUP, LEAST_GROUP = 2**17, 32, 4
"""On the CPU, small problems run in groups that stay in the cache. A group of a few only makes them
wait."""
GROUP_NUMBERS = 2**28
"""What a group may hold on an accelerator: 2 GB in float64, which is enough work to fill one."""


class FirstSolvers(Node):
    """Solvers that use more of the structure than the main one, and may give up.

    Attributes:
        alone: The one for one problem, if any.
        in_batch: Those for a batch, best first. One applies if the members share what it needs.
        group: How many members the main solver takes at once, or `None` for all.
        known: What a family of problems has worked out for all its members: the leaves of the
            metric and those of `alone`'s set-up, with `None` for any that differs.
    """

    alone: Solver | None = None
    in_batch: tuple[Solver, ...] = ()
    group: int | None = static(default=None)
    known: PyTree = None


NO_FIRST_SOLVERS = FirstSolvers()


def choose_first(problem: Packed, allowed: bool, main: Solver, numbers: int) -> FirstSolvers:
    """For a problem whose main solver holds this many numbers.

    First solvers are `allowed` for a `composite`, unless the user names a `linear_solver`.
    """
    group = _group(problem, main, numbers)
    if not allowed:
        return FirstSolvers(group=group)
    if (M := problem.operators[0]).diagonal() is not None:
        hessian = coupled_hessian(problem)  # the only matrix that a batch could share
        is_dense = hessian is not None and hessian.traits.dense and _on_vectors(M)
        pays = is_dense and not problem.functions[1].traits.smooth
        return FirstSolvers(None, _splitting(problem) if pays else (), group)
    if problem.functions[1].traits.smooth:
        alone, in_batch = _for_smooth_loss(problem, main, numbers)
    else:
        pays = _is_matrix(problem) and min(M.source.size, M.target.size) >= LEAST_SPLIT
        alone, in_batch = _for_kinked_loss(problem, main), _splitting(problem) if pays else ()
    large = M.source.size * M.target.size >= LEAST_ENTRIES
    return FirstSolvers(alone if large else None, in_batch, group)


def _group(problem: Packed, main: Solver, numbers: int) -> int | None:
    if not main.factorises and (not on_cpu() or any(A.traits.dense for A in problem.operators)):
        return None  # it holds only vectors, and a batch turns its products into larger ones
    return group_width(numbers)


def group_width(numbers: int) -> int:
    """How many members run at once, if each holds this many numbers."""
    if not on_cpu():
        return max(GROUP_NUMBERS // max(numbers, 1), 1)
    fitting = min(CACHE_NUMBERS // max(numbers, 1), MAX_GROUP)
    return fitting if fitting >= LEAST_GROUP else 1


def _for_smooth_loss(
    problem: Packed, main: Solver, numbers: int
) -> tuple[Solver | None, tuple[Solver, ...]]:
    M = problem.operators[0]
    m, n = M.target.size, M.source.size
    on_gram, on_gradient = GramSteps(BATCH_BUDGETS[0]), _on_gradient(problem, BATCH_BUDGETS[1])
    if isinstance(M, Columnwise) and M.operator.traits.dense:
        # Newton's matrix grows with the square of the columns of x, and a gradient only with them.
        on_gradient = _on_gradient(problem, BATCH_BUDGETS[0] * (1 if main.factorises else 4))
        return on_gradient, (on_gradient,)
    if not _is_matrix(problem):
        if numbers < min(m, n) ** 2 and main.factorises:
            return None, ()  # a sparse factor costs no more than a few products
        if M.traits.uniform or not problem.functions[0].traits.finite:
            return None, ()  # a blur, or an inverse problem with no penalty, is ill-conditioned
        if not (M.traits.dense or isinstance(M, Columnwise)):
            return GradientSteps(BATCH_BUDGETS[1]), ()
        return on_gradient, (on_gradient,)
    # A budget is about what Newton's method would cost, and a hopeless descent ends far sooner.
    if n <= min(m, MAX_GRAM_SIZE) and loss_curvature(problem) is not None:
        return GramSteps(min(max(m, 500), BATCH_BUDGETS[0])), (on_gram, on_gradient)
    if n >= max(2 * m, LEAST_WIDE) and _gives_zeros(problem):
        # A lasso has at most m entries that are not zero; groups and squared terms allow more.
        largest = min(max(3 * m, 9 * LEAST_SET), n // 2)
        sizes = tuple(k for k in (largest // 9, largest // 3, largest) if k >= LEAST_SET)
        # A fifth of Newton's products and factorisations, since a rough point is no use to it.
        return WorkingSet(SmoothColumns, GradientSteps(20 * n // largest + m // 2), sizes), ()
    alone = GradientSteps(100 + min(m, n) if main.factorises else BATCH_BUDGETS[1])
    return alone, (on_gradient,)


def _on_gradient(problem: Packed, budget: int) -> Solver:
    """Where members share the matrix, or the columns of x do, its Gram matrix costs little."""
    M = matrix_of(problem.operators[0])
    is_tall = M.traits.dense and M.source.size <= min(M.target.size, MAX_GRAM_SIZE)
    has_pieces = problem.functions[0].pieces(problem.zeros()[0]) is not None
    if has_pieces and (is_tall or M is not problem.operators[0]):
        return QuasiNewtonSteps(budget, is_tall)
    return GradientSteps(budget)


def _for_kinked_loss(problem: Packed, main: Solver) -> Solver | None:
    M, loss = problem.operators[0], problem.functions[1]
    m, n = M.target.size, M.source.size
    # A sparse factor holds the pattern of the whole matrix.
    if not (_is_matrix(problem) and loss.traits.finite) or jax.tree.leaves(main):
        return None
    if not main.factorises:
        return None
    size = max(COLUMNS_PER_ROW * m, LEAST_SET)
    if size <= MAX_COLUMN_SHARE * n and _gives_zeros(problem) and _can_restrict(problem, size):
        return WorkingSet(KinkedColumns, main, (size,))
    # A fit to k rows is off by about √(n/k) of the residuals' spread. The set must span that.
    size = round((2.5 * m * n**0.5) ** (2 / 3))
    is_tall = m >= LEAST_TALL and size <= MAX_ROW_SHARE * m
    has_pieces = loss.pieces(problem.b) is not None
    return WorkingSet(Rows, main, (size,)) if is_tall and has_pieces else None


def _splitting(problem: Packed) -> tuple[Solver, ...]:
    (f, g), M, hessian = problem.functions, problem.operators[0], coupled_hessian(problem)
    m, n = M.target.size, M.source.size
    # The prox of a function with an operator in it solves a linear system.
    with_proxes = (f, g) if hessian is None else g
    if any(isinstance(part, Operator) for part in walk(with_proxes)):
        return ()
    if on_cpu() and problem.b.dtype == np.float64 and not LEAST_PRECISE_SPLIT <= n <= m:
        return ()
    if not (hessian is None or hessian.traits.dense or n <= m):
        return ()
    return (Restarted(GraphMetric(), FINISH[0] + FINISH[1] * min(m, n)),)


def _can_restrict(problem: Packed, size: int) -> bool:
    penalty, entries = problem.functions[0], problem.operators[0].source.size
    if holds_code(penalty):
        return False
    try:
        restricted(penalty, np.arange(size), entries).for_layout(Layout.from_shape(size))
    except ValueError:
        return False
    return True


def _is_matrix(problem: Packed) -> bool:
    return problem.operators[0].traits.dense and _on_vectors(problem.operators[0])


def _on_vectors(M: Operator) -> bool:
    return len(M.source.packed_shape) == len(M.target.packed_shape) == 1


def _gives_zeros(problem: Packed) -> bool:
    penalty = problem.functions[0]
    return penalty.jacobian in ("diagonal", "blocks") and not penalty.traits.smooth
