"""Convex functions: pytrees with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from jaxpd.functions.base import Function
from jaxpd.functions.boxes import Box, NonNegative
from jaxpd.functions.losses import AbsoluteError, Pinball, SquaredError
from jaxpd.functions.penalties import L1, ElasticNet, Linear, SquaredL2, Zero
from jaxpd.functions.quadratic import Quadratic
from jaxpd.functions.separable import Separable

__all__ = [
    "L1",
    "AbsoluteError",
    "Box",
    "ElasticNet",
    "Function",
    "Linear",
    "NonNegative",
    "Pinball",
    "Quadratic",
    "Separable",
    "SquaredError",
    "SquaredL2",
    "Zero",
]
