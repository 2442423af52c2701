"""What the program of a solve gives back. All of it is in the data's dtype."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._scaling.magnitudes import Scaling
from jaxpd._termination.assessment import Assessment
from jaxpd._termination.status import Status


class Root(NamedTuple):
    """A solution, with what its derivatives need to know of the solve."""

    scaling: Scaling
    best: Assessment


class Answer(NamedTuple):
    """The part of a result that has derivatives, in the user's variables."""

    point: tuple[PyTree, PyTree, PyTree]
    objective: Array


class Details(NamedTuple):
    """The rest. `roots` has the problem's, and for the least norm the projection's too."""

    errors: tuple[Array, Array, Array]
    certificate: tuple[PyTree, PyTree, PyTree]
    steps: Array
    status: Array
    scaling: tuple[PyTree, PyTree, PyTree]
    step_sizes: tuple[Array, Array]
    history: tuple[Array, ...] | None
    roots: tuple[Root, ...]
    workspace: PyTree

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def with_error_estimate(self, error: Array, tol: Array) -> "Details":
        """A `CONVERGED` result becomes `STALLED` if it hides an error above `tol`: its new gap."""
        fails = self.converged & ~(error <= tol)
        return self._replace(
            errors=(*self.errors[:2], jnp.where(fails, error, self.errors[2])),
            status=jnp.where(fails, Status.STALLED.value, self.status),
        )
