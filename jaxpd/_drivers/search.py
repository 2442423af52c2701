"""One pass from a problem to its best point: find its units, pick an engine, and iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpd._drivers.engine import Pace, Verbatim
from jaxpd._drivers.loop import Outcome, Watch, iterate
from jaxpd._drivers.options import DEFAULT, Options
from jaxpd._drivers.plan import Plan
from jaxpd._drivers.scaling import Units, find_units
from jaxpd._problem import Packed, Point


class Found(NamedTuple):
    units: Units
    outcome: Outcome


def search(
    problem: Packed,
    options: Options,
    tol: Array,
    start: tuple[Point, Pace],
    fault: Array,
    chosen: Verbatim | None = None,
) -> Found:
    """`fault` is a status known beforehand, or RUNNING. `chosen` replaces the tuned path."""
    units = find_units(problem)
    engine = Plan.of(problem).engine(problem, units) if chosen is None else chosen
    limit = jnp.asarray(options.max_steps, jnp.int32)
    limit = jnp.where(limit == DEFAULT, engine.max_steps, limit)
    watch = Watch(options.history * (engine.max_steps // engine.interval + 1), options.progress)
    return Found(units, iterate(problem, units, engine, start, fault, tol, limit, watch))
