"""Calling a function with float64 switched on, whether or not its caller has it.

`with jax.enable_x64()` is not enough: JAX traces again when it batches, transposes or lowers, and
by then the block has ended. So the call is a primitive, whose every rule enters the block anew.
Only the caller's dtypes go in and come out.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpd._core.arrays import PyTree, is_transformed
from jaxpd._core.batching import in_lockstep, over_groups, width_left
from jaxpd._core.platform import assuming


class Settings(NamedTuple):
    """What holds inside the seal. Products there also keep their full precision on a GPU.

    Attributes:
        width: How many members of a `vmap` run at once, or `None` for all.
        shared: A `vmap` that leaves this many first leaves unbatched runs all its members at once.
        unexportable: Why the program cannot be exported, if so.
    """

    x64: bool
    platform: str
    width: int | None = None
    shared: int = 0
    unexportable: str = ""

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        precise = jax.default_matmul_precision("highest")
        # An unset mesh and an empty one are different keys of `jit`'s cache.
        mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
        with jax.enable_x64(self.x64), assuming(self.platform), precise, mesh:
            yield


def sealed(function: Callable[..., PyTree], settings: Settings, *arguments: PyTree) -> PyTree:
    """`jax.jit(function)(*arguments)` under these settings. It must close over no traced value."""
    leaves, structure = jax.tree.flatten(arguments)
    program = _Call(function, structure)
    if not is_transformed():
        with settings.in_force():
            return _run(program, *leaves)
    results = _seal.bind(*leaves, program=program, settings=settings)
    with settings.in_force():
        shapes = _run.eval_shape(program, *map(jax.typeof, leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


# A program maps leaves to a pytree. Programs compare by value, so `jit` traces each only once.
Program = Callable[..., PyTree]


@partial(jax.jit, static_argnums=0, inline=True)
def _run(program: Program, *leaves: Array) -> PyTree:
    return program(*leaves)


def _flat(program: Program, *leaves: Array) -> list[Array]:
    return jax.tree.leaves(_run(program, *leaves))


@dataclass(frozen=True)
class _Call:
    function: Callable[..., PyTree]
    structure: Any

    def __call__(self, *leaves: Array) -> PyTree:
        return self.function(*jax.tree.unflatten(self.structure, leaves))

    def __repr__(self) -> str:
        return self.function.__name__


@dataclass(frozen=True)
class _Batched:
    program: Program
    marks: tuple[bool, ...]
    size: int
    width: int | None

    def __call__(self, *leaves: Array) -> list[Array]:
        member, marks = partial(_flat, self.program), list(self.marks)
        if self.width is None or self.size <= self.width:
            return in_lockstep(member, marks)(*leaves)
        # Reverse mode would otherwise store what every group has computed.
        remade = jax.checkpoint(member, prevent_cse=False)
        return over_groups(remade, marks, self.size, self.width)(*leaves)


@dataclass(frozen=True)
class _Tangent:
    """From the program's leaves, and then a tangent for each of those at `places`."""

    program: Program
    places: tuple[int, ...]

    def __call__(self, *leaves: Array) -> list[Array]:
        primals, tangents = leaves[: -len(self.places)], leaves[-len(self.places) :]

        def of_moving(*moving: Array) -> list[Array]:
            return _inexact(_flat(self.program, *_replaced(primals, self.places, moving)))

        return jax.jvp(of_moving, tuple(primals[i] for i in self.places), tangents)[1]


@dataclass(frozen=True)
class _Transposed:
    """From the leaves that are not at `places`, and then a cotangent for each result."""

    program: Program
    places: tuple[int, ...]
    types: tuple[Any, ...]
    count: int

    def __call__(self, *leaves: Array) -> list[Array]:
        rest = iter(leaves)
        given = [None if i in self.places else next(rest) for i in range(self.count)]

        def linear(*moving: Array) -> list[Array]:
            return _flat(self.program, *_replaced(given, self.places, moving))

        return list(jax.linear_transpose(linear, *self.types)(list(rest)))


def _replaced(leaves: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values, strict=True))
    return [new.get(i, leaf) for i, leaf in enumerate(leaves)]


def _inexact(arrays: Sequence[Array]) -> list[Array]:
    return [array for array in arrays if array.dtype.kind == "f"]


_seal = Primitive("jaxpd_sealed")
_seal.multiple_results = True


@_seal.def_impl
def _evaluate(*leaves: Array, program: Program, settings: Settings) -> list[Array]:
    with settings.in_force():
        return _flat(program, *leaves)


@_seal.def_effectful_abstract_eval
def _shapes(*types: Any, program: Program, settings: Settings) -> tuple[list[Any], Any]:
    with settings.in_force():
        jaxpr = _run.trace(program, *types).jaxpr
    return jaxpr.out_avals, jaxpr.effects


def _lower(context: Any, *values: Any, program: Program, settings: Settings) -> Any:
    if settings.unexportable and context.module_context.lowering_parameters.for_export:
        raise ValueError(settings.unexportable)
    with settings.in_force():
        return mlir.lower_fun(partial(_flat, program), multiple_results=True)(context, *values)


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, program: Program, settings: Settings
) -> tuple[list[Array], list[int]]:
    marks = tuple(axis is not None for axis in axes)
    leaves = [jax.numpy.moveaxis(a, i, 0) if i else a for a, i in zip(leaves, axes, strict=True)]
    size, width = len(leaves[marks.index(True)]), None
    if settings.width is not None and any(marks[: settings.shared]):
        width, settings = settings.width, settings._replace(width=width_left(settings.width, size))
    results = _seal.bind(*leaves, program=_Batched(program, marks, size, width), settings=settings)
    return results, [0] * len(results)


def _differentiate(
    leaves: Sequence[Array], tangents: Sequence[Any], *, program: Program, settings: Settings
) -> tuple[list[Array], list[Any]]:
    moves = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    results = _seal.bind(*leaves, program=program, settings=settings)
    tangent = _Tangent(program, tuple(moves))
    changes = iter(_seal.bind(*leaves, *moves.values(), program=tangent, settings=settings))
    return results, [
        next(changes) if _inexact([r]) else ad.Zero(jax.typeof(r).to_tangent_aval())
        for r in results
    ]


def _transpose(
    cotangents: Sequence[Any], *leaves: Any, program: Program, settings: Settings
) -> list[Array | None]:
    types = {i: leaf.aval for i, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    given = [leaf for i, leaf in enumerate(leaves) if i not in types]
    transposed = _Transposed(program, tuple(types), tuple(types.values()), len(leaves))
    results = _seal.bind(
        *given, *map(ad.instantiate_zeros, cotangents), program=transposed, settings=settings
    )
    return _replaced([None] * len(leaves), list(types), results)


mlir.register_lowering(_seal, _lower)
batching.primitive_batchers[_seal] = _batch
ad.primitive_jvps[_seal] = _differentiate
ad.primitive_transposes[_seal] = _transpose
