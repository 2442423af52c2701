"""Checks of the estimators' arguments."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils import check_array

_RANGES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "strictly between 0 and 1": lambda v: (v > 0) & (v < 1),
    "from 0 to 1": lambda v: (v >= 0) & (v <= 1),
    "at least 0": lambda v: v >= 0,
    "above 0": lambda v: v > 0,
}


def in_range(
    value: Any, name: str, rule: str, *, several: bool = False, finite: bool = True
) -> np.ndarray:
    """`value` in float64, if it is a number that keeps the rule, or `several` such."""
    array = np.asarray(value)
    fits = array.dtype.kind in "iuf" and array.size and array.ndim <= several
    if not (fits and np.all(_RANGES[rule](array)) and not (finite and np.isinf(array).any())):
        kind = "a finite number" if finite else "a number"
        others = ", or a list of such numbers" if several else ""
        raise ValueError(f"{name} must be {kind} {rule}{others}, not {value!r}.")
    return array.astype(float)


def one_of(value: Any, name: str, choices: tuple[Any, ...]) -> Any:
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r:.60}.")
    return value


def falling_alphas(alphas: Any) -> np.ndarray:
    return np.sort(in_range(alphas, "alphas", "at least 0", several=True).ravel())[::-1]


def taken(metadata: Any, rows: np.ndarray, samples: int) -> Any:
    """The given rows of metadata that has an entry for each sample. Other metadata stays whole."""
    array = np.asarray(metadata)
    return array[rows] if array.shape[:1] == (samples,) else metadata


def positive_integer(value: Any, name: str) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def weights(sample_weight: Any, samples: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(samples, 1.0 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != (samples,):
        raise ValueError(f"X has {samples} rows but sample_weight has shape {weight.shape}.")
    if weight.min() < 0:
        raise ValueError("sample_weight must not be negative.")
    if not weight.any():
        raise ValueError("Every sample_weight is zero; at least one must be positive.")
    return weight
