"""Linear operators: pytrees with `A @ x`, an adjoint `A.T` and `A.norm_bound`."""

from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Dense, Diagonal, Identity, Zero
from jaxpd.operators._from_function import FromFunction
from jaxpd.operators._grids import Convolution, Gradient
from jaxpd.operators._sparse import Sparse
from jaxpd.operators._stacks import hstack, vstack

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "FromFunction",
    "Gradient",
    "Identity",
    "Operator",
    "Sparse",
    "Zero",
    "hstack",
    "vstack",
]
