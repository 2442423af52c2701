"""Linear operators: pytrees with `A @ x`, an adjoint `A.T` and `A.norm_bound`."""

from jaxpd.operators._base import Operator
from jaxpd.operators._basic import Dense, Diagonal, Identity, Zero
from jaxpd.operators._filters import Convolution, FilterBank
from jaxpd.operators._fourier import Fourier
from jaxpd.operators._from_function import FromFunction
from jaxpd.operators._grids import Downsample, Gradient
from jaxpd.operators._radon import Radon
from jaxpd.operators._sparse import Sparse
from jaxpd.operators._sparse import sparse_from_entries as sparse_from_entries
from jaxpd.operators._stacks import hstack, vstack

# isort: split
# For jaxpd's own solvers. Only the names in `__all__` are public.
from jaxpd.operators._algebra import Adjoint as Adjoint
from jaxpd.operators._chunks import pattern_digests as pattern_digests
from jaxpd.operators._chunks import rely_on_patterns as rely_on_patterns
from jaxpd.operators._columnwise import Columnwise as Columnwise
from jaxpd.operators._complex import on_pairs as on_pairs
from jaxpd.operators._convert import as_operator as as_operator
from jaxpd.operators._lanczos import ritz_pairs as ritz_pairs
from jaxpd.operators._norms import spectral_norm_bound as spectral_norm_bound
from jaxpd.operators._pattern import ranges as ranges
from jaxpd.operators._stacks import Stack as Stack
from jaxpd.operators._stacks import block_diagonal as block_diagonal
from jaxpd.operators._symmetric import Symmetrised as Symmetrised
from jaxpd.operators._symmetric import symmetric_part as symmetric_part

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "Downsample",
    "FilterBank",
    "Fourier",
    "FromFunction",
    "Gradient",
    "Identity",
    "Operator",
    "Radon",
    "Sparse",
    "Zero",
    "hstack",
    "vstack",
]
