"""Shortening the wait for small programs that are called directly, on the CPU.

No option applies inside a user's `jit`, where all is one program of theirs.
"""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Any

import jax
from jax import Array

from jaxpd._core.arrays import PyTree, signature
from jaxpd._core.sharding import mesh_of

_CONFIG: Any = jax.config
# That pass takes a third of the time of all rewrites, and finds nothing here that would be felt.
_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "simplify-while-loops"}
# This version still has an older code generator, which takes about half the time.
if version("jaxlib").startswith("0.10."):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


class SmallProgram:
    """`jax.jit(function)`, for direct calls on the CPU. Code that `runs_once` is optimised less."""

    def __init__(self, function: Callable[..., PyTree], runs_once: bool = False) -> None:
        @functools.wraps(function)
        def traced(*arguments: PyTree) -> _Results:
            return _Results.of(function(*arguments), arguments[-1])

        level = {"xla_backend_optimization_level": 1} if runs_once else {}
        self._jitted = jax.jit(traced, compiler_options=_OPTIONS | level)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._jitted(*arguments).completed(arguments[-1])

    @contextlib.contextmanager
    def compiling(self, *arguments: PyTree) -> Iterator[PyTree]:
        """Compile on another thread during the block, which gets the shapes of the result.

        Tracing and XLA's own rewrites use one core each. A later call finds it in JAX's cache.
        """
        lowered, x64 = self._jitted.lower(*arguments), _CONFIG.jax_enable_x64

        def compile_quietly() -> None:
            # The precision is part of the cache's key. An error comes again in the call itself.
            with jax.enable_x64(x64), contextlib.suppress(Exception):
                lowered.compile()

        worker = threading.Thread(target=compile_quietly)
        with contextlib.suppress(RuntimeError):  # no thread starts once the interpreter is closing
            worker.start()
        try:
            yield lowered.out_info.completed(arguments[-1])
        finally:
            if worker.is_alive():
                worker.join()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Results:
    """A result less what it hands on from an argument, since each array out of a program costs.

    Attributes:
        places: For each leaf of the result, its place among the argument's leaves and then `new`.
    """

    new: list[Array]
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, result: PyTree, argument: PyTree) -> "_Results":
        (leaves, structure), old = jax.tree.flatten(result), jax.tree.leaves(argument)
        known = {id(leaf) for leaf in old}
        new = list({id(leaf): leaf for leaf in leaves if id(leaf) not in known}.values())
        places = {id(leaf): i for i, leaf in enumerate(old + new)}
        return cls(new, tuple(places[id(leaf)] for leaf in leaves), structure)

    def completed(self, argument: PyTree) -> PyTree:
        leaves = jax.tree.leaves(argument) + self.new
        return self.structure.unflatten([leaves[i] for i in self.places])


def small_programs_pay() -> bool:
    """Not with a cache on disk that leaves out what compiles quickly, as JAX's does by default."""
    has_cache = _CONFIG.jax_enable_compilation_cache and _CONFIG.jax_compilation_cache_dir
    if has_cache and _CONFIG.jax_persistent_cache_min_compile_time_secs > 0:
        return False
    return jax.default_backend() == "cpu"


def should_compile_ahead(subject: PyTree, others: PyTree) -> bool:
    """Whether `subject` is the first of its kind, and shapes can stand in for what follows from it.

    They cannot if an argument is tied to a device: the real call would compile once more.
    """
    if next(_sightings(signature(subject))) or _CONFIG.jax_disable_jit:
        return False
    is_placed = any(getattr(leaf, "committed", 0) for leaf in jax.tree.leaves((subject, others)))
    return not is_placed and mesh_of(()).empty


@functools.lru_cache(maxsize=64)
def _sightings(_signature: Any) -> Iterator[int]:
    return itertools.count()
