"""The structure of semismooth Newton's matrix, for choosing its linear solver."""

from typing import Any, NamedTuple

import numpy as np

from jaxpd._linalg.protocol import System
from jaxpd._linalg.sparse import Labels
from jaxpd._problem import Packed
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.semismooth import Semismooth


class _SystemReader(NamedTuple):
    """A linear solver whose analysis of a system is that system."""

    direct: bool = True

    def analyse(self, system: System) -> Any:
        return system


def newton_structure(problem: Packed, block: int | None) -> tuple[System, Labels]:
    """For Newton's method in the variable of `block`, or in the multiplier."""
    consensus = Consensus(problem, block)
    problem, block = consensus.problem, consensus.lifted_block
    system: Any = Semismooth.of(problem, block, _SystemReader()).analysis
    terms: list[Any] = list(zip(problem.functions, problem.zeros(), strict=True))
    if block is not None:
        # The constraint's term comes first. The block's own is absent if its Hessian is constant.
        own = terms.pop(block)
        terms = [*(terms or [(None, None)]), own][: len(system.operators)]
    return system, [
        None if f is None or f.entrywise else np.ravel(f.block_labels(x)) for f, x in terms
    ]
