"""Working on arrays that are spread over devices. Where things go is left to the compiler."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import Literal
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxpd._core.arrays import PyTree
from jaxpd._core.program import opened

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


def evaluate(
    jaxpr: Any, arguments: Sequence[Any], literals: dict[tuple[int, int], Any] | None = None
) -> list[Any]:
    """A jaxpr's outputs from its constants and inputs, also if it is now run under `shard_map`.

    `literals` replaces some, by the number of their equation (−1 for the outputs) and their slot.
    """
    current, given = jax.sharding.get_abstract_mesh(), literals or {}
    meshes = {variable.aval.sharding.mesh for variable in jaxpr.constvars}
    is_local = bool(current.manual_axes) and any(not m.empty and m != current for m in meshes)

    def run(jaxpr: Any, arguments: Sequence[Any], given: dict[tuple[int, int], Any]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(i: int, atoms: Sequence[Any]) -> list[Any]:
            return [
                _like_literal(given.get((i, j)), atom)
                if isinstance(atom, Literal)
                else values[atom]
                for j, atom in enumerate(atoms)
            ]

        for i, equation in enumerate(jaxpr.eqns):
            primitive, inputs, parameters = (
                equation.primitive,
                read(i, equation.invars),
                equation.params,
            )
            # Under `shard_map`, the layouts that the operations were traced with do not apply.
            if is_local and primitive.name == "jit":
                results = run(
                    opened(parameters["jaxpr"]), [*parameters["jaxpr"].consts, *inputs], {}
                )
            elif is_local and primitive.name in ("reshard", "sharding_constraint"):
                results = inputs
            else:
                if is_local:
                    pairs = parameters.items()
                    parameters = {k: None if isinstance(v, NamedSharding) else v for k, v in pairs}
                result = primitive.bind(*inputs, **primitive.get_bind_params(parameters))
                results = result if primitive.multiple_results else [result]
            values.update(zip(equation.outvars, results, strict=True))
        return read(-1, jaxpr.outvars)

    return run(jaxpr, arguments, given)


def _like_literal(value: Any, literal: Any) -> Any:
    if value is None:
        return literal.val
    dtype = literal.aval.dtype
    return value if jax.typeof(value).dtype == dtype else jax.lax.convert_element_type(value, dtype)
