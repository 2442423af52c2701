"""Accelerated primal-dual solvers for nonsmooth convex problems, as JAX functions."""

from jaxpd import functions, operators, schedules
from jaxpd._drivers.run import run
from jaxpd._methods.energy import energy
from jaxpd._methods.methods import Joint, Linearized, Splitting
from jaxpd._methods.state import State
from jaxpd.problem import Problem, composite, qp
from jaxpd.schedules import Schedule


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `CONVERGED`."""
