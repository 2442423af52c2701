"""The algebra of each kind of cone, for interior steps."""

from jaxpd._subproblems.cones.exponential import Exponential
from jaxpd._subproblems.cones.power import Power
from jaxpd._subproblems.cones.protocol import Algebra
from jaxpd._subproblems.cones.second_order import SecondOrder
from jaxpd._subproblems.cones.semidefinite import Semidefinite

ALGEBRAS: dict[str, type[Algebra]] = {
    "second-order": SecondOrder,
    "semidefinite": Semidefinite,
    "exponential": Exponential,
    "power": Power,
}
"""By the `kind` that a function's conic form gives its cones."""
