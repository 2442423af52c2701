"""Any twice differentiable convex function, with its prox by Newton's method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, PyTree, divide, dot, eps, largest
from jaxpd._core.layout import Layout
from jaxpd._core.traced import Traced
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._resolvent import by_conjugate_gradients, solve_shifted
from jaxpd.functions._structure import Structured, Traits

_MOST_NEWTON_STEPS = 1000
_MOST_HALVINGS = 200
_PROBES = 16


class Smooth(ArrayFunction):
    """x ↦ callable(x), for a convex JAX function that is finite and twice differentiable.

    Convexity is not checked. The prox is NaN if Newton's method cannot find it.

    Args:
        callable: Takes the variable and returns a scalar. It may close over traced values.
        strong_convexity: A μ ≥ 0 for which callable(x) − μ/2‖x‖² is known to be convex.
    """

    callable: Callable[[PyTree], Array]
    strong_convexity: Numeric = 0.0

    _scalars = ("strong_convexity",)
    _nonnegative = ("strong_convexity",)
    traits = Traits(finite=True, smooth=True)

    def __post_init__(self) -> None:
        if not callable(self.callable):
            raise TypeError(f"Smooth needs a callable, not {type(self.callable).__name__}.")
        super().__post_init__()

    def for_layout(self, layout: Layout) -> Structured:
        if isinstance(self.callable, Traced):
            return self
        return self._replace(callable=Traced.of(self.callable, layout))

    def _value(self, x: Array) -> Array:
        return self.callable(x)

    def shared_steps(self, weights: Array) -> Array:
        return weights

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        equation = _Equation(self.callable, x, subgradient, shift, step)
        z, last_step = _root(equation)
        # The last step is added to the difference, in which it is not lost to rounding.
        return (z - x) + jax.lax.stop_gradient(last_step)

    def hessian_diagonal(self, x: Array) -> Array:
        return _diagonal(_hessian_at(self.callable, x), x)

    def typical_point(self, x: Array) -> Array:
        zeros = jnp.zeros_like(x)
        return jnp.nan_to_num(divide(-jax.grad(self.callable)(zeros), self.hessian_diagonal(zeros)))


def _hessian_at(function: Callable[[Array], Array], x: Array) -> LinearMap:
    return jax.linearize(jax.grad(function), x)[1]


def _diagonal(hessian: LinearMap, x: Array) -> Array:
    """Exact for a few variables, and otherwise estimated with random signs."""
    if x.size <= _PROBES:
        probes, count = jnp.eye(x.size, dtype=x.dtype).reshape(x.size, *x.shape), 1
    else:
        probes = jax.random.rademacher(jax.random.key(0), (_PROBES, *x.shape), x.dtype)
        count = _PROBES
    samples = probes * jax.vmap(hessian)(probes)
    estimate = jnp.sum(samples, axis=0) / count
    # An estimate must not fall below its own error.
    return jnp.maximum(estimate, 0 if count == 1 else jnp.std(samples, axis=0) / count**0.5)


class _Equation(NamedTuple):
    """z − x − shift + step·(∇f(z) − slope) = 0, whose root z is the prox."""

    function: Any
    x: Array
    slope: Array
    shift: Array
    step: Array

    def residual(self, z: Array) -> Array:
        return (z - self.x) - self.shift + self.step * (jax.grad(self.function)(z) - self.slope)

    def _is_settled(self, z: Array) -> Array:
        """Whether the residual is below the gradient's rounding, so that iterating is futile."""
        return jnp.all(jnp.abs(self.residual(z)) <= eps(z) * jnp.abs(self.step * self.slope))

    def solve_linearised(self, z: Array, rhs: Array) -> Array:
        hessian = _hessian_at(self.function, z)
        diagonal = jax.lax.stop_gradient(_diagonal(hessian, z))
        return solve_shifted(hessian, self.step, rhs, by_conjugate_gradients(hessian, diagonal))

    def _length(self, z: Array, direction: Array) -> Array:
        """A safe fraction of a Newton step, judged by slopes, which round less than values do."""
        weighted = divide(direction, largest(direction)) * divide(jnp.min(self.step), self.step, 1)

        def slope_at(t: Array) -> Array:
            return dot(self.residual(z + t * direction), weighted)

        def is_too_long(state: tuple) -> Array:
            # Slopes grow along a line, so these two bound the rise of the objective from above.
            _, at_end, at_half, count = state
            return ~((at_end <= 0) | (at_end + at_half <= 0)) & (count < _MOST_HALVINGS)

        def halve(state: tuple) -> tuple:
            t, _, at_half, count = state
            return t / 2, at_half, slope_at(t / 4), count + 1

        one = jnp.ones((), z.dtype)
        return jax.lax.while_loop(is_too_long, halve, (one, slope_at(one), slope_at(one / 2), 0))[0]

    def solve(self) -> tuple[Array, Array]:
        """The root, and the part of the last Newton step that adding to it would round away."""

        def advance(state: tuple) -> tuple:
            z, previous, _, count = state
            direction = -self.solve_linearised(z, self.residual(z))
            size, scale = largest(direction), largest(z)
            moved = z + self._length(z, direction) * direction
            is_noise = (size <= eps(z) ** 0.5 * scale) & (size >= largest(previous))
            is_done = jnp.all(jnp.abs(direction) <= 2 * eps(z) * jnp.abs(z)) | is_noise
            is_done |= jnp.all(moved == z) | ~jnp.isfinite(size) | self._is_settled(z)
            return jnp.where(is_done, z, moved), direction, is_done, count + 1

        # The centre of the prox is the better start unless f is steep there.
        centre = self.x + self.shift
        is_nearer = largest(self.residual(centre)) <= largest(self.residual(self.x))
        is_nearer |= ~jnp.isfinite(self.residual(self.x)).all()
        start = jnp.where(is_nearer & ~self._is_settled(self.x), centre, self.x)
        z, direction, _, _ = jax.lax.while_loop(
            lambda state: ~state[2] & (state[3] < _MOST_NEWTON_STEPS),
            advance,
            (start, jnp.full_like(start, jnp.inf), jnp.asarray(False), 0),
        )
        scale = largest(z) + largest(centre) + largest(self.step * self.slope)
        is_root = (largest(direction) <= eps(z) ** 0.25 * scale) | (scale == 0)
        return z, jnp.where(is_root, direction, jnp.nan)


@jax.custom_jvp
def _root(equation: _Equation) -> tuple[Array, Array]:
    return equation.solve()


@_root.defjvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple:
    z, last_step = _root(*primals)
    _, change = jax.jvp(lambda equation: equation.residual(z), primals, tangents)
    return (z, last_step), (-primals[0].solve_linearised(z, change), jnp.zeros_like(z))
