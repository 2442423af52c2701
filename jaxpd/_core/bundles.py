"""Loops whose arrays travel in stacks, for code that is never differentiated.

On the CPU XLA compiles a kernel for each array that enters or leaves a loop's body, scalars too,
and the wait follows their number. It makes one kernel of a stack with all that computes its rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxpd._core.arrays import PyTree

T = TypeVar("T")
MAX_PARTS = 8
"""XLA fuses nothing into a concatenation of more."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree of scalars, vectors and short stacks of vectors, stacked by their length.

    Attributes:
        places: For each leaf: its stack, its first row, its shape and its dtype.
    """

    stacks: list[Array]
    places: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Bundle":
        """Booleans travel as numbers of the dtype of the first leaf that is not one."""
        leaves, structure = jax.tree.flatten(tree)
        dtype = next((leaf.dtype for leaf in leaves if leaf.dtype.kind != "b"), bool)
        groups: list[list[Array]] = []
        filling: dict[tuple[int, ...], int] = {}
        places = []
        for leaf in leaves:
            length = leaf.shape[-1:]
            if length not in filling or len(groups[filling[length]]) == MAX_PARTS:
                filling[length] = len(groups)
                groups.append([])
            group = groups[filling[length]]
            places.append((filling[length], sum(map(len, group)), leaf.shape, leaf.dtype))
            rows = jax.lax.convert_element_type(leaf, dtype)
            group.append(rows if leaf.ndim == 2 else jax.lax.expand_dims(rows, [0]))
        return cls([jax.lax.concatenate(group, 0) for group in groups], tuple(places), structure)

    def opened(self) -> Any:
        leaves = []
        for stack, row, shape, dtype in self.places:
            if len(shape) == 2:
                leaf = jax.lax.slice_in_dim(self.stacks[stack], row, row + shape[0])
            else:
                leaf = jax.lax.index_in_dim(self.stacks[stack], row, keepdims=False)
            leaves.append(leaf != 0 if dtype.kind == "b" else leaf)
        return jax.tree.unflatten(self.structure, leaves)


def computed_once(tree: T) -> T:
    """The same tree, from as few kernels as it has stacks."""
    return jax.lax.optimization_barrier(Bundle.of(tree)).opened()


def tied(tree: T, varying: PyTree) -> T:
    """The same tree, on which XLA will hoist no arithmetic out of the loop that `varying` is in."""
    return jax.lax.optimization_barrier((tree, varying))[0]


def while_bundled(goes_on: Callable[[T], Array], body: Callable[[T, Array], T], first: T) -> T:
    """`lax.while_loop`. The body also gets an array to hand to `tied`."""
    return jax.lax.while_loop(
        lambda carry: goes_on(carry.opened()),
        lambda carry: Bundle.of(body(carry.opened(), carry.stacks[0])),
        Bundle.of(first),
    ).opened()
