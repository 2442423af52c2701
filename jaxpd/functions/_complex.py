"""A function of complex variables, as a function of their real and imaginary parts."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, eps, like, sqrt, weakly_typed
from jaxpd._core.layout import Layout, axes_of
from jaxpd._core.node import build, is_built_in, static
from jaxpd._core.pairs import (
    from_pairs,
    from_rows,
    spread_over_pairs,
    to_pairs,
    to_rows,
)
from jaxpd.functions._array_function import ArrayFunction
from jaxpd.functions._balls import L1Ball, L2Ball
from jaxpd.functions._derived import Conjugate, Distance, MoreauEnvelope
from jaxpd.functions._from_prox import FromProx
from jaxpd.functions._function import Function
from jaxpd.functions._losses import AbsoluteError, Huber, SquaredError
from jaxpd.functions._merged import Restricted, Thresholded
from jaxpd.functions._modified import Modified
from jaxpd.functions._norms import L2, L21, GroupL2, LInf
from jaxpd.functions._penalties import L1, ElasticNet, Linear, SquaredL2, Zero
from jaxpd.functions._ranked import SortedL1
from jaxpd.functions._separable import Separable
from jaxpd.functions._structure import Structured, Traits, structured
from jaxpd.functions._sums import Sum


def on_pairs(f: Function, layout: Layout) -> Function:
    """The function h with h(to_pairs(x)) = f(x), for a complex x of this layout.

    Raises:
        TypeError: If f has no meaning for complex numbers.
    """

    def point(value: PyTree) -> Numeric:
        if type(value) is float and not value:  # a default; what a user gives is an array
            return value
        is_tree = not layout.is_array and Layout.of(value) == layout
        return spread_over_pairs(layout.pack(value) if is_tree else value, layout)

    def for_both(weight: Numeric) -> Numeric:
        if not jnp.ndim(weight):
            return weight
        both = from_rows(jnp.broadcast_to(weight, (2, *layout.packed_shape)), layout)
        return weakly_typed(both) if jax.typeof(weight).weak_type else both

    if isinstance(f, FromProx) or not is_built_in(f):
        return _GivenComplex(f)
    match f:
        case Zero() | L2() | L2Ball():
            return f
        case Linear():
            return f._replace(c=point(f.c))
        case SquaredL2():
            return f._replace(weight=for_both(f.weight))
        case SquaredError():
            return f._replace(target=point(f.target), weight=for_both(f.weight))
        case L1():
            return _sum_of_moduli(f.weight, layout)
        case ElasticNet():
            return Modified(_sum_of_moduli(f.l1, layout), curvature=for_both(f.l2))
        case AbsoluteError():
            return Modified(_sum_of_moduli(f.weight, layout), offset=point(f.target))
        case Huber():
            return Modified(OfModuli(f._replace(target=0.0), layout), offset=point(f.target))
        case L21():
            return f._replace(axis=(0, *(axis + 1 for axis in axes_of(layout.shape, f.axis))))
        case GroupL2():
            return f._replace(groups=for_both(jnp.asarray(f.groups)))
        case LInf() | L1Ball() | SortedL1():
            return OfModuli(structured(f, layout), layout)
        case Thresholded():
            on_pairs(f.first, layout)  # for its refusal
            return OfModuli(structured(f, layout), layout)
        case Modified():
            return f._replace(
                function=on_pairs(f.function, layout),
                offset=point(f.offset),
                linear=point(f.linear),
                curvature=for_both(f.curvature),
            )
        case Separable():
            parts = map(on_pairs, f._parts, layout.split(f._structure))
            return Separable(f._structure.unflatten(parts))
        case Sum():
            return Sum(tuple(on_pairs(term, layout) for term in f.terms))
        case Conjugate() | MoreauEnvelope():
            return f._replace(f=on_pairs(f.f, layout))
        case Distance():
            return f._replace(set=on_pairs(f.set, layout))
        case Restricted():
            f = f.second
    raise TypeError(
        f"{type(f).__name__} takes real numbers only, but its argument is complex, as every "
        "variable is if an operator or any data are. Use a function of the modulus, such as L1 or "
        "SquaredError. To keep x real, return real and imaginary parts from a FromFunction."
    )


def _sum_of_moduli(weight: Array, layout: Layout) -> Structured:
    if layout.is_array:
        return build(L21, weight=weight, axis=0)
    count = len(layout.shapes)
    weights = jax.tree.leaves(layout.unpack(weight)) if weight.ndim else [weight] * count
    return Separable(layout.structure.unflatten([build(L21, weight=w, axis=0) for w in weights]))


class OfModuli(ArrayFunction):
    """x ↦ function(|x|), for a function that ignores signs. Its prox keeps each entry's phase."""

    function: Structured
    layout: Layout = static()

    @property
    def jacobian(self) -> str | None:
        return "blocks" if self.function.entrywise else None

    @property
    def traits(self) -> Traits:
        return self.function.traits._replace(smooth=False)

    def _moduli(self, x: Array) -> Array:
        return sqrt(jnp.sum(to_rows(x, self.layout) ** 2, 0))

    def _for_both(self, values: Array) -> Array:
        return from_rows(jnp.stack([values, values]), self.layout)

    def _value(self, x: Array) -> Array:
        return self.function(self._moduli(x))

    def value_on_domain(self, x: Array) -> Array:
        return self.function.value_on_domain(self._moduli(x))

    def conjugate_value(self, y: Array) -> Array:
        return self.function.conjugate_value(self._moduli(y))

    def _rescaled(self, prox: Callable[[Array, Array], Array], v: Array, step: Array) -> Array:
        moduli = self._moduli(v)
        # At zero the share that is kept is the slope of the prox, which derivatives need.
        moduli = jnp.where(moduli == 0, like(eps(v) ** 2, v), moduli)
        step = to_rows(step, self.layout)[0] if step.ndim else step
        return v * self._for_both(prox(moduli, step) / moduli)

    def prox_in_metric(self, v: Array, step: Array) -> Array:
        return self._rescaled(self.function.prox_in_metric, v, step)

    def conjugate_prox(self, v: Array, step: Array) -> Array:
        return self._rescaled(self.function.conjugate_prox, v, step)

    def shared_steps(self, weights: Array) -> Array:
        real, imag = jnp.sqrt(to_rows(weights, self.layout))
        return self._for_both(self.function.shared_steps(real * imag))

    def block_labels(self, x: Array) -> np.ndarray:
        if not self.function.entrywise:
            return super().block_labels(x)
        sizes = [int(np.prod(shape)) for shape in self.layout.shapes]
        leaves = np.split(np.arange(self.layout.size), np.cumsum(sizes)[:-1])
        return np.concatenate([np.tile(labels, 2) for labels in leaves]).reshape(x.shape)

    def typical_point(self, x: Array) -> Array:
        return self._for_both(self.function.typical_point(self._moduli(x)))


class _GivenComplex(Function):
    """A user's own function, which is given complex arrays."""

    function: Function

    def __post_init__(self) -> None:
        """The function has been checked."""

    @property
    def strong_convexity(self) -> Numeric:
        return self.function.strong_convexity

    def __call__(self, x: PyTree) -> Array:
        if isinstance(self.function, FromProx):
            return self.function.value_on_domain(jax.tree.leaves(x)[0])
        return jnp.real(self.function(from_pairs(x)))

    def prox(self, v: PyTree, step: Numeric) -> PyTree:
        image = to_pairs(self.function.prox(from_pairs(v), step))
        return jax.tree.map(lambda new, old: new.astype(old.dtype), image, v)


ArrayFunction._on_pairs = on_pairs
