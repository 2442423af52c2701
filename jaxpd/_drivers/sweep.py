"""Solving many independent problems, in batches, over all devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxpd._core.arrays import PyTree, as_count, is_concrete
from jaxpd._core.platform import assuming, on_cpu, platform
from jaxpd._core.sharding import automatic_axes, mesh_of
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.family import Family, read_family
from jaxpd._drivers.members import Members
from jaxpd._drivers.options import read_options
from jaxpd._drivers.solution import Solution
from jaxpd._drivers.start import read_family_start
from jaxpd._methods.methods import Method
from jaxpd._problem import Problem, layouts
from jaxpd._solve.progress import show_count
from jaxpd._solve.request import Start
from jaxpd.functions import check_has_values

BATCH_NUMBERS, VECTORS = 2**30, 12
"""About how many numbers a batch may hold, and how many copies of its variables a member does."""
CPU_BATCH = 64
"""A larger batch gains little more from sharing a matrix, and no longer fits in the cache."""


def sweep(
    make_problem: Family,
    values: PyTree,
    method: Method | None = None,
    *,
    batch_size: int | None = None,
    progress: bool = False,
    start: PyTree = None,
    **options: Any,
) -> Solution:
    """Solve `make_problem(value)` for each value independently.

    The values are shared out among all devices. Each device works through its share one batch at
    a time, without waiting for the others, and a problem waits only for those of its own batch.
    If a mesh or a default device is in force, or the data are committed to some devices, only
    those are used.

    Args:
        make_problem: From one value to a problem. It is traced, as under `jax.jit`.
        values: An array, or a pytree of arrays, whose first axis runs over the problems.
        method: As for `solve`.
        batch_size: How many problems a device solves at once. The default is as many as fit in
            about four gigabytes. On the CPU it is one, unless they gain from sharing their matrix.
        progress: Whether to show a count of the problems solved.
        start: One `Solution` or guess from which every solve starts.
        **options: The other options of `solve`.

    Returns:
        The solutions, stacked along a first axis.

    Examples:
        >>> def level(quantile):
        ...     return jaxpd.composite(fn.Zero(), fn.Pinball([1, 2, 9], quantile), np.ones((3, 1)))
        >>> print(np.round(jaxpd.sweep(level, [0.1, 0.5, 0.9]).x[:, 0], 2))
        [1. 2. 9.]
    """
    # A trace remembers the mesh in force, and this one is run on each device alone.
    current = jax.sharding.get_abstract_mesh()
    with jax.sharding.use_abstract_mesh(current if current.manual_axes else AbstractMesh((), ())):
        family, values, shapes, splitting = read_family(make_problem, values)
    check_has_values(shapes)
    with assuming(platform((family, values))):
        checked = read_options(shapes, method, **options)
        members = Members.of(family, values, checked)
        if batch_size is None:
            batch_size = _default_batch(members, shapes)
        elif not as_count(batch_size, "batch_size"):
            raise ValueError("batch_size must be at least 1.")
        mesh, arguments = _place(
            (members, values, read_family_start(family, values, shapes, splitting.extend(start)))
        )
        solutions = _sweep(*arguments, mesh, batch_size, progress)
    warn_of_failure(solutions, None, checked)
    return splitting.restrict(solutions)


def _default_batch(members: Members, shapes: Problem) -> int:
    """Newton's matrices do not count, since `vmap` keeps those within a budget of their own."""
    entries = sum(layout.size for layout in (*layouts(shapes), shapes.A.target))
    affordable = max(BATCH_NUMBERS // (VECTORS * entries + members.own_numbers), 1)
    if not on_cpu():
        return affordable
    return min(affordable, CPU_BATCH) if members.gain_together else 1


def _place(arguments: PyTree) -> tuple[AbstractMesh | Mesh | None, PyTree]:
    """The mesh to share the problems out on, or `None` to stay put, and the arguments for it."""
    mesh = mesh_of(arguments)
    if not mesh.empty:
        return (mesh if mesh.size > 1 and not mesh.manual_axes else None), arguments
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    is_placed = jax.config.values["jax_default_device"] is not None
    is_placed |= any(is_concrete(array) and array.committed for array in arrays)
    if is_placed or jax.device_count() == 1:
        return None, arguments
    everything = Mesh(jax.devices(), ("problems",))
    if jax.process_count() > 1:
        return everything, arguments

    def released(leaf: Any) -> Any:
        """A tracer does not tell whether the array behind it is committed to a device."""
        everywhere = NamedSharding(everything, PartitionSpec())
        return leaf if is_concrete(leaf) else jax.device_put(leaf, everywhere)

    return everything, jax.tree.map(released, arguments)


@partial(jax.jit, static_argnames=("mesh", "batch_size", "progress"))
@automatic_axes
def _sweep(
    members: Members,
    values: PyTree,
    start: Start,
    mesh: AbstractMesh | Mesh | None,
    batch_size: int,
    progress: bool,
) -> Solution:
    count, devices = len(jax.tree.leaves(values)[0]), 1 if mesh is None else mesh.size
    share = -(-count // devices)
    rounds = -(-share // batch_size)
    width = -(-share // rounds)
    # Dealt out in turn, since neighbours tend to be equally hard. Spare places repeat the last.
    places = np.arange(rounds * width * devices).reshape(-1, devices).T.ravel()
    dealt = jax.tree.map(lambda leaf: leaf[np.minimum(places, count - 1)], values)

    def work(values: PyTree, members: Members, start: Start) -> Solution:
        start = members.converted(start, values)
        if width == 1:  # in a batch, `vmap` finds what is shared
            members = members.with_set_up(values)

        def solve_one(value: PyTree) -> Solution:
            return members.solve(value, start)[0]

        def solve_batch(numbered: tuple[Array, PyTree]) -> Solution:
            number, batch = numbered
            if width > 1:
                solutions = jax.vmap(solve_one)(batch)
            else:  # unbatched, a solve skips the branches that it does not need
                solution = solve_one(jax.tree.map(lambda leaf: leaf[0], batch))
                solutions = jax.tree.map(lambda leaf: leaf[None], solution)
            if progress:
                device = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)
                done = (number + 1) * width * devices
                jax.debug.callback(show_count, device, done, count, solutions.status)
            return solutions

        batches = jax.tree.map(lambda leaf: leaf.reshape(rounds, width, *leaf.shape[1:]), values)
        solutions = jax.lax.map(solve_batch, (jnp.arange(rounds), batches))
        return jax.tree.map(lambda leaf: leaf.reshape(rounds * width, *leaf.shape[2:]), solutions)

    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[:count], work(dealt, members, start))
    if mesh.explicit_axes:
        mesh = jax.sharding.get_abstract_mesh()  # the same, as `automatic_axes` has left it
    split, shared = PartitionSpec(mesh.axis_names), PartitionSpec()
    solutions = jax.shard_map(
        work, mesh=mesh, in_specs=(split, shared, shared), out_specs=split, check_vma=False
    )(dealt, members, start)
    order = np.argsort(places)[:count]
    solutions = jax.tree.map(lambda leaf: leaf[order], solutions)
    # Replicated, so that every process can read them.
    return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, shared))
