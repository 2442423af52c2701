"""The choice between dense and sparse factors, and between the sparse back ends."""

from typing import NamedTuple

import numpy as np

from jaxpd._core.platform import on_cpu
from jaxpd._linalg.protocol import System
from jaxpd._linalg.sparse import Labels, SparseLDL, has_sparse_part
from jaxpd._linalg.symbolic import Forecast, analyse_pattern

SPARSE_SOLVERS = ("sparse", "qdldl", "elimination")
"""The back end that suits, the one on the host, and the one inside the program."""
DENSE_FLOP_COST, DENSE_ENTRY_COST = 0.05, 2.0
"""Nanoseconds, for forming a dense Newton matrix and for the products beside it."""
SMALL_COST = 40_000.0
"""A dense step this quick beats a callback, and its program serves every pattern."""
HOST_PREFERENCE = 100_000.0
"""A step on the host may take this much longer, since its program too serves every pattern."""
MAX_STEP_COST = 5e9
PRODUCTS_PER_STEP = {True: 300, False: 20_000}
"""How many products with the operators a Newton step is worth, by whether the problem is always
feasible. Hard constraints are what makes first-order steps slow."""
PRODUCT_COST = 3.0
"""Nanoseconds for each entry and each variable."""


class SparseChoice(NamedTuple):
    """A sparse solver with its forecast and its description."""

    solver: SparseLDL
    forecast: Forecast
    words: str


def dense_cost(side: int, other: int) -> float:
    """Nanoseconds for a Newton step whose matrix has this side and comes from `other` rows."""
    return DENSE_FLOP_COST * side**2 * (2 * other + side / 3) + DENSE_ENTRY_COST * side * other


def choose_sparse(
    system: System,
    labels: Labels,
    asked: str | None,
    transformed: bool,
    rival_cost: float,
    always_feasible: bool,
) -> SparseChoice | str:
    """A sparse solver, or why there is none. `rival_cost` is that of the dense one, if any."""
    if asked is None and (rival_cost <= SMALL_COST or not has_sparse_part(system)):
        return ""
    if isinstance(symbolic := analyse_pattern(system, labels), str):
        return symbolic
    entries = symbolic.entries
    if asked is None and PRODUCT_COST * len(entries.rows) > rival_cost:
        return "a sparse matrix would cost more to form than a dense one to factorise"
    worth = PRODUCTS_PER_STEP[always_feasible] * PRODUCT_COST * (len(entries.rows) + entries.size)
    limit = rival_cost if np.isfinite(rival_cost) else min(worth, MAX_STEP_COST)
    limit = limit if asked is None else np.inf
    # Where a dense factor serves, a transformed program keeps to that and can be exported.
    is_needed = np.isinf(rival_cost) and not symbolic.in_program.cost < limit
    is_quicker = symbolic.on_host.cost <= HOST_PREFERENCE + symbolic.in_program.cost
    suits_host = on_cpu() and is_quicker and (is_needed or not transformed)
    on_host = asked == "qdldl" or (asked != "elimination" and suits_host)
    forecast = symbolic.on_host if on_host else symbolic.in_program
    where = "by qdldl on the host" if on_host else "inside the program"
    if np.isinf(forecast.cost):
        cure = "" if on_host else '; linear_solver="qdldl" holds larger ones'
        return f"a sparse factor {where} would be too large{cure}"
    if forecast.cost > limit:
        return f"a sparse factor would fill in to {forecast.nonzeros:,.0f} entries"
    words = (
        f"sparse LDLᵀ {where}, of a {entries.size:,} × {entries.size:,} matrix with "
        f"{len(entries.rows):,} entries and about {forecast.nonzeros:,.0f} in its factor"
    )
    return SparseChoice(symbolic.qdldl if on_host else symbolic.elimination, forecast, words)
