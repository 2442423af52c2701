"""What the cross-validated estimators share: folds as weights on the rows, and metadata routing."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import metadata_routing as routing

from jaxpd.sklearn._model import LinearModel

TIE = 1e-8
"""Held-out losses that differ by less than this share count as equal."""


class Folds(NamedTuple):
    """For each fold the weights of all rows in training, and the rows that it holds out."""

    weights: list[np.ndarray]
    tests: list[np.ndarray]


class CrossValidated(LinearModel):
    """An estimator with an argument `cv`."""

    # With metadata routing it is the splitter that asks for groups, or does not.
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"groups": routing.UNUSED}

    def get_metadata_routing(self) -> Any:
        """What `fit` passes on to the splitter, as in scikit-learn's `LassoCV`."""
        # A generator of splits takes no metadata, and `check_cv` would use it up.
        splitter = self.cv if hasattr(self.cv, "split") else KFold()
        to_split = routing.MethodMapping().add(caller="fit", callee="split")
        router = routing.MetadataRouter(owner=self).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=to_split)

    def _routed(self, method: str, params: dict[str, Any], **metadata: Any) -> dict[str, Any]:
        """The keywords for the splitter and for any scorer."""
        given = {name: value for name, value in metadata.items() if value is not None}
        if get_config()["enable_metadata_routing"]:
            routed = routing.process_routing(self, method, **given, **params)
            callees = {"splitter": "split", "scorer": "score"}
            found = (name for name, _ in self.get_metadata_routing() if name in callees)
            return {name: routed[name].get(callees[name], {}) for name in found}
        if params:
            raise ValueError(
                f"{method} got {sorted(params)}, which only metadata routing can pass on; call "
                "sklearn.set_config(enable_metadata_routing=True)."
            )
        return {"splitter": {"groups": given.pop("groups", None)}, "scorer": given}

    def _folds(self, X: Any, y: np.ndarray, weight: np.ndarray, keywords: dict[str, Any]) -> Folds:
        """A split with no weight on one of its sides is left out."""
        splitter, rows = check_cv(self.cv, y, classifier=is_classifier(self)), np.arange(len(y))
        splits = [(rows[train], rows[test]) for train, test in splitter.split(X, y, **keywords)]
        splits = [split for split in splits if all(weight[side].any() for side in split)]
        if not splits:
            raise ValueError("No split of cv has rows of positive weight on both of its sides.")
        weights = [np.bincount(train, minlength=len(y)) * weight for train, _ in splits]
        return Folds(weights, [test for _, test in splits])


def first_least(losses: np.ndarray) -> tuple[Any, ...]:
    """The index of the first loss that ties with the least. NaN never wins over a number."""
    least = np.min(losses, where=~np.isnan(losses), initial=np.inf)
    is_tied = np.isclose(losses, least, rtol=TIE, atol=0)
    return np.unravel_index(np.argmax(is_tied), losses.shape)
