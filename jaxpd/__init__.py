"""Accelerated primal-dual solvers for nonsmooth convex problems, as JAX functions."""

from jaxpd import functions, operators, schedules
from jaxpd._drivers.explain import explain
from jaxpd._drivers.path import path
from jaxpd._drivers.run import run
from jaxpd._drivers.solution import ConvergenceWarning, History, Solution, Variables
from jaxpd._drivers.solve import solve
from jaxpd._drivers.storage import load, save
from jaxpd._drivers.sweep import sweep
from jaxpd._methods.energy import energy
from jaxpd._methods.methods import Joint, Linearized, Splitting
from jaxpd._methods.primal_dual import PrimalDual
from jaxpd._methods.state import State
from jaxpd._problem import Problem, composite, qp
from jaxpd._solvers.adaptive import Adaptive
from jaxpd._termination.status import Status
from jaxpd.schedules import Schedule

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "ConvergenceWarning",
    "History",
    "Joint",
    "Linearized",
    "PrimalDual",
    "Problem",
    "Schedule",
    "Solution",
    "Splitting",
    "State",
    "Status",
    "Variables",
    "composite",
    "energy",
    "explain",
    "functions",
    "load",
    "operators",
    "path",
    "qp",
    "run",
    "save",
    "schedules",
    "solve",
    "sweep",
]
