"""Functions with a logarithmic barrier of weight μ on each bound, kink and cone.

A kink max(l·e, r·e) gets the barrier of its epigraph: it becomes the minimum over t of
t − μ·log(t − l·e) − μ·log(t − r·e). That is also a barrier on its subgradient, l < s < r.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, divide, eps, like, sqrt, with_value
from jaxpd.functions._pieces import Pieces
from jaxpd.functions._structure import Structured, Traits

FAR = 1e19
"""A bound of this size usually stands for infinity, so it gets no barrier."""
_ROUGH_STEPS = 3
"""With the two steps that carry derivatives, these solve an interval's cubic to rounding."""
_LEAST_WIDTH = 16
"""Of a kink beside bounds, in roundings."""
_EXTRA_HALVINGS = 24
"""Beyond the precision's bits, since a long step's bracket is far wider than the prox is large."""


class Smoothed(Structured):
    """`function` with its barriers. It shares steps as `function` does, so one plan serves both.

    Attributes:
        constant: In units of μ, what each entry with a bound or a cone adds to the value.
    """

    function: Any
    mu: Numeric
    constant: Numeric = 0.0

    def __post_init__(self) -> None:
        """Only solvers build it."""

    def __call__(self, x: Array) -> Array:
        return self.value_on_domain(x)

    def prox(self, v: Array, step: Numeric) -> Array:
        return self.prox_in_metric(v, like(step, v))

    @property
    def jacobian(self) -> str | None:
        return self.function.jacobian

    @property
    def traits(self) -> Traits:
        return Traits(finite=self.function.traits.finite)

    def block_labels(self, x: Array) -> Any:
        return self.function.block_labels(x)

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        return self.function.prox_diagonal(v, image, step)

    def shared_steps(self, weights: Array) -> Array:
        return self.function.shared_steps(weights)

    def typical_point(self, x: Array) -> Array:
        return self.function.typical_point(x)


class SmoothedSet(Smoothed):
    """For a set with `_barrier(x)` and `_barrier_prox(v, weight)`; weights are like steps."""

    def value_on_domain(self, x: Array) -> Array:
        return self.mu * (self.function._barrier(x) + self.constant * x.size)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.function._barrier_prox(v, step * self.mu)


class SmoothedPieces(Smoothed):
    """For a function that has `pieces`."""

    def value_on_domain(self, x: Array) -> Array:
        return jnp.sum(self.value_terms(x))

    def value_terms(self, x: Array) -> Array:
        p, terms = self.function.pieces(x), self.function.value_terms(x)
        if p.right is not None:
            e = x - p.kink
            terms += kink_excess((p.right - p.left) / 2 * jnp.where(e == 0, 0, jnp.abs(e)), self.mu)
        if p.lower is not None:
            terms += self.mu * self.constant
            for bound, sign in ((p.lower, 1), (p.upper, -1)):
                present = (jnp.abs(bound) < FAR) & (p.lower < p.upper)
                slack = jnp.where(present, sign * (x - jnp.where(present, bound, 0)), 1)
                terms += self.mu * negative_log(slack)
        return terms

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self.prox_increment(jnp.zeros_like(v), jnp.zeros_like(v), v, step)

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        return smoothed_prox(
            _present(self.function.pieces(x)).around(x, subgradient), shift, step, self.mu
        )


class SmoothedInBox(Smoothed):
    """For `function.first`, which is entrywise but has no `pieces`, plus the box `second`."""

    def _terms(self) -> tuple[Structured, Structured]:
        box = SmoothedPieces(self.function.second, self.mu, self.constant)
        return self.function.first.smoothed(self.mu), box

    def value_on_domain(self, x: Array) -> Array:
        return jnp.sum(self.value_terms(x))

    def value_terms(self, x: Array) -> Array:
        first, box = self._terms()
        return first.value_terms(x) + box.value_terms(x)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        """Where the box's barrier pushes by some amount, both terms' proxes are the same point."""
        first, box = self._terms()

        def proxes(w: Array) -> tuple[Array, Array]:
            inside = box.prox_in_metric(w, step)
            return inside, first.prox_in_metric(v + (inside - w), step)

        def residual(w: Array) -> Array:
            return jnp.subtract(*proxes(w))

        # No bound on the push is known, so the search is over its logarithm.
        centre, unit = jax.lax.stop_gradient((v, jnp.abs(v) + jnp.sqrt(step * self.mu)))
        far = jnp.full_like(centre, -2 * jnp.log(eps(v)))
        t = _bisected(lambda t: residual(centre + unit * jnp.sinh(t)), -far, far)
        found = proxes(_polished(residual, centre + unit * jnp.sinh(t)))[1]
        return with_value(found, self.function.second.prox_in_metric(found, step))


def _present(p: Pieces) -> Pieces:
    if p.lower is None:
        return p
    lower = jnp.where(p.lower > -FAR, p.lower, -jnp.inf)
    return p._replace(lower=lower, upper=jnp.where(p.upper < FAR, p.upper, jnp.inf))


def negative_log(slack: Array) -> Array:
    """Infinite outside. A prox's slack may have rounded to zero, which counts as very small."""
    least = float(jnp.finfo(slack.dtype).tiny) ** 0.25
    return jnp.where(slack < 0, jnp.inf, -jnp.log(jnp.where(slack > least, slack, least)))


def kink_excess(height: Array, mu: Array) -> Array:
    """The minimum over t of t − μ·log(t² − height²), less height."""
    root = jnp.hypot(mu, height)
    return mu + mu**2 / (root + height) - mu * jnp.log(2 * mu * (mu + root))


