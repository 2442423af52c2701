"""Finding the faults in a problem's data that rule out a solve."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.node import Checked, Node, children, is_built_in, walk
from jaxpd._problem import Problem, is_composite
from jaxpd._termination.status import RUNNING, Status
from jaxpd.functions import Halfspace

_MATRIX = "the matrix (M or A)"


def find_fault(problem: Problem, method: Any, tol: Array) -> Array:
    """The status that the data alone decide, or RUNNING."""
    checked = (node for node in walk((problem, method)) if isinstance(node, Checked))
    broken = [rule for node in checked for rule in node.broken_rules().values()]
    invalid = jnp.stack([~(tol > 0), *(jnp.any(rule) for rule in broken)]).any()
    non_finite = jnp.stack([bad for _, bad in non_finite_parameters(problem)]).any()
    status = jnp.where(invalid, Status.INVALID.value, RUNNING)
    return jnp.where(non_finite, Status.NON_FINITE.value, status).astype(jnp.int32)


def non_finite_parameters(node: Node, path: str = "") -> Iterator[tuple[str, Array]]:
    """Each floating parameter's name, and whether it holds a value that it must not."""
    for name, child in children(node).items():
        if isinstance(node, Problem) and name == "A" and is_composite(node):
            name = _MATRIX
        for leaf in jax.tree.leaves(child, is_leaf=lambda value: isinstance(value, Node)):
            if isinstance(leaf, Node):
                yield from non_finite_parameters(leaf, path or name)
            elif jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                label = f"the {name} of {type(node).__name__}, in {path}," if path else name
                label = path if path == _MATRIX else label
                # Infinity is a fair bound or radius, and a user's function may have its own uses.
                is_bound = name in ("lower", "upper", "radius") or (
                    isinstance(node, Halfspace) and name == "offset"
                )
                strict = is_built_in(node) and not is_bound
                yield label, jnp.isnan(jnp.sum(0 * leaf)) if strict else jnp.isnan(leaf).any()
