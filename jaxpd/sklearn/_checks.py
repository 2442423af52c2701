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


def in_range(value: Any, name: str, rule: str, *, several: bool = False) -> np.ndarray:
    """`value` in float64, if it is a finite number that keeps the rule, or `several` such."""
    array = np.asarray(value)
    fits = array.dtype.kind in "iuf" and array.size and array.ndim <= several
    if not (fits and np.all(np.isfinite(array) & _RANGES[rule](array))):
        others = ", or a list of such numbers" if several else ""
        raise ValueError(f"{name} must be a finite number {rule}{others}, not {value!r}.")
    return array.astype(float)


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
