"""What solvers may ask of a function: its traits, its prox, and what only some functions know.

They ask the result of `structured`, with packed arrays of one shape and dtype. Every default is
safe for any convex function. A user's own class is wrapped, so that its names never meet these.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    PyTree,
    as_float,
    as_variable,
    cast,
    common_dtype,
    eps,
    is_concrete,
    like,
)
from jaxpd._core.layout import Layout
from jaxpd._core.node import Checked, static
from jaxpd.functions import _duality
from jaxpd.functions._conic_form import ConicForm
from jaxpd.functions._function import Function
from jaxpd.functions._pieces import Expansion, Pieces
from jaxpd.operators import Operator

SMALL_BLOCK = 32
"""A Jacobian is read whole by one product for each entry of a block, up to this many."""
SMALL_RANK = 16
"""Conjugate gradients make up for a term of this rank that a factor leaves out."""


class Traits(NamedTuple):
    """What is known of a function, whatever its numbers.

    Attributes:
        finite: Its domain is the whole space.
        bounded_below: Its value is never negative.
        smooth: `jax.grad` of it is its gradient, everywhere.
    """

    finite: bool = False
    bounded_below: bool = False
    smooth: bool = False


class Peak(NamedTuple):
    """weight·‖x − centre‖∞. `is_all` is whether the function has no other term."""

    weight: Array
    centre: Array
    is_all: Array


class SecondOrder:
    """For Newton's methods and closed forms. `x` gives the shape and dtype."""

    def constant_hessian(self, x: Array) -> Operator | None:
        """The Hessian, if this function is quadratic."""
        return None

    def pieces(self, x: Array) -> Pieces | None:
        """This function, up to a constant, if each entry is a parabola with a kink and bounds."""
        return None

    def expansion(self, x: Array) -> Expansion | None:
        """For an entrywise function whose second-order model at x is a safe guide."""
        pieces = self.pieces(x)
        return None if pieces is None else Expansion(pieces)

    def conic_form(self, x: Array) -> ConicForm | None:
        """For a function that is exactly its expansion, but may also hold entries in cones."""
        found = self.expansion(x)
        return None if found is None or found.floor is not None else ConicForm(found.pieces)

    def peak(self, x: Array) -> Peak | None:
        """For an ∞-norm, whose epigraph is a polyhedron."""
        return None


class Asymptotic:
    """For certificates of infeasibility and unboundedness."""

    def domain_support(self, v: Array) -> tuple[Array, Array]:
        """(sup of ⟨w, x⟩ over the domain, w), for a w near v at which that is finite."""
        return jnp.zeros((), v.dtype), jnp.zeros_like(v)

    def recession(self, d: Array) -> tuple[Array, Array]:
        """(the limit of f(x + te)/t, e), for a direction e near d at which that is finite."""
        return jnp.zeros((), d.dtype), jnp.zeros_like(d)


class Facial:
    """For the solution of least norm."""

    def optimal_face(self, x: Array, subgradient: Array, slack: Array) -> "Structured | None":
        """The indicator of the points that share this subgradient with x, if known.

        Subgradients that differ by less than `slack`, one per entry, count as equal.
        """
        return None


