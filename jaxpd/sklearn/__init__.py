"""Penalised linear models as scikit-learn estimators."""

from jaxpd._core.extras import needs_extra

with needs_extra("sklearn"):
    import sklearn.base as _  # noqa: F401

from jaxpd.sklearn._elastic_net import ElasticNetCV
from jaxpd.sklearn._logistic import LogisticRegressionCV
from jaxpd.sklearn._quantile import QuantileRegressor, QuantileRegressorCV

__all__ = ["ElasticNetCV", "LogisticRegressionCV", "QuantileRegressor", "QuantileRegressorCV"]

# A pickle names the module of its class, so that must be one which never moves.
for _name in __all__:
    globals()[_name].__module__ = __name__
