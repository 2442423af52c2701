"""Sets given by linear equations, or by one linear inequality."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    as_variable,
    cast,
    common_dtype,
    divide,
    dot,
    eps,
    like,
    matmul,
    norm,
    with_value,
)
from jaxpd._core.layout import Layout
from jaxpd._core.node import assign, build, validate
from jaxpd._core.sharding import automatic_axes
from jaxpd.functions._array_function import ConvexSet, rounding
from jaxpd.functions._barriers import SmoothedSet, negative_log, positive_root
from jaxpd.functions._faces import Either
from jaxpd.functions._piecewise import finite_part
from jaxpd.functions._structure import SMALL_RANK, Structured
from jaxpd.operators import as_operator


def _without(component: Callable[[Array], Array], v: Array) -> Array:
    """v less an orthogonal component, with an error relative to the result and not to v."""
    # A loop stores the first pass. Unrolled, XLA may compute it twice and round it two ways.
    twice, (_, once) = jax.lax.scan(lambda u, _: (u - component(u), u), v, length=2)
    # If the second pass also removes most of what it is given, all that is left is rounding.
    return with_value(twice, jnp.where(norm(twice) < norm(once) / 2, 0, twice))


class _Plane(ConvexSet):
    normal: Numeric
    offset: Numeric = 0.0

    _per_entry = ("normal",)
    _scalars = ("offset",)
    jacobian = "low_rank"

    def _normal(self, x: Array) -> Array:
        return jnp.zeros_like(x) + like(self.normal, x)

    def _offset(self, x: Array) -> Array:
        return finite_part(like(self.offset, x))

    def _multiple(self, product: Array, x: Array) -> Array:
        """The multiple of the normal that has this product with it."""
        normal = self._normal(x)
        return divide(product, dot(normal, normal)) * normal

    def _onto_plane(self, v: Array) -> Array:
        normal = self._normal(v)
        # Entries that the plane ignores must not set the scale of the rounding.
        ignored = jax.lax.stop_gradient(jnp.where(normal == 0, v, 0))
        within = _without(lambda u: self._multiple(dot(normal, u), v), v - ignored)
        moved = self._multiple(self._offset(v) - dot(normal, ignored), v)
        return ignored + within + moved

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array:
        return jnp.ones_like(v)

    def _excess(self, x: Array) -> tuple[Array, Array]:
        """⟨normal, x⟩ − offset, and its rounding."""
        normal = self._normal(x)
        size = norm(normal) * norm(jnp.where(normal == 0, 0, x))
        return dot(normal, x) - like(self.offset, x), rounding(x) * size

    def typical_point(self, x: Array) -> Array:
        return self._multiple(self._offset(x), x)

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        w = self.conjugate_prox(v, jnp.zeros((), v.dtype))
        return dot(w, self.typical_point(v)), w

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._multiple(dot(self._normal(v), v) - step.ravel()[0] * self._offset(v), v)


class Hyperplane(_Plane):
    """The set ⟨normal, x⟩ = offset."""

    def broken_rules(self) -> dict[str, Any]:
        return {
            "a zero normal needs a zero offset": jnp.all(self.normal == 0) & (abs(self.offset) > 0),
            "offset must be finite": jnp.isinf(self.offset),
        }

    def _project(self, v: Array) -> Array:
        return self._onto_plane(v)

    def _contains(self, x: Array) -> Array:
        excess, slack = self._excess(x)
        return jnp.abs(excess) <= slack

    def smoothed(self, mu: Array) -> Structured:
        return self

    def recession(self, d: Array) -> tuple[Array, Array]:
        return jnp.zeros((), d.dtype), self._replace(offset=0.0)._project(d)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return self


class Halfspace(_Plane):
    """The set ⟨normal, x⟩ ≤ offset."""

    may_be_infinite = ("offset",)

    def broken_rules(self) -> dict[str, Any]:
        return {
            "a zero normal needs offset >= 0": jnp.all(self.normal == 0) & (self.offset < 0),
            "offset must not be -inf": self.offset == -jnp.inf,
        }

    def _project(self, v: Array) -> Array:
        return jnp.where(self._excess(v)[0] <= 0, v, self._onto_plane(v))

    def _contains(self, x: Array) -> Array:
        excess, slack = self._excess(x)
        return excess <= slack

    def smoothed(self, mu: Array) -> Structured:
        return SmoothedSet(self, mu)

    def _barrier(self, x: Array) -> Array:
        return negative_log(jnp.where(self._has_side(), jnp.maximum(-self._excess(x)[0], 0), 1))

    def _barrier_prox(self, v: Array, weight: Array) -> Array:
        normal = self._normal(v)
        excess, square = dot(normal, v) - self._offset(v), dot(normal, normal)
        move, _ = positive_root(excess, weight.ravel()[0] * square)
        return v - self._multiple(jnp.where(self._has_side(), move, 0), v)

    def _has_side(self) -> Array:
        return jnp.isfinite(self.offset)

    def recession(self, d: Array) -> tuple[Array, Array]:
        cone = self._replace(offset=jnp.where(jnp.isinf(self.offset), self.offset, 0))
        return jnp.zeros((), d.dtype), cone._project(d)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        y = super().conjugate_prox(v, step)
        return jnp.where((dot(self._normal(v), y) <= 0) | jnp.isinf(self.offset), 0, y)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        plane = build(Hyperplane, normal=self.normal, offset=self._offset(x))
        return Either(jnp.all(jnp.abs(subgradient) <= slack), self, plane)


class Flat(ConvexSet):
    """The set rows·(x − point) = 0, given the pseudo-inverse of `rows` and the point nearest 0."""

    rows: Array
    inverse: Array
    point: Array

    jacobian = "low_rank"

    def _across(self, v: Array) -> Array:
        """The component of v that is orthogonal to the set."""
        return matmul(self.inverse, matmul(self.rows, v.ravel())).reshape(v.shape)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        return jnp.ones_like(v) if len(self.rows) <= SMALL_RANK else None

    def smoothed(self, mu: Array) -> Structured:
        return self

    def _project(self, v: Array) -> Array:
        return self.point + _without(self._across, v)

    def _contains(self, x: Array) -> Array:
        miss = norm(matmul(self.rows, (x - self.point).ravel()))
        return miss <= rounding(x) * norm(self.rows) * norm(x)

    def typical_point(self, x: Array) -> Array:
        return self.point

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        w = self._across(v)
        return dot(w, self.point), w

    def recession(self, d: Array) -> tuple[Array, Array]:
        return jnp.zeros((), d.dtype), _without(self._across, d)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._across(v) - step * self.point

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return self


class Affine(ConvexSet):
    """The set A x = b. The rows of A may be dependent, as long as the equations agree.

    The projection factorises A as a dense matrix. For a large sparse or matrix-free A, make the
    equations the constraint of a `Problem` instead.
    """

    A: Any
    b: Numeric = 0.0

    jacobian = "low_rank"

    def __post_init__(self) -> None:
        A, b = as_operator(self.A, "the A of Affine"), as_variable(self.b, "the b of Affine")
        if A.is_complex:
            raise TypeError("The A of Affine must be real. Pass A and b to jaxpd.Problem instead.")
        if Layout.of(b) == A.target:
            b = A.target.pack(b)
        elif (shape := Layout.of(b).shape) != ():
            raise ValueError(f"Affine: A gives shape {A.output_shape} but b has shape {shape}.")
        if not A.can_be_dense:
            raise ValueError(
                "Affine: A is too large to factorise. Pass A and b to jaxpd.Problem instead."
            )
        assign(self, A=A, b=b)
        validate(self)

    def broken_rules(self) -> dict[str, Any]:
        return {"A x = b must have a solution": _is_inconsistent(self)}

    def for_layout(self, layout: Layout) -> Structured:
        if layout != self.A.source:
            raise ValueError(f"the A of Affine takes shape {self.A.input_shape}")
        return self

    def _equations(self, dtype: Any) -> tuple[Array, Array]:
        """A and b with rows of unit length, so that a row's units do not decide the rank."""
        matrix = self.A.to_dense(dtype)
        scales = divide(1, norm(jax.lax.stop_gradient(matrix), axis=1), 1)
        return scales[:, None] * matrix, scales * cast(self.b, dtype).ravel()

    def precomputed(self, x: Array) -> Flat:
        rows, b = self._equations(x.dtype)
        inverse = jnp.linalg.pinv(rows, rtol=rounding(x) / 4)
        point = matmul(inverse, b)
        point += matmul(inverse, b - matmul(rows, point))
        return Flat(rows, inverse, point.reshape(x.shape))

    def _project(self, v: Array) -> Array:
        return self.precomputed(v)._project(v)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        return jnp.ones_like(v) if self.A.target.size <= SMALL_RANK else None

    def _contains(self, x: Array) -> Array:
        return self.precomputed(x)._contains(x)

    def typical_point(self, x: Array) -> Array:
        return self.precomputed(x).point

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        return self.precomputed(v).domain_support(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        return self.precomputed(d).recession(d)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self.precomputed(v).conjugate_prox(v, step)

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> Structured:
        return self.precomputed(x)


@jax.jit
@automatic_axes
def _is_inconsistent(affine: Affine) -> Array:
    x = affine.A.source.zeros(common_dtype(affine))
    rows, b = affine._equations(x.dtype)
    point = affine.precomputed(x).point.ravel()
    slack = eps(x) ** 0.5 * norm(b) + rounding(x) * norm(rows) * norm(point)
    return norm(matmul(rows, point) - b) > slack
