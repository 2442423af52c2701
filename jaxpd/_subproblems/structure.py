"""The structure of semismooth Newton's matrix, for choosing its linear solver."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxpd._linalg.blocks import LOW_RANK, MAX_LOW_RANK_BLOCKS
from jaxpd._linalg.protocol import System
from jaxpd._linalg.sparse import Labels
from jaxpd._packed import Packed
from jaxpd._subproblems.consensus import Consensus
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd.functions import SMALL_BLOCK, Structured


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
    return system, [None if f is None or f.entrywise else _labels(f, x) for f, x in terms]


def _labels(f: Structured, x: Array) -> np.ndarray:
    labels = np.ravel(f.block_labels(x))
    is_large = np.bincount(labels) > SMALL_BLOCK
    if not 0 < is_large.sum() <= MAX_LOW_RANK_BLOCKS or f.prox_diagonal(x, x, x + 1) is None:
        return labels
    return np.where(is_large[labels], LOW_RANK, labels)
