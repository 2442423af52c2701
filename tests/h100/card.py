"""XLA's CUDA compiler, aimed at an absent H100. It gives the real program, but no time."""

import re
from functools import cache

import jax
import jax.numpy as jnp
from jax.experimental import topologies

from jaxpd._core.platform import assuming

# The figures of an H100 SXM with 80 GB.
FIGURES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "device_address_bits": 64,
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
}


@cache
def _card():
    figures = " ".join(f"{name}: {value}" for name, value in FIGURES.items())
    target = (
        f'gpu_device_info {{{figures}}} platform_name: "CUDA" '
        'device_description_str: "NVIDIA H100" '
        "dnn_version_info {major: 9 minor: 7} runtime_version {major: 12 minor: 8}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.make_single_device_sharding(topology.devices[0])


class Program:
    """`function`, compiled for float32 arguments of these shapes."""

    def __init__(self, function, *shapes):
        arguments = [jax.ShapeDtypeStruct(shape, jnp.float32, sharding=_card()) for shape in shapes]
        with jax.enable_x64(False), assuming("gpu"):
            lowered = jax.jit(function).lower(*arguments)
            compiled = lowered.compile()
        self.given, self.text = lowered.as_text(), compiled.as_text()
        self.gigabytes = compiled.memory_analysis().temp_size_in_bytes / 1e9
        found = re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{$(.*?)^\}", self.text, re.M | re.S)
        self.computations = {name: body.strip().splitlines() for name, body in found}

    def within(self, line):
        """Every instruction that this one runs, however deep."""
        called = re.findall(r"(?:body=|calls=|_computations?=\{?)((?:%[\w.-]+(?:, (?=%))?)+)", line)
        names = re.findall(r"%([\w.-]+)", " ".join(called))
        lines = [inner for name in names for inner in self.computations[name]]
        return lines + [deeper for inner in lines for deeper in self.within(inner)]

    def launches(self, loop):
        """The instructions of a loop's body that start a kernel."""
        body = self.computations[re.search(r"body=%([\w.-]+)", loop)[1]]
        return [line for line in body if re.search(r" (?:fusion|custom-call|copy|call)\(", line)]

    def loops(self, fixed, lines=None):
        """The loops whose length is known, or those whose length is not."""
        every = (line for body in self.computations.values() for line in body)
        found = (line for line in (every if lines is None else lines) if " while(" in line)
        return [line for line in found if ("known_trip_count" in line) == fixed]

    @property
    def nested_open_loops(self):
        """Loops of unknown length inside another loop. The device waits at each of their tests."""
        outer = self.loops(True) + self.loops(False)
        return {inner for loop in outer for inner in self.loops(False, self.within(loop))}

    @property
    def host_calls(self):
        return re.findall(r"callback| (?:send|recv|infeed|outfeed)\(", self.text)

    @property
    def rough_products(self):
        products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", self.given)
        return [product for product in products if product.count("HIGHEST") != 2]
