"""The matrix that the solver gets: centred, padded, with the intercept's column, in any format."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxpd._core.padding import small_shape

ILL_CONDITIONED = 1e-5
"""Standardised columns count as nearly dependent below this ratio of singular values."""
ROUNDINGS = 4
"""A singular value within this many roundings of the entries is zero."""
MAX_EXAMINED = 1000
"""Dependence is not looked for among more columns than this."""
LEAST_NARROW = 8
"""The fewest columns that a narrow design is padded to."""
INVOLVED = 1e-4
"""A column with this share of a nearly null space is named as part of it."""


class Basis(NamedTuple):
    """The solver's coefficients for `columns`, times `change`, are the user's.

    `is_short` says that some combination of those columns was too near zero to keep.
    """

    columns: np.ndarray
    change: np.ndarray
    is_short: bool


class Design:
    """Rows that do not count become zeros, so that their values cannot sway the scaling.

    Attributes:
        matrix: A NumPy or SciPy-sparse array. The intercept's column follows the features.
        dtype: That of X, and of the matrix.
        is_feature: Which columns take the penalty: all but the intercept's.
        basis: How nearly dependent columns were made orthogonal, if they were.
    """

    def __init__(
        self,
        X: Any,
        counts: np.ndarray,
        fit_intercept: bool,
        any_basis: bool = False,
        narrow: bool = False,
    ) -> None:
        """`any_basis` says that there is no penalty, so that only the columns' span matters.

        `narrow` pads to fewer columns, for a model that has many coefficients for each.
        """
        self._X, self._counts, self._fit_intercept = X, counts, fit_intercept
        samples, features = X.shape
        small = small_shape(samples, features + 1)
        if small and narrow:
            small = small[0], max(1 << features.bit_length(), LEAST_NARROW)
        shape = small or (_rounded_up(samples), features + 1)
        self.dtype, self.is_feature = X.dtype, np.arange(shape[1]) != features
        ones = (counts & fit_intercept).astype(X.dtype)
        if stays_sparse := scipy.sparse.issparse(X) and not small:
            filled, block = self._filled()
        else:
            self.matrix: Any = np.zeros(shape, X.dtype)
            filled, block = np.arange(features), self.matrix[:samples, :features]
            block[:] = X.toarray() if scipy.sparse.issparse(X) else X
        self._centres = np.zeros(features)
        self._centres[filled] = centres = self._centre(block)
        self.basis = _orthogonalise(block, filled, centres) if any_basis else None
        if stays_sparse:
            self.matrix = _with_block(X, counts, block, filled, ones)
            self.matrix.resize(*shape)
        else:
            self.matrix[:samples, features] = ones

    def column(self, values: np.ndarray) -> np.ndarray:
        """A value for each sample, with the matrix's dtype and its rows of zeros."""
        column = np.zeros(self.matrix.shape[0], self.dtype)
        column[: len(values)] = np.where(self._counts, values, 0)
        return column

    def coefficients(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients and intercepts, from solutions along the last axis."""
        features = self._X.shape[1]
        coef = x[..., :features] + 0.0  # a copy, with no negative zeros
        if self.basis is not None:
            coef[..., self.basis.columns] = coef[..., self.basis.columns] @ self.basis.change
        return coef, self._fit_intercept * x[..., features] - coef @ self._centres

    def dependent_columns(self) -> np.ndarray:
        """The columns that are nearly a combination of one another and the intercept."""
        filled, block = self._filled()
        self._centre(block := block.astype(float, copy=False))
        if (found := _decomposition(block)) is None:
            return filled[:0]
        varying, _, values, right = found
        null = right[values < ILL_CONDITIONED * values[0]]
        return filled[varying][np.sum(null**2, axis=0) > INVOLVED]

    def _filled(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns that are mostly not zero, and a dense copy of them.

        Only such a column can have a mean above its spread, and centring at most doubles it.
        """
        X = self._X
        if not scipy.sparse.issparse(X):
            return np.arange(X.shape[1]), X.copy()
        entries = np.bincount(X[self._counts].indices, minlength=X.shape[1])
        filled = np.flatnonzero(2 * entries > self._counts.sum())
        return filled, X[:, filled].toarray()

    def _centre(self, block: np.ndarray) -> np.ndarray:
        """In place. A constant column's mean is exact, or its rounding would be fitted."""
        centres, where = np.zeros(block.shape[1]), self._counts[:, None]
        if self._fit_intercept:
            least = block.min(axis=0, where=where, initial=np.inf)
            most = block.max(axis=0, where=where, initial=-np.inf)
            mean = block.mean(axis=0, where=where, dtype=float).astype(block.dtype)
            centres = np.clip(mean, least, most)
            block -= centres
        block[~self._counts] = 0
        return centres


def _with_block(
    X: Any, counts: np.ndarray, block: np.ndarray, filled: np.ndarray, ones: np.ndarray
) -> Any:
    """X on the rows that count, with `block` for its filled columns, and then `ones`."""
    others = np.setdiff1d(np.arange(X.shape[1]), filled)
    kept = scipy.sparse.diags_array(counts.astype(X.dtype)) @ X[:, others]
    parts = [kept, scipy.sparse.csc_array(block), scipy.sparse.csc_array(ones[:, None])]
    order = np.argsort(np.r_[others, filled, X.shape[1]])
    return scipy.sparse.hstack(parts, format="csc")[:, order].tocsr()


def _decomposition(block: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """The columns that vary and their norms, with their singular values and right vectors once
    standardised. `None` if they are far from dependent, or too many to tell."""
    if not 1 < block.shape[1] <= min(len(block), MAX_EXAMINED):
        return None
    gram = block.T @ block
    if not np.isfinite(gram).all() or len(varying := np.flatnonzero(np.diag(gram))) < 2:
        return None
    norms = np.sqrt(np.diag(gram)[varying])
    squares = np.linalg.eigvalsh(gram[np.ix_(varying, varying)] / norms / norms[:, None])
    if squares[0] > ILL_CONDITIONED**2 * squares[-1]:
        return None
    _, values, right = np.linalg.svd(np.linalg.qr(block[:, varying] / norms, mode="r"))
    return varying, norms, values, right


def _orthogonalise(block: np.ndarray, filled: np.ndarray, centres: np.ndarray) -> Basis | None:
    """Replace nearly dependent columns, in place. Exact dependence does a solve no harm."""
    if (found := _decomposition(block)) is None:
        return None
    varying, norms, values, right = found
    # Entries were rounded before they were centred.
    growth = np.hypot(1, centres[varying] * len(block) ** 0.5 / norms)
    kept = values > ROUNDINGS * np.finfo(float).eps * np.linalg.norm(growth)
    if values[kept].min(initial=np.inf) > ILL_CONDITIONED * values[0]:
        return None
    change = np.where(kept[:, None], right / np.where(kept, values, 1)[:, None] / norms, 0)
    block[:, varying] = block[:, varying] @ change.T
    return Basis(filled[varying], change, not kept.all())


def _rounded_up(rows: int) -> int:
    """At most a sixteenth more, so that folds which differ by a row mostly share a shape."""
    grain = 1 << max(rows.bit_length() - 5, 0)
    return -(-rows // grain) * grain