def smoothed_prox(p: Pieces, v: Array, step: Array, mu: Array) -> Array:
    if p.curvature is not None:
        shrink = 1 + step * p.curvature
        v, step = (v + step * p.curvature * p.kink) / shrink, step / shrink
    if p.right is None:
        v = v - step * p.left
        return v if p.lower is None else _between(v, p.lower, p.upper, step * mu).point
    if p.lower is not None:
        return _with_kink_and_bounds(p, v, step, mu)
    slope = _between((v - p.kink) / step, p.left, p.right, mu / step)
    return jnp.where(slope.is_free, p.kink - step * slope.push, v - step * slope.point)


def positive_root(excess: Array, product: Array) -> tuple[Array, Array]:
    """The t > 0 with t − product/t = excess, and the root of that equation's discriminant."""
    root = sqrt(excess**2 + 4 * product)
    larger = (root + jnp.where(excess < 0, -excess, excess)) / 2
    return jnp.where(excess < 0, divide(product, larger), larger), root


class _Inside(NamedTuple):
    """A point, how far it is from v, and whether that distance is the more accurate of the two."""

    point: Array
    push: Array
    is_free: Array


def _between(v: Array, lower: Array, upper: Array, weight: Array) -> _Inside:
    """The z with z − v = weight/(z − lower) − weight/(upper − z).

    Each step keeps the nearer bound's term exact and takes the tangent of the other.
    """
    flips = v - lower > upper - v
    sign = jnp.where(flips, -1, jnp.ones_like(v))
    near, far = jnp.where(flips, upper, lower), jnp.where(flips, lower, upper)
    has_near, has_far, fixed = ~jnp.isinf(near), ~jnp.isinf(far), lower >= upper
    near, far = jnp.where(has_near, near, 0), jnp.where(has_far, far, 0)
    has_far &= ~fixed
    gap, width = sign * (v - near), jnp.where(has_far, sign * (far - near), 1)

    def refined(slack: Array) -> tuple[Array, Array]:
        inverse = jnp.where(has_far, 1 / jnp.where(has_far, width - slack, 1), 0)
        force, stiffness = weight * inverse, weight * inverse * inverse
        share = 1 / (1 + stiffness)
        moved, _ = positive_root(share * (gap - force + stiffness * slack), share * weight)
        return moved, force + stiffness * (moved - slack)

    slack = positive_root(gap, weight)[0]
    slack = jnp.where(has_far, jnp.minimum(slack, width / 2), slack)
    for _ in range(_ROUGH_STEPS):
        slack = refined(slack)[0]
    # From the root, each such step doubles the number of derivatives that are exact.
    slack, force = refined(refined(jax.lax.stop_gradient(slack))[0])
    is_free = ((weight < slack**2) | ~has_near) & ~fixed
    push = jnp.where(has_near, sign * (weight / jnp.where(is_free & has_near, slack, 1) - force), 0)
    point = jnp.where(is_free, v + push, near + sign * slack)
    return _Inside(jnp.where(fixed, (near + far) / 2 + 0 * v, point), push, is_free)


def _with_kink_and_bounds(p: Pieces, v: Array, step: Array, mu: Array) -> Array:
    """The kink's slope s is between its two, so the prox is that of the bounds at v − step·s."""
    middle, half = (p.left + p.right) / 2, (p.right - p.left) / 2

    def slope_at(z: Array) -> Array:
        height = half * (z - p.kink)
        return middle + half * height / (soft + jnp.hypot(soft, height))

    def bounded(slope: Array) -> Array:
        return _between(v - step * slope, p.lower, p.upper, step * mu).point

    def residual(z: Array) -> Array:
        return z - bounded(slope_at(z))

    low, high = jax.lax.stop_gradient((bounded(p.right), bounded(p.left)))
    # Newton's method needs the kink to be wider than what the search can resolve.
    resolution = eps(v) * (jnp.abs(p.kink) + (high - low) / 2**_EXTRA_HALVINGS)
    soft = jnp.maximum(mu, jax.lax.stop_gradient(_LEAST_WIDTH * half * resolution))
    return _polished(residual, _bisected(residual, low, high))


def _bisected(residual: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root of a function that rises in each entry. It has no derivative."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        z = (low + high) / 2
        is_low = jax.lax.stop_gradient(residual(z)) < 0
        return jnp.where(is_low, z, low), jnp.where(is_low, high, z)

    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + _EXTRA_HALVINGS, halve, (low, high))[0]


def _polished(residual: Callable[[Array], Array], z: Array) -> Array:
    """From the root, each Newton step doubles the number of derivatives that are exact."""
    for _ in range(2):
        value, derivative = jax.jvp(residual, (z,), (jnp.ones_like(z),))
        z -= divide(value, derivative)
    return z


def radial_share(radius: Array, even: Pieces, step: Array, mu: Array) -> Array:
    """The smoothed prox of an even function over its argument. At zero, that is its derivative."""

    def prox(radius: Array) -> Array:
        return smoothed_prox(even, radius, step, mu)

    at_radius, slope = jax.jvp(prox, (radius,), (jnp.ones_like(radius),))
    # Near zero the quotient is mere rounding, and the prox is straight.
    reach = jnp.sqrt(step * mu) if even.right is None else divide(mu, even.right, jnp.inf)
    is_small = radius <= eps(radius) ** (1 / 3) * jax.lax.stop_gradient(reach)
    return jnp.where(is_small, slope, at_radius / jnp.where(is_small, 1, radius))
