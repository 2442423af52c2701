"""Convex functions: pytrees with a value `f(x)` and a proximal operator `f.prox(v, step)`."""

from jaxpd.functions._balls import L1Ball, L2Ball, Simplex
from jaxpd.functions._boxes import Box, NonNegative
from jaxpd.functions._closed import with_code_read as with_code_read
from jaxpd.functions._cones import PSDCone, SecondOrderCone
from jaxpd.functions._derived import Conjugate, Distance, MoreauEnvelope
from jaxpd.functions._entropies import KullbackLeibler, NegativeEntropy
from jaxpd.functions._exponential_cone import ExponentialCone
from jaxpd.functions._flats import Affine, Halfspace, Hyperplane
from jaxpd.functions._from_prox import FromProx
from jaxpd.functions._function import Function
from jaxpd.functions._likelihoods import Logistic, Poisson
from jaxpd.functions._log_det import NegativeLogDet
from jaxpd.functions._losses import AbsoluteError, Hinge, Huber, Pinball, SquaredError, SquaredHinge
from jaxpd.functions._multinomial import Multinomial
from jaxpd.functions._norms import L2, L21, GroupL2, LInf, Nuclear
from jaxpd.functions._penalties import L1, ElasticNet, Linear, SquaredL2, Zero
from jaxpd.functions._power_cone import PowerCone
from jaxpd.functions._quadratic import Quadratic
from jaxpd.functions._ranked import SortedL1, SumLargest
from jaxpd.functions._section import BoxSection
from jaxpd.functions._separable import Separable
from jaxpd.functions._smooth import Smooth

# isort: split
# For jaxpd's own solvers. Only the names in `__all__` are public.
from jaxpd.functions._array_function import ConvexSet as ConvexSet
from jaxpd.functions._array_function import has_complex_data as has_complex_data
from jaxpd.functions._barriers import Smoothed as Smoothed
from jaxpd.functions._complex import on_pairs as on_pairs
from jaxpd.functions._cones import TriangularPSDCone as TriangularPSDCone
from jaxpd.functions._conic_form import Cones as Cones
from jaxpd.functions._conic_form import ConicForm as ConicForm
from jaxpd.functions._from_prox import check_has_values as check_has_values
from jaxpd.functions._modified import Modified as Modified
from jaxpd.functions._omega import omega as omega
from jaxpd.functions._pieces import Expansion as Expansion
from jaxpd.functions._pieces import Pieces as Pieces
from jaxpd.functions._piecewise import Piecewise as Piecewise
from jaxpd.functions._piecewise import Tabulated as Tabulated
from jaxpd.functions._resolvent import equilibrated_eigh as equilibrated_eigh
from jaxpd.functions._separable import Concatenated as Concatenated
from jaxpd.functions._structure import SMALL_BLOCK as SMALL_BLOCK
from jaxpd.functions._structure import SMALL_RANK as SMALL_RANK
from jaxpd.functions._structure import Foreign as Foreign
from jaxpd.functions._structure import Peak as Peak
from jaxpd.functions._structure import Structured as Structured
from jaxpd.functions._structure import structured as structured
from jaxpd.functions._structure import traits_of as traits_of
from jaxpd.functions._sums import terms_of as terms_of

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
    "ExponentialCone",
    "FromProx",
    "Function",
    "GroupL2",
    "Halfspace",
    "Hinge",
    "Huber",
    "Hyperplane",
    "KullbackLeibler",
    "L1Ball",
    "L2Ball",
    "LInf",
    "Linear",
    "Logistic",
    "MoreauEnvelope",
    "Multinomial",
    "NegativeEntropy",
    "NegativeLogDet",
    "NonNegative",
    "Nuclear",
    "PSDCone",
    "Pinball",
    "Poisson",
    "PowerCone",
    "Quadratic",
    "SecondOrderCone",
    "Separable",
    "Simplex",
    "Smooth",
    "SortedL1",
    "SquaredError",
    "SquaredHinge",
    "SquaredL2",
    "SumLargest",
    "Zero",
]
