"""What a caller asks of a solve, besides the problem."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxpd._core.arrays import Numeric
from jaxpd._core.node import static
from jaxpd._methods.methods import Method
from jaxpd._packed import Point
from jaxpd._solvers.protocol import StepSizes

DEFAULT = -1
"""Stands for a number left to the solver, so that giving one later compiles nothing."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    """Those of `solve`, checked. `dtype` is that of the data and the results."""

    method: Method | None
    tol: Numeric
    max_steps: Numeric
    dtype: str = static()
    working_dtype: str = static()
    linear_solver: str | None = static(default=None)
    minimum_norm: bool = static(default=False)
    failed_derivative: str = static(default="nan")
    history: bool = static(default=False)
    progress: bool = static(default=False)
    smoothing: Numeric | None = None

    @property
    def fixes_variables(self) -> bool:
        """Whether they settle the variables to solve in, so that no presolve may pick others."""
        return self.minimum_norm or self.method is not None or self.linear_solver == "qr"


class Start(NamedTuple):
    """Where a solve begins. Cold and warm starts look alike, so they share one compilation."""

    point: Point
    step_sizes: StepSizes
    status: Array
