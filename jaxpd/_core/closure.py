"""A user's callable, read once: its operations become structure, and its numbers leaves.

`jit` knows a callable only by its identity, so it would miss a change in what that closes over,
and would compile again for each new lambda. Two closures are alike if they do the same operations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal

from jaxpd._core.arrays import PyTree, eps, is_concrete, largest
from jaxpd._core.node import Checked, Node, static
from jaxpd._core.program import Program, follow_data, opened
from jaxpd._core.sharding import evaluate


class Closure(Node, Checked):
    """(parameters, variable) ↦ a pytree, in the dtypes that it was traced with."""

    constants: list[Any]
    code: "_Jaxpr | _Differentiated" = static()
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
        held = [c if isinstance(c, jax.Array | float) else np.array(c) for c in constants]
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


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    t = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)


def _read(function: Callable, types: list[Any], fixed: int) -> tuple[Any, list[Any]]:
    """The code and its constants. The variable is all arguments but the first `fixed`."""
    traced = jax.make_jaxpr(function)(*types)
    code, constants = _Jaxpr.of(traced)
    if not code.has_rules:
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
            return _Jaxpr(key, code.jaxpr, code.places, True), constants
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
class _Jaxpr:
    """Operations with their custom derivatives, which close over nothing that is traced.

    Attributes:
        key: What tells it from others.
        places: Where each literal that became a constant stood: an equation, or −1, and a slot.
    """

    key: Any
    jaxpr: Any = field(compare=False)
    places: tuple[tuple[int, int], ...]
    has_rules: bool

    @classmethod
    def of(cls, closed: Any) -> tuple["_Jaxpr", list[Any]]:
        jaxpr, (program, numbers) = opened(closed), Program.of(closed)
        groups = [*enumerate(equation.invars for equation in jaxpr.eqns), (-1, jaxpr.outvars)]
        literals = {
            (i, j): float(atom.val)
            for i, atoms in groups
            for j, atom in enumerate(atoms)
            if isinstance(atom, Literal) and _is_number(atom)
        }
        others = [
            n
            for n in numbers[len(closed.consts) :]
            if n.ndim or not np.isfinite(n).all() or n.dtype.kind != "f"
        ]
        types = tuple(map(repr, [*closed.in_avals, *map(jax.typeof, closed.consts)]))
        if hasattr(jaxpr, "with_consts"):  # in newer JAX it holds them, and a cache would keep them
            jaxpr = jaxpr.with_consts([None] * len(closed.consts))
        key = program, tuple(n.tobytes() for n in others), types
        code = cls(key, jaxpr, tuple(literals), program.has_rules)
        return code, [*literals.values(), *closed.consts]

    def run(self, values: Any) -> list[Array]:
        count = len(self.places)
        return evaluate(self.jaxpr, values[count:], dict(zip(self.places, values, strict=False)))


def _is_number(atom: Any) -> bool:
    """Zeros, infinities and integers are structure: padding, domains, offsets and the like."""
    value = np.asarray(atom.val, atom.aval.dtype)
    return value.dtype.kind == "f" and not value.ndim and bool(value != 0 and np.isfinite(value))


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
