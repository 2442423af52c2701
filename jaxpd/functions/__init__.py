"""Convex functions: pytrees with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from jaxpd.functions.balls import L1Ball, L2Ball, Simplex
from jaxpd.functions.boxes import Box, NonNegative
from jaxpd.functions.cones import PSDCone, SecondOrderCone
from jaxpd.functions.derived import Conjugate, Distance, MoreauEnvelope
from jaxpd.functions.flats import Affine, Halfspace, Hyperplane
from jaxpd.functions.function import Function
from jaxpd.functions.likelihoods import Logistic, Poisson
from jaxpd.functions.losses import AbsoluteError, Hinge, Huber, Pinball, SquaredError
from jaxpd.functions.norms import L2, L21, GroupL2, LInf, Nuclear
from jaxpd.functions.penalties import L1, ElasticNet, Linear, SquaredL2, Zero
from jaxpd.functions.quadratic import Quadratic
from jaxpd.functions.section import BoxSection
from jaxpd.functions.separable import Separable
from jaxpd.functions.smooth import Smooth

__all__ = [
    "L1",
    "L2",
    "L21",
    "AbsoluteError",
    "Affine",
    "Box",
    "BoxSection",
    "Conjugate",
    "Distance",
    "ElasticNet",
    "Function",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "L1Ball",
    "L2Ball",
    "LInf",
    "Linear",
    "Logistic",
    "MoreauEnvelope",
    "NonNegative",
    "Nuclear",
    "PSDCone",
    "Pinball",
    "Poisson",
    "Quadratic",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "Smooth",
    "SquaredError",
    "SquaredL2",
    "Zero",
]
