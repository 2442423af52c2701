"""How a solve ended."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """How a solve ended.

    Attributes:
        CONVERGED: Both residuals and the duality gap are within `tol`.
        MAX_STEPS: The steps ran out.
        STALLED: Progress stopped above `tol`.
        INFEASIBLE: No point meets the constraints; see `certificate.multiplier`.
        UNBOUNDED: The objective falls without limit; see `certificate.x` and `certificate.y`.
        NON_FINITE: The data hold NaN or infinity, or a function gave one.
        INVALID: A parameter is out of range, which a JAX transformation hid until now.
    """

    __module__ = "jaxpd"  # a pickle then names no path that may move

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NON_FINITE = 5
    INVALID = 6


RUNNING = -1
"""The status of a solve that has not ended."""


def is_sound(status: Array) -> Array:
    """Whether the solve ended near a solution or on its way to one."""
    return status <= Status.STALLED.value
