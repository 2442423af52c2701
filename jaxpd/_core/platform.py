"""The kind of device that a program is being traced for. Nothing else asks JAX for it."""

from contextlib import AbstractContextManager

import jax

from jaxpd._core.arrays import PyTree, is_concrete

_ASSUMED = jax.make_user_context(default_value=None)
"""It is part of the key of every `jit` cache, so a trace for one platform serves no other."""


def assuming(name: str) -> AbstractContextManager:
    """Within the block, programs take the route for this platform, wherever they then run."""
    return _ASSUMED(name)


def platform(data: PyTree = None) -> str:
    """The one assumed, or else where JAX would compute on these data: cpu, gpu or tpu."""
    if _ASSUMED.value is not None:
        return _ASSUMED.value
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and is_concrete(leaf) and leaf.committed:
            return next(iter(leaf.devices())).platform
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    return platform() == "cpu"
