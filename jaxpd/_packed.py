"""A problem and its variables as the solvers see them, and the ways there and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_variable, cast, common_dtype, dot
from jaxpd._core.layout import Layout
from jaxpd._core.pairs import (
    as_numeric_variable,
    from_pairs,
    paired,
    to_pairs,
)
from jaxpd._problem import Problem, has_complex_variables, layouts, real_form
from jaxpd.functions import (
    Structured,
    structured,
)
from jaxpd.operators import Operator


class Packed(NamedTuple):
    """A problem in one dtype, with each variable in one array: (f, g), (A, B) and b."""

    functions: tuple[Structured, ...]
    operators: tuple[Operator, ...]
    b: Array

    def products(self, positions: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(A.apply(x) for A, x in zip(self.operators, positions, strict=True))

    def residual(self, positions: tuple[Array, ...]) -> Array:
        return sum(self.products(positions), -self.b)

    def objective(self, positions: tuple[Array, ...]) -> Array:
        values = [f.value_on_domain(x) for f, x in zip(self.functions, positions, strict=True)]
        return jnp.asarray(sum(values), self.b.dtype)

    def squared_kkt_residual(self, point: "Point") -> Array:
        """‖Ax + By − b‖², plus how far a prox step of length 1 moves each block, squared."""
        residuals, one = [self.residual(point.positions)], jnp.ones((), self.b.dtype)
        for f, A, x in zip(self.functions, self.operators, point.positions, strict=True):
            residuals.append(x - f.prox_in_metric(x - A.apply_adjoint(point.multiplier), one))
        return jnp.asarray(sum(dot(r, r) for r in residuals))

    def zeros(self) -> tuple[Array, ...]:
        return tuple(A.source.zeros(self.b.dtype) for A in self.operators)

    def swapped(self) -> "Packed":
        return Packed(self.functions[::-1], self.operators[::-1], self.b)


class Point(NamedTuple):
    """Packed variables, (x, y) or (x,), with the multiplier."""

    positions: tuple[Array, ...]
    multiplier: Array

    def swapped(self) -> "Point":
        return Point(self.positions[::-1], self.multiplier)


class Metric(NamedTuple):
    """Weights on the squares of each block's entries and of the constraint's rows.

    A step in a metric is the plain step on a rescaled problem, without the rescaled copy.
    """

    blocks: tuple[Numeric, ...] = (1.0, 1.0)
    rows: Numeric = 1.0

    def times(self, factor: Array) -> "Metric":
        return Metric(tuple(factor * weight for weight in self.blocks), factor * self.rows)


def point_on_pairs(
    problem: Problem, x: PyTree, y: PyTree, multiplier: PyTree, owner: str = ""
) -> list[PyTree]:
    """A user's variables, checked, for the real form of a complex problem. `None` stays."""
    return to_pairs(_checked_point(problem, (x, y, multiplier), owner))


def _checked_point(problem: Problem, point: tuple[PyTree, ...], owner: str) -> list[PyTree]:
    if problem.g is None and point[1] is not None:
        raise ValueError(f"{owner}y was given, but the problem has no g.")
    convert = as_numeric_variable if has_complex_variables(problem) else as_variable

    def checked(name: str, value: PyTree, layout: Layout) -> PyTree:
        if value is not None and Layout.of(value := convert(value, owner + name)) != layout:
            raise ValueError(
                f"{owner}{name} has shape {Layout.of(value).shape} but the problem needs "
                f"{layout.shape}."
            )
        return value

    shapes = problem.A.source, layouts(problem)[-1], problem.A.target
    return list(map(checked, ("x", "y", "multiplier"), point, shapes))


def pack(problem: Problem) -> Packed:
    problem = real_form(problem)
    dtype = common_dtype(problem)
    typed = cast(problem, dtype)
    pairs = [(f, A) for f, A in ((typed.f, typed.A), (typed.g, typed.B)) if A is not None]
    rows = problem.A.target
    b = rows.pack(typed.b) if Layout.of(typed.b) == rows else typed.b
    return Packed(
        tuple(structured(f, A.source).precomputed(A.source.zeros(dtype)) for f, A in pairs),
        tuple(A for _, A in pairs),
        jnp.broadcast_to(b, rows.packed_shape),
    )


def pack_point(
    problem: Problem, x: PyTree, y: PyTree, multiplier: PyTree, owner: str = ""
) -> Point:
    """A user's variables, checked and packed. `None` stands for zeros."""
    x, y, multiplier = _checked_point(problem, (x, y, multiplier), owner)
    if has_complex_variables(problem):
        problem, (x, y, multiplier) = real_form(problem), to_pairs((x, y, multiplier))
    dtype = common_dtype(problem)

    def packed(value: PyTree, layout: Layout) -> Array:
        return layout.zeros(dtype) if value is None else layout.pack(cast(value, dtype))

    return Point(tuple(map(packed, (x, y), layouts(problem))), packed(multiplier, problem.A.target))


def unpack(problem: Problem, positions: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
    pairs = zip(layouts(problem), positions, strict=True)
    x, *y = (_unpacked(problem, layout, z) for layout, z in pairs)
    return x, y[0] if y else None


def unpack_point(problem: Problem, point: Point) -> tuple[PyTree, PyTree, PyTree]:
    return *unpack(problem, point.positions), _unpacked(problem, problem.A.target, point.multiplier)


def _unpacked(problem: Problem, layout: Layout, z: Array) -> PyTree:
    return (
        from_pairs(paired(layout).unpack(z)) if has_complex_variables(problem) else layout.unpack(z)
    )
