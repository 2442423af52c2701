"""A user's `make_problem` as a pytree, so that new data of the same shape compile nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import PyTree, is_number_list
from jaxpd._core.closure import Closure
from jaxpd._core.node import Node
from jaxpd._drivers.reformulation import Reformulation
from jaxpd._problem import Problem, check_problem

Family = Callable[[PyTree], Problem]


class _Traced(Node):
    closure: Closure

    def __call__(self, value: PyTree) -> Problem:
        return self.closure((), value)


def read_family(
    make_problem: Family, values: PyTree
) -> tuple[Family, PyTree, Problem, Reformulation]:
    """The family and its values for a jitted loop, a member's shapes, and how sums were split."""
    family, values, shapes = _trace(make_problem, values)
    if (splitting := Reformulation.of(shapes)).is_needed:
        family, values, shapes = _trace(lambda value: splitting.split(make_problem(value)), values)
    return family, values, shapes, splitting


def _trace(make_problem: Family, values: PyTree) -> tuple[Family, PyTree, Problem]:
    if not callable(make_problem):
        raise TypeError(f"make_problem must map a value to a problem, not be {make_problem!r:.60}.")
    values = jax.tree.map(
        lambda leaf: jnp.asarray(np.asarray(leaf) if isinstance(leaf, range) else leaf),
        values,
        is_leaf=is_number_list,
    )
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "values must be an array, or a pytree of arrays, with one first axis that is not "
            f"empty, but has shape {jax.tree.map(jnp.shape, values)}."
        )

    def member(_: PyTree, value: PyTree) -> Problem:
        check_problem(problem := make_problem(value), "The result of make_problem")
        return problem

    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=leaf.weak_type),
        values,
    )
    try:
        closure, shapes = Closure.of(member, (), one)
    except (TypeError, ValueError, AttributeError) as error:
        error.add_note(
            f"make_problem got a value of shape {jax.tree.map(jnp.shape, one)}: one slice along "
            "the first axis of each array in values. Stack a list of examples into one array."
        )
        raise
    return _Traced(closure), values, shapes