class Structured(Function, Checked, SecondOrder, Asymptotic, Facial):
    """A function for solvers. A subclass gives a value and a prox; the rest is optional."""

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def entrywise(self) -> bool:
        return self.jacobian == "diagonal"

    def for_layout(self, layout: Layout) -> "Structured":
        """This function on packed arrays. Raises ValueError if its parameters do not fit."""
        return self

    def matrix_shapes(self) -> list[tuple[int, ...]]:
        """Shapes of a matrix variable that this function implies, beside its parameters' own."""
        return []

    def precomputed(self, x: Array) -> "Structured":
        """This function with its factorisations done, to be called once ahead of a loop."""
        return self

    def value_on_domain(self, x: Array) -> Array:
        """The value at a point that a prox gave, even if rounding put it just outside."""
        return self(x)

    def gradient_on_domain(self, x: Array) -> Array:
        """That of `value_on_domain`."""
        return jax.grad(lambda x: jnp.asarray(self.value_on_domain(x), x.dtype))(x)

    def value_terms(self, x: Array) -> Array:
        """Terms in the shape of x that sum to `value_on_domain`: each entry's own, if known."""
        return jnp.zeros_like(x) + like(self.value_on_domain(x), x) / max(x.size, 1)

    def summands(self, x: Array) -> list[tuple["Structured", tuple[int, ...]]]:
        """The functions of consecutive pieces of x whose sum this is, each with its shape."""
        return [(self, x.shape)]

    def block_labels(self, x: Array) -> np.ndarray:
        """Labels from 0 for the entries, such that the prox couples only those of one label."""
        return np.arange(x.size).reshape(x.shape) * self.entrywise

    def prox_diagonal(self, v: Array, image: Array, step: Array) -> Array | None:
        """The D for which the prox's Jacobian is D plus at most `SMALL_RANK` in each block.

        `image` is the prox of v. A sparse factor needs this for blocks above `SMALL_BLOCK`.
        """
        return None

    def shared_steps(self, weights: Array) -> Array:
        """Positive weights, made equal over each group of entries that must share one step."""
        if self.entrywise:
            return weights
        return jnp.full_like(weights, jnp.exp(jnp.mean(jnp.log(weights))))

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        """The prox for a scalar step, or for one per entry as `shared_steps` allows."""
        return self.prox(v, self._plain_step(step))

    def prox_increment(self, x: Array, subgradient: Array, shift: Array, step: Array) -> Array:
        """prox(x + step·subgradient + shift) − x, which is small if the subgradient is one at x.

        An override computes it without cancellation, however large or small the step.
        """
        return self.prox_in_metric(x + step * subgradient + shift, step) - x

    def typical_point(self, x: Array) -> Array:
        """A kink, minimiser or bound per entry, or zero: it shows the variable's magnitude."""
        return self.prox_in_metric(jnp.zeros_like(x), like(eps(x), x))

    def hessian_diagonal(self, x: Array) -> Array:
        """A typical diagonal of the Hessian."""
        return jnp.zeros_like(x) + like(self.strong_convexity, x)

    def smoothed(self, mu: Array) -> "Structured":
        """This function with a logarithmic barrier of weight μ on each bound, kink and cone."""
        if self.traits.smooth:
            return self
        own = self.function if isinstance(self, Foreign) else self
        name = getattr(own, "name", type(own).__name__)
        raise ValueError(
            f"smoothing needs a barrier for each function that is not smooth, and {name} has none. "
            "Write that term with bounds and cones, as jaxpd.cvxpy.Layer does."
        )

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        """`prox_in_metric` of the conjugate."""
        return _duality.prox_by_moreau(self.prox_in_metric, v, step)

    def conjugate_value(self, y: Array) -> Array:
        """`value_on_domain` of the conjugate."""
        y = self.conjugate_prox(y, jnp.zeros((), y.dtype))
        return _duality.value_by_ascent(self.value_on_domain, self.prox_increment, y)

    def _plain_step(self, step: Array) -> Array:
        """A step as `prox` takes it: a scalar, unless this function is entrywise."""
        return step if self.entrywise or not step.ndim else step.ravel()[0]

    def _argument(self, x: PyTree) -> "tuple[Structured, Layout, Array]":
        """This function and a user's argument, both packed, with the argument's layout."""
        layout = Layout.of(x := as_variable(x))
        try:
            packed = self.for_layout(layout)
        except ValueError as misfit:
            raise ValueError(f"The argument has shape {layout.shape} but {misfit}.") from None
        return packed, layout, layout.pack(cast(x, common_dtype(x)))

    def _checked_prox(self, v: PyTree, step: Numeric) -> PyTree:
        """`prox` by way of `prox_in_metric`, for arguments as users give them."""
        packed, layout, v = self._argument(v)
        step = as_float(step, "step")
        if step.ndim and not (packed.entrywise and step.shape == v.shape):
            allowed = f"a scalar or have shape {v.shape}" if packed.entrywise else "a scalar"
            raise ValueError(f"step must be {allowed} here, but has shape {step.shape}.")
        if is_concrete(step) and np.any(np.asarray(step) < 0):
            raise ValueError("step must not be negative.")
        return layout.unpack(_compiled_prox(packed, v, like(step, v)))


@jax.jit
def _compiled_prox(function: Structured, v: Array, step: Array) -> Array:
    # Called bare, a prox with a loop in it would be compiled anew each time.
    return function.prox_in_metric(v, step)


class Foreign(Structured):
    """A user's function, taking its variable packed."""

    function: Function
    layout: Layout = static()

    def __call__(self, x: Array) -> Array:
        return self.function(self.layout.unpack(x))

    def prox(self, v: Array, step: Numeric) -> Array:
        return self.layout.pack(self.function.prox(self.layout.unpack(v), step))

    def typical_point(self, x: Array) -> Array:
        """The nearest bound, or else a minimiser. Neither moves when the prox's step doubles."""
        steps = jnp.asarray(np.outer([eps(x), 1 / eps(x)], [1, 2]).ravel(), x.dtype)
        images = jax.vmap(lambda step: self.prox_in_metric(jnp.zeros_like(x), step))(steps)
        first, second = images[::2], images[1::2]
        bound, minimiser = jnp.where(jnp.abs(second - first) < 0.1 * jnp.abs(first), first, 0)
        return jnp.where(bound == 0, minimiser, bound)

    @property
    def jacobian(self) -> str | None:
        # A user's prox of a pytree expects a scalar step.
        kind = self.function.jacobian
        return "blocks" if kind == "diagonal" and not self.layout.is_array else kind

    @property
    def strong_convexity(self) -> Numeric:
        return self.function.strong_convexity


def structured(function: Function, layout: Layout) -> Structured:
    """Any function, for a variable of this layout. Raises ValueError if it does not fit."""
    if isinstance(function, Structured):
        return function.for_layout(layout)
    return Foreign(function, layout)


def traits_of(function: Function) -> Traits:
    return function.traits if isinstance(function, Structured) else Traits()
