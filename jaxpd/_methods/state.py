"""Where a method stands between two steps."""

from dataclasses import dataclass

import jax
from jax import Array

from jaxpd._core.arrays import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """A method's iterate, as a pytree of arrays.

    `step` trusts `products` and `factors` to belong to its problem and method. `run` checks them,
    so a state can be carried from one problem or method to another through `run`.

    Attributes:
        x: The first variable.
        y: The second variable, or `None` if the problem has no `g`.
        multiplier: λ.
        k: The number of the next step. It starts at 1.
        x_velocity: The paper's Z − γx. For `Adaptive`, how far beyond x the next step starts.
            For `PrimalDual`, x̄ − x.
        y_velocity: The same for y: H − γy. `PrimalDual` has none.
        products: Operator products that the next step would otherwise repeat, and what `Adaptive`
            remembers of earlier steps.
        factors: Scalings, norm bounds and eigendecompositions, made once, and a digest of
            the data that they were made from.
    """

    __module__ = "jaxpd"  # a pickle then names no path that may move

    x: PyTree
    y: PyTree
    multiplier: PyTree
    k: Array
    x_velocity: PyTree
    y_velocity: PyTree
    products: dict[str, PyTree]
    factors: dict[str, PyTree]
