"""Linear operators: pytrees with `A @ x`, an adjoint `A.T` and `A.norm_bound`."""

from jaxpd.operators.base import Operator
from jaxpd.operators.basic import Dense, Diagonal, Identity, Zero
from jaxpd.operators.from_function import FromFunction
from jaxpd.operators.grids import Convolution, Gradient
from jaxpd.operators.sparse import Sparse
from jaxpd.operators.stacks import hstack, vstack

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
