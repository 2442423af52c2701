"""A user's callable, read once: its operations become structure, and its numbers leaves.

`jit` knows a callable only by its identity, so it would miss a change in what that closes over,
and would compile again for each new lambda. Two closures are alike if they do the same operations.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpd._core.arrays import PyTree, eps, is_concrete, largest
from jaxpd._core.node import Checked, Node, static
from jaxpd._core.program import Program, follow_data


class Closure(Node, Checked):
    """(parameters, variable) ↦ a pytree, in the dtypes that it was traced with."""

    constants: list[Any]
    code: "_AsTraced | _Differentiated" = static()
    types: tuple[Any, ...] = static()
    result: Any = static()

    may_be_infinite = ("constants",)
    runs_code = True

    @classmethod
    def of(
        cls, function: Callable[[PyTree, PyTree], PyTree], parameters: PyTree, variable: PyTree
    ) -> tuple["Closure", PyTree]:
        """For arguments like these, with the shapes of its result."""
        leaves, structure = jax.tree.flatten((parameters, variable))
        types, shapes = [_abstract(leaf) for leaf in leaves], []

        def flat(*leaves: Array) -> list[Array]:
            results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
            shapes.append(jax.tree.unflatten(tree, map(_abstract, results)))
            return results

        # A GPU would give the user's products ten bits, and no solve would converge.
        with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
            code, constants = _read(flat, types, len(jax.tree.leaves(parameters)))
        dtypes = tuple(t.dtype for t in [*map(jax.typeof, constants), *types])
        held = list(map(_held, constants))
        return cls(held, code, dtypes, jax.tree.structure(shapes[0])), shapes[0]

    def following_data(self) -> "Closure":
        """The same, with constants that have no say in the precision of a problem."""
        weak = [c if isinstance(c, float) else follow_data(c) for c in self.constants]
        return self._replace(constants=weak)

    def __call__(self, parameters: PyTree, variable: PyTree) -> PyTree:
        pairs = zip(
            [*self.constants, *jax.tree.leaves((parameters, variable))], self.types, strict=True
        )
        typed = [v if jax.typeof(v).dtype == t else jnp.asarray(v, t) for v, t in pairs]
        return self.result.unflatten(self.code.run(typed))


def _held(constant: Any) -> Any:
    """A copy that the user cannot change. A number stays weakly typed."""
    if isinstance(constant, jax.Array):
        return constant
    array = np.array(constant)
    return float(array) if array.dtype.kind == "f" and not array.ndim else array


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    t = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)


def _read(function: Callable, types: list[Any], fixed: int) -> tuple[Any, list[Any]]:
    """The code and its constants. The variable is all arguments but the first `fixed`."""
    traced = jax.make_jaxpr(function)(*types)
    code, constants = _AsTraced.of(traced)
    if not code.program.has_rules:
        return code, constants
    # JAX runs a custom derivative's Python only when it needs it. By then the values that the
    # rule closes over may have changed, or their trace may have ended. So run it now.
    count, is_scalar = len(types) - fixed, [t.shape for t in traced.out_avals] == [()]
    every, moves = [*map(_abstract, constants), *types], [] if is_scalar else types[fixed:]
    try:
        rules = jax.make_jaxpr(_derivative(lambda *v: code.run(v), count, is_scalar))(
            *every, *moves
        )
        if is_concrete(rules.consts):
            program, numbers = Program.of(rules)
            key = code.key, program, tuple(np.asarray(n).tobytes() for n in numbers)
            return replace(code, key=key), constants
    except jax.errors.UnexpectedTracerError:
        pass
    derivative = jax.make_jaxpr(_derivative(function, count, is_scalar))(*types, *moves)
    (value, own), (slope, others) = Program.of(traced), Program.of(derivative)
    return _Differentiated(value, slope, len(own), len(others), count, is_scalar), [*own, *others]


def _derivative(function: Callable, count: int, is_scalar: bool) -> Callable:
    """In the last `count` arguments: the gradient, or else the change for as many more."""

    def gradient(*arguments: Array) -> Any:
        fixed, variable = arguments[:-count], arguments[-count:]
        return jax.grad(lambda v: function(*fixed, *v)[0], allow_int=True)(variable)

    def change(*arguments: Array) -> Any:
        fixed, variable = arguments[: -2 * count], arguments[-2 * count : -count]
        moves = tuple(map(_as_tangent, arguments[-count:]))
        return jax.jvp(partial(function, *fixed), variable, moves)[1]

    return gradient if is_scalar else change


def _as_tangent(leaf: Array) -> Any:
    is_inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return leaf if is_inexact else np.zeros(leaf.shape, jax.dtypes.float0)


@dataclass(frozen=True)
class _AsTraced:
    """Operations with their custom derivatives, which close over nothing that is traced.

    Attributes:
        meshes: Those on which its constants lived.
        key: What tells it from others with the same program: its types and its rules.
    """

    program: Program
    meshes: frozenset[Any]
    key: Any

    @classmethod
    def of(cls, traced: Any) -> tuple["_AsTraced", list[Any]]:
        program, constants = Program.of(traced, keeps_rules=True)
        types = [*map(jax.typeof, traced.consts)]
        meshes = frozenset(t.sharding.mesh for t in types if not t.sharding.mesh.empty)
        return cls(program, meshes, tuple(map(repr, [*traced.in_avals, *types]))), constants

    def run(self, values: Any) -> list[Array]:
        count, current = len(self.program.constants), jax.sharding.get_abstract_mesh()
        is_local = bool(current.manual_axes and self.meshes - {current})
        return self.program.run_as_traced(values[:count], values[count:], is_local)


@dataclass(frozen=True)
class _Differentiated:
    """A function with a custom derivative that closes over a traced value, as two plain programs.

    Attributes:
        slope: The result of `_derivative`.
        own: How many of the constants are those of `value`. The `others` are those of `slope`.
    """

    value: Program
    slope: Program
    own: int
    others: int
    count: int
    is_scalar: bool

    def run(self, values: list[Array]) -> list[Array]:
        return _with_rule(self, values)

    def body(self, values: list[Array]) -> list[Array]:
        return self.value.run(values[: self.own], values[self.own + self.others :])

    def change(self, values: list[Array], moves: list[Array]) -> list[Array]:
        """By the rule, when the variable moves."""
        constants, arguments = values[self.own :][: self.others], values[self.own + self.others :]
        if not self.is_scalar:
            return self.slope.run(constants, [*arguments, *moves])
        pairs = zip(self.slope.run(constants, arguments), moves, strict=True)
        return [jnp.asarray(sum(jnp.sum(gradient * move) for gradient, move in pairs))]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_rule(code: _Differentiated, values: list[Array]) -> list[Array]:
    return code.body(values)


@partial(_with_rule.defjvp, symbolic_zeros=True)
def _(code: _Differentiated, primals: tuple, tangents: tuple) -> tuple[list[Array], list[Any]]:
    """The rule says nothing of the other values, so their share comes from the function's body.

    That share is NaN if the body's derivative in the variable is not the rule's.
    """
    (values,), first = primals, len(primals[0]) - code.count
    moves = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}

    def by_body(moves: dict[int, Array]) -> list[Array]:
        def moved(new: dict[int, Array]) -> list[Array]:
            return code.body([new.get(i, value) for i, value in enumerate(values)])

        return jax.jvp(moved, ({i: values[i] for i in moves},), (moves,))[1]

    variable = dict(list(enumerate(values))[first:])
    changes = code.change(values, [moves.get(i, jnp.zeros_like(v)) for i, v in variable.items()])
    if others := {i: move for i, move in moves.items() if i < first}:
        probe = {
            i: jnp.cos(jnp.arange(v.size, dtype=v.dtype)).reshape(v.shape)
            for i, v in variable.items()
        }
        parts = zip(
            code.change(values, [*probe.values()]), by_body(probe), by_body(others), strict=True
        )
        for k, (ruled, plain, share) in enumerate(parts):
            if jnp.issubdtype(share.dtype, jnp.inexact):
                agrees = largest(ruled - plain) <= eps(ruled) ** 0.4 * (1 + largest(ruled))
                changes[k] += jnp.where(agrees, 1, jnp.nan).astype(share.dtype) * share
    return _with_rule(code, values), changes
