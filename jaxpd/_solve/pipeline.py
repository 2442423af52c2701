"""A solve as one sealed program, with a second for its derivatives if anyone asks for them."""

from functools import partial
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import PyTree, is_transformed
from jaxpd._core.node import walk
from jaxpd._core.platform import platform
from jaxpd._core.seal import Settings, sealed
from jaxpd._linalg.host import Qdldl
from jaxpd._problem import Problem
from jaxpd._solve.derivatives import tangent
from jaxpd._solve.forward import forward
from jaxpd._solve.plan import Plan
from jaxpd._solve.request import Options, Start
from jaxpd._solve.result import Answer, Details

ON_HOST = (
    "This solve factorises on the host, which cannot be exported. Pass "
    'linear_solver="elimination" for a factor inside the program, or "iterative" for none.'
)


def solve_planned(
    problem: Problem, plan: Plan, options: Options, start: Start
) -> tuple[Answer, Details]:
    x64 = options.working_dtype == "float64" or jax.config.values["jax_enable_x64"]
    # A call of the rule takes longer than a small solve, and only a transformation needs it.
    call = _with_rule if is_transformed() else _sealed_forward
    on_host = any(isinstance(node, Qdldl) for node in walk(plan))
    settings = Settings(x64, platform(), unexportable=ON_HOST if on_host else "")
    return call(settings, problem, plan, options, start)


def _sealed_forward(settings: Settings, *arguments: Any) -> tuple[Answer, Details]:
    return sealed(forward, settings, *arguments)


_with_rule = jax.custom_jvp(_sealed_forward, nondiff_argnums=(0,))


@partial(_with_rule.defjvp, symbolic_zeros=True)
def _(settings: Settings, primals: Any, tangents: Any) -> Any:
    problem, plan, options, _ = primals
    answer, details = _with_rule(settings, *primals)
    leaves, change = jax.tree.leaves(tangents[0]), _still(answer)
    if moves := {i: t for i, t in enumerate(leaves) if not isinstance(t, SymbolicZero)}:
        solved = problem, plan, options, details.status, details.roots
        # Members that share all of these share one factorisation, as the rows of a Jacobian do.
        grouped = settings._replace(
            width=plan.derivative.group, shared=len(jax.tree.leaves(solved))
        )
        change = sealed(tangent, grouped, *solved, moves)
    return (answer, details), (change, _still(details))


def _still(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), tree)
