"""Solving with the quasi-definite matrix whose Schur complement is Newton's matrix:

    ⎡ diag(d) + Q      Kᵀ    ⎤
    ⎣      K       −diag(e)  ⎦

K is a `System`'s operators stacked, and e = 1/W. An interior method needs both halves of the
solution, since its weights span too many digits for the second to be found from the first.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from jax import Array

from jaxpd._linalg.protocol import System

AugmentedInverse: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]
"""From the two halves of a right-hand side to those of the solution, all flat."""


class AugmentedAnalysis(Protocol):
    def factor_augmented(self, d: Array, e: Array) -> tuple[AugmentedInverse, Array]:
        """The inverse for positive d and e, and whether the factorisation broke down."""


class AugmentedSolver(Protocol):
    """A choice of linear algebra. It is a pytree, and part of the plan."""

    def analyse(self, system: System) -> AugmentedAnalysis: ...
