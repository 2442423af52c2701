"""Linear operators: pytrees with `A @ x`, an adjoint `A.T` and `A.norm_bound`."""

from jaxpd.operators.base import Operator
from jaxpd.operators.basic import Dense, Diagonal, Identity
from jaxpd.operators.stacks import hstack, vstack

__all__ = ["Dense", "Diagonal", "Identity", "Operator", "hstack", "vstack"]
