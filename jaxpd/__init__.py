"""Accelerated primal-dual solvers for nonsmooth convex problems, as JAX functions."""


class ConvergenceWarning(UserWarning):
    """A solve ended with a status other than `CONVERGED`."""
