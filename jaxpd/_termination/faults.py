"""Finding the faults in a problem's data that rule out a solve."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.node import Checked, Node, children, is_built_in, walk
from jaxpd._core.reductions import reduced
from jaxpd._problem import Problem, is_composite
from jaxpd._termination.status import RUNNING, Status

_MATRIX = "the matrix (M or A)"


def find_fault(problem: Problem, method: Any, tol: Array) -> Array:
    """The status that the data alone decide, or RUNNING.

    The operators are not read: a NaN or an infinity in one shows in the first check's products.
    """
    checked = (node for node in walk((problem, method)) if isinstance(node, Checked))
    broken = [~(tol > 0), *(rule for node in checked for rule in node.broken_rules().values())]
    non_finite = [bad for _, bad in non_finite_parameters(problem._replace(A=None, B=None))]
    flags = jax.tree.map(lambda flag: jnp.asarray(flag, tol.dtype), (broken, non_finite))
    invalid, spoiled = (sum(group) > 0 for group in reduced(maxima=flags)[1])
    status = jnp.where(invalid, Status.INVALID.value, RUNNING)
    return jnp.where(spoiled, Status.NON_FINITE.value, status).astype(jnp.int32)


def non_finite_parameters(node: Node, path: str = "") -> Iterator[tuple[str, Array]]:
    """Each floating parameter's name, and where it holds a value that it must not."""
    for name, child in children(node).items():
        if isinstance(node, Problem) and name == "A" and is_composite(node):
            name = _MATRIX
        for leaf in jax.tree.leaves(child, is_leaf=lambda value: isinstance(value, Node)):
            if isinstance(leaf, Node):
                yield from non_finite_parameters(leaf, path or name)
            elif jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
                label = f"the {name} of {type(node).__name__}, in {path}," if path else name
                label = path if path == _MATRIX else label
                is_limit = isinstance(node, Checked) and name in node.may_be_infinite
                # A user's function may have its own uses for infinity.
                strict = is_built_in(node) and not is_limit
                yield label, ~jnp.isfinite(leaf) if strict else jnp.isnan(leaf)
