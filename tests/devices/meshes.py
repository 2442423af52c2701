"""Meshes over four forced devices."""

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

assert jax.device_count() == 4, "set JAX_NUM_CPU_DEVICES=4"

MESHES = {
    "auto": jax.make_mesh((4,), ("a",), (AxisType.Auto,)),
    "explicit": jax.make_mesh((4,), ("a",), (AxisType.Explicit,)),
    "mixed": jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit, AxisType.Auto)),
}


def place(array, mesh, *axes):
    return jax.device_put(array, NamedSharding(MESHES[mesh], PartitionSpec(*axes)))
