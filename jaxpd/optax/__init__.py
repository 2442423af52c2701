"""Training with optax: a prox after each update, and step sizes learned from example problems."""

from jaxpd.optax._proximal import proximal
from jaxpd.optax._tunable import Tunable
from jaxpd.optax._tuning import tune

__all__ = ["Tunable", "proximal", "tune"]
