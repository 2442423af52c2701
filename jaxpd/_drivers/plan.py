"""Choosing the tuned path from the structure of a problem."""

from typing import NamedTuple

from jaxpd._drivers.engine import Engine
from jaxpd._drivers.newton_path import NewtonPath
from jaxpd._drivers.restarts import Restarted
from jaxpd._drivers.scaling import Units
from jaxpd._problem import Packed
from jaxpd._subproblems.coupled import MAX_FACTOR_SIZE, spaces

MAX_ENTRYWISE_SIZE = 2500
"""The largest Newton matrix for entrywise functions, whose updates touch only a few rows."""
COSTLY_PRODUCT = 5e7
"""With this many entries in a dense matrix, a first-order step is so slow that any factor pays."""
MAX_ASSEMBLY_COST = {"blocks": 2e9, "low_rank": 2e9, None: 1e8}
"""The most multiplications for forming it anew at every step, by the structure of the Jacobian."""


class Plan(NamedTuple):
    """The block that Newton's method works in (`None`: the multiplier), and if it may factorise."""

    kept: int | None
    factorise: bool

    @classmethod
    def of(cls, problem: Packed) -> "Plan":
        kept, size = spaces(problem, may_copy=True)[0]
        dense = (A for A in problem.operators if A._is_stored_dense)
        costly = sum(A._source.size * A._target.size for A in dense) >= COSTLY_PRODUCT
        factorise = size <= (MAX_FACTOR_SIZE if costly else MAX_ENTRYWISE_SIZE)
        for i, (f, A) in enumerate(zip(problem.functions, problem.operators, strict=True)):
            factorise &= A._can_be_factorised
            is_constant = i == kept and f._hessian(problem.zeros()[i]) is not None
            if not f._entrywise and not is_constant:
                cost = size**2 * A._source.size
                factorise &= cost <= MAX_ASSEMBLY_COST.get(f.jacobian, MAX_ASSEMBLY_COST[None])
        return cls(kept, factorise)

    def engine(self, problem: Packed, units: Units) -> Engine:
        if self.factorise:
            return NewtonPath.of(problem, self.kept, units)
        return Restarted.of(problem, units)
