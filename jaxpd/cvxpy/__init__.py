"""CVXPY models: solved by jaxpd with `JaxPD`, or made JAX functions with `Layer`."""

from jaxpd._core.extras import needs_extra

with needs_extra("cvxpy"):
    import cvxpy as _  # noqa: F401

from jaxpd.cvxpy._layer import Layer, LayerSolution
from jaxpd.cvxpy._solver import JaxPD

__all__ = ["JaxPD", "Layer", "LayerSolution"]
