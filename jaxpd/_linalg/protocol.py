"""What a linear solver is. It solves with the positive definite matrix

    diag(d) + Q + Σ Kᵢᵀ Wᵢ Kᵢ

whose operators Q and Kᵢ stay fixed, while d and the weights Wᵢ change at each Newton step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from jax import Array

from jaxpd._core.arrays import LinearMap, PyTree
from jaxpd.operators import Operator


@dataclass(frozen=True)
class Coupling:
    """A symmetric W that couples rows.

    Attributes:
        diagonal: Gives the D of W = D + low rank, for the rows whose label says that it is so.
        root: The product with some L for which W = LᵀL. Rounding then leaves KᵀWK semidefinite.
    """

    apply: LinearMap
    diagonal: Callable[[], Array] | None = None
    root: LinearMap | None = None

    def __call__(self, z: Array) -> Array:
        return self.apply(z)


Weight: TypeAlias = Array | LinearMap
"""A W: one number for each row of its K, or else a symmetric linear map such as a `Coupling`."""


class System(NamedTuple):
    """The fixed part of the matrix. `zeros` has the unknown's shape and dtype."""

    zeros: Array
    quadratic: Operator | None
    operators: tuple[Operator, ...]


class Factor(NamedTuple):
    """A factorised matrix.

    Attributes:
        solve: The product with its inverse. JAX can transpose it.
        workspace: What the next factorisation may update. It is linear in the weights.
        failed: Whether the factorisation broke down, so that `solve` means nothing.
    """

    solve: LinearMap
    workspace: PyTree
    failed: Array


class Analysis(Protocol):
    """All that can be done for a `System` before its weights are known."""

    def workspace(self) -> PyTree:
        """The workspace for a first factorisation."""

    def factor(
        self, diagonal: Array, weights: Sequence[Weight], workspace: PyTree, regularisation: Array
    ) -> Factor:
        """Factorise, with the diagonal raised by `regularisation` roundings."""


class LinearSolver(Protocol):
    """A choice of linear algebra. It is a pytree, and part of the plan."""

    @property
    def direct(self) -> bool:
        """Whether it factorises, so that its work does not grow with the condition number."""

    def analyse(self, system: System) -> Analysis: ...
