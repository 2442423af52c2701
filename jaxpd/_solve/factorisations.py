"""The plan's view of the choice between dense and sparse factors."""

from typing import Any

from jaxpd._linalg import choice
from jaxpd._linalg.choice import SPARSE_SOLVERS as SPARSE_SOLVERS
from jaxpd._linalg.choice import SparseChoice as SparseChoice
from jaxpd._linalg.choice import dense_cost as dense_cost
from jaxpd._linalg.protocol import System
from jaxpd._subproblems.structure import newton_structure

newton_system: Any = newton_structure


def choose_sparse(structure: Any, *context: Any) -> SparseChoice | str:
    system, labels = (structure, ()) if isinstance(structure, System) else structure
    return choice.choose_sparse(system, labels, *context)
