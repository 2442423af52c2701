"""Working on arrays that are spread over devices. Where things go is left to the compiler."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxpd._core.arrays import PyTree

F = TypeVar("F", bound=Callable[..., Any])


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The mesh in force, or else the one that the arrays live on. It is empty if there is none."""
    current = jax.sharding.get_abstract_mesh()
    if not current.empty:
        return current
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), current)


def may_be_spread(tree: PyTree) -> bool:
    """Whether the compiler may have split these arrays. Under `shard_map` they are local."""
    mesh = mesh_of(tree)
    return any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())


def automatic_axes(function: F) -> F:
    """Let a jitted function take arrays on a mesh with explicit axes, and replicate its result.

    On such a mesh every contraction, slice and loop would have to be told its layout. An
    argument that is a callable is the user's own code, and runs with the axes as they were.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> Any:
        mesh = mesh_of(arguments)
        if not mesh.explicit_axes:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        everywhere, axes = NamedSharding(mesh, PartitionSpec()), mesh.explicit_axes
        as_before = functools.partial(
            jax.sharding.explicit_axes, axes=axes, in_sharding=PartitionSpec()
        )
        others = [as_before(leaf) if callable(leaf) else leaf for leaf in leaves]

        def of_arrays(arrays: dict[int, jax.Array]) -> Any:
            merged = [arrays.get(i, leaf) for i, leaf in enumerate(others)]
            return function(*jax.tree.unflatten(structure, merged))

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(of_arrays, axes=axes, out_sharding=everywhere)(arrays)

    return cast(F, wrapped)
