"""Solving many independent problems, in batches, over all devices."""

import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxpd._core.arrays import PyTree, as_count
from jaxpd._drivers.diagnosis import warn_of_failure
from jaxpd._drivers.family import Family, read_family
from jaxpd._drivers.options import Options, Start
from jaxpd._drivers.plan import MAX_ENTRYWISE_SIZE
from jaxpd._drivers.solution import Solution
from jaxpd._drivers.solve import solve_checked
from jaxpd._methods.methods import Method
from jaxpd.problem import Problem

BATCH_ENTRIES = 2**27
"""About how many numbers an accelerator's batch may hold."""


def sweep(
    make_problem: Family,
    values: PyTree,
    method: Method | None = None,
    *,
    batch_size: int | None = None,
    progress: bool = False,
    start: Solution | None = None,
    **options: Any,
) -> Solution:
    """Solve `make_problem(value)` for each value independently.

    The values are shared out among all devices. Each device works through its share one batch at
    a time, without waiting for the others, and a problem waits only for those of its own batch.

    Args:
        make_problem: From one value to a problem. It is traced, as under `jax.jit`.
        values: An array, or a pytree of arrays, whose first axis runs over the problems.
        method: As for `solve`.
        batch_size: How many problems a device solves at once. The default is one on the CPU, and
            elsewhere as many as fit in about a gigabyte.
        progress: Whether to show a count of the problems solved.
        start: One `Solution` from which every solve starts.
        **options: The other options of `solve`.

    Returns:
        The solutions, stacked along a first axis.
    """
    family, values, shapes = read_family(make_problem, values)
    checked = Options.read(shapes._dtype, method, **options)
    if batch_size is None:
        batch_size = 1 if jax.default_backend() == "cpu" else _affordable(shapes)
    elif not as_count(batch_size, "batch_size"):
        raise ValueError("batch_size must be at least 1.")
    solutions = _sweep(family, values, checked, Start.read(shapes, start), batch_size, progress)
    warn_of_failure(solutions, None, checked.tol)
    return solutions


def _affordable(problem: Problem) -> int:
    sizes = [layout.size for layout in (*problem._layouts, problem.A._target)]
    factor = min(min(sizes), MAX_ENTRYWISE_SIZE) ** 2
    data = sum(leaf.size for leaf in jax.tree.leaves(problem))
    return max(BATCH_ENTRIES // (40 * sum(sizes) + 4 * factor + data // 8), 1)


@partial(jax.jit, static_argnames=("batch_size", "progress"))
def _sweep(
    family: Family, values: PyTree, options: Options, start: Start, batch_size: int, progress: bool
) -> Solution:
    count, devices = len(jax.tree.leaves(values)[0]), jax.devices()
    share = -(-count // len(devices))
    rounds = -(-share // batch_size)
    width = -(-share // rounds)
    # Dealt out in turn, since neighbours tend to be equally hard. Spare places repeat the last.
    places = np.arange(rounds * width * len(devices)).reshape(-1, len(devices)).T.ravel()
    dealt = jax.tree.map(lambda leaf: leaf[np.minimum(places, count - 1)], values)

    def work(values: PyTree, family: Family, options: Options, start: Start) -> Solution:
        def solve_one(value: PyTree) -> Solution:
            return solve_checked(family(value), options, start)

        def solve_batch(numbered: tuple[Array, PyTree]) -> Solution:
            number, batch = numbered
            if width > 1:
                solutions = jax.vmap(solve_one)(batch)
            else:  # unbatched, a solve skips the branches that it does not need
                solution = solve_one(jax.tree.map(lambda leaf: leaf[0], batch))
                solutions = jax.tree.map(lambda leaf: leaf[None], solution)
            if progress:
                device = jax.lax.axis_index("problems") if len(devices) > 1 else 0
                done = (number + 1) * width * len(devices)
                jax.debug.callback(_show, device, done, count, solutions.status)
            return solutions

        batches = jax.tree.map(lambda leaf: leaf.reshape(rounds, width, *leaf.shape[1:]), values)
        solutions = jax.lax.map(solve_batch, (jnp.arange(rounds), batches))
        return jax.tree.map(lambda leaf: leaf.reshape(rounds * width, *leaf.shape[2:]), solutions)

    if len(devices) > 1:
        split, shared = PartitionSpec("problems"), PartitionSpec()
        work = jax.shard_map(
            work,
            mesh=Mesh(devices, ("problems",)),
            in_specs=(split, shared, shared, shared),
            out_specs=split,
            check_vma=False,
        )
    order = np.argsort(places)[:count]
    return jax.tree.map(lambda leaf: leaf[order], work(dealt, family, options, start))


def _show(device: Array, done: Array, count: Array, _: Array) -> None:
    if device == 0:
        ending = "\n" if done >= count else ""
        print(f"\rsolved {min(done, count)} of {count}", end=ending, file=sys.stderr, flush=True)
