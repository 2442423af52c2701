"""Shortening the wait for small programs that are called directly, on the CPU.

No option applies inside a user's `jit`, where all is one program of theirs.
"""

import contextlib
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import jax

from jaxpd._core.arrays import PyTree, signature
from jaxpd._core.sharding import mesh_of

_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "simplify-while-loops"}
# This version still has an older code generator, which takes about half the time.
if version("jaxlib").startswith("0.10."):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function: Callable[..., PyTree], runs_once: bool = False) -> Any:
    """`jax.jit`, for direct calls on the CPU. Code that `runs_once` is optimised less."""
    level = {"xla_backend_optimization_level": 1} if runs_once else {}
    return jax.jit(function, compiler_options=_OPTIONS | level)


def should_compile_ahead(subject: PyTree, others: PyTree) -> bool:
    """Whether `subject` is the first of its kind, and shapes can stand in for what follows from it.

    They cannot if an argument is tied to a device: the real call would compile once more.
    """
    if next(_sightings(signature(subject))) or jax.config.values["jax_disable_jit"]:
        return False
    is_placed = any(getattr(leaf, "committed", 0) for leaf in jax.tree.leaves((subject, others)))
    return not is_placed and mesh_of(()).empty


@functools.lru_cache(maxsize=64)
def _sightings(_signature: Any) -> Iterator[int]:
    return itertools.count()


@contextlib.contextmanager
def compiling(program: Any, *arguments: PyTree) -> Iterator[PyTree]:
    """Compile a jitted function on another thread during the block, which gets its result's shapes.

    Tracing and XLA's own rewrites use one core each. A later call finds the program in JAX's cache.
    """
    lowered, x64 = program.lower(*arguments), jax.enable_x64.value

    def compile_quietly() -> None:
        # The precision is part of the cache's key. An error comes again in the call itself.
        with jax.enable_x64(x64), contextlib.suppress(Exception):
            lowered.compile()

    worker = threading.Thread(target=compile_quietly)
    with contextlib.suppress(RuntimeError):  # no thread starts once the interpreter is closing
        worker.start()
    try:
        yield lowered.out_info
    finally:
        if worker.is_alive():
            worker.join()
