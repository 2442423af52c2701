"""`explain`: the plan of a solve, in words."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxpd._core.arrays import common_dtype, is_transformed
from jaxpd._core.platform import assuming, platform
from jaxpd._drivers.options import check_linear_solver, read_working_dtype
from jaxpd._drivers.reformulation import Reformulation
from jaxpd._problem import Problem, check_problem, layouts
from jaxpd._solve.plan import Context, make_plan
from jaxpd._solve.stacking import COPIES, Stacked


@dataclass(frozen=True, repr=False)
class Explanation:
    """A plan in words. It prints as a table.

    Attributes:
        rows: Headings with their texts.
        factorises: Whether the solve factorises a matrix, which makes the last digits cheap.
    """

    rows: tuple[tuple[str, str], ...]
    factorises: bool

    def __repr__(self) -> str:
        return "\n".join(f"{heading:<16}{text}" for heading, text in self.rows if text)


def explain(problem: Problem, *, linear_solver: str | None = None) -> Explanation:
    """What `solve` would do with a problem and why, without solving or compiling.

    Args:
        problem: The problem. Only its structure and shapes count.
        linear_solver: As for `solve`.

    Returns:
        A report to print: the solver, the factorisation, the memory, and what would be faster.

    Examples:
        >>> flat = jaxpd.composite(fn.SquaredError(1.0), fn.L21(0.1), op.Gradient((512, 512)))
        >>> dict(jaxpd.explain(flat).rows)["Engine"]
        'first-order steps with restarts'
    """
    check_problem(problem)
    check_linear_solver(linear_solver)
    problem = Reformulation.of(problem).split(problem)
    with assuming(platform(problem)):
        solved, copies = problem, 0
        if linear_solver == "qr":
            solved = jax.eval_shape(lambda problem: Stacked.of(problem).problem, problem)
            copies = COPIES * solved.A.source.size * solved.A.target.size
        plan = make_plan(solved, Context(is_transformed(), linear_solver))
    notes, alone, dtype = plan.notes, plan.first.alone, common_dtype(problem)
    first = "" if alone is None else alone.description
    working = np.dtype(read_working_dtype(problem, None)) if plan.solver.factorises else dtype
    sizes = [
        f"{name} has {layout.size:,}" for name, layout in zip("xy", layouts(problem), strict=False)
    ]
    data = sum(
        math.prod(t.shape) * t.dtype.itemsize for t in map(jax.typeof, jax.tree.leaves(problem))
    )
    held = notes.numbers * working.itemsize + copies * dtype.itemsize
    memory = f"about {_bytes(held)}, beside {_bytes(data)} of data"
    return Explanation(
        (
            (
                "Problem",
                f"{' and '.join(sizes)} entries, with {problem.A.target.size:,} rows, in {dtype}",
            ),
            ("Tried first", first),
            ("Engine", plan.solver.description),
            ("Because", notes.reason),
            ("Linear algebra", notes.linear_algebra),
            ("Memory", memory),
            ("To go faster", notes.advice),
        ),
        plan.solver.factorises,
    )


def _bytes(count: int) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:.3g} {['B', 'kB', 'MB', 'GB', 'TB'][power]}"
