"""Reading the matrix of a quadratic: is it the whole matrix, and is it semidefinite?

A covariance of low rank that was written out to a few digits has slightly negative eigenvalues.
It is replaced by the nearest semidefinite matrix, since no solver could keep its claims otherwise.
Known matrices are read with NumPy, which compiles nothing.
"""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import matmul
from jaxpd._core.cholesky import cholesky
from jaxpd._core.loops import when
from jaxpd._core.sharding import automatic_axes
from jaxpd.functions._array_function import rounding

LARGEST_DECOMPOSED = 2000
"""With more variables than this, the null space and the signs of eigenvalues are not computed."""
_ENTRY_ERROR = 2e-4
"""Entries are trusted to about four digits. In n rows, such errors move an eigenvalue √n-fold."""
_LEAST_SHARE = 1e-6
"""A diagonal entry below this share of the largest may be all rounding."""


def margins(diagonal: Any) -> Any:
    """What may be added to the diagonal of a matrix that counts as semidefinite as it is."""
    # Rounding is relative to an entry's own row and column, unless it came from a cancellation.
    sizes = abs(diagonal)
    root = float(jnp.finfo(sizes.dtype).eps) ** 0.5
    return root * sizes + rounding(sizes) / 8 * sizes.max(initial=0)


def refusal(least: float, largest: float) -> ValueError:
    return ValueError(
        f"Quadratic: P must be positive semidefinite, but its eigenvalues run from {least:.3g} to "
        f"{largest:.3g}."
    )


def warn_if_triangular(matrix: Any) -> None:
    """For a NumPy or SciPy matrix."""
    if isinstance(matrix, np.ndarray):
        if matrix[1:, :1].any() and matrix[:1, 1:].any():
            return
        above, below = np.triu(matrix, 1).any(), np.tril(matrix, -1).any()
    else:
        rows, columns = matrix.nonzero()
        above, below = (rows < columns).any(), (rows > columns).any()
    if above != below:
        warnings.warn(
            f"P is {'upper' if above else 'lower'} triangular. jaxpd takes the whole of P and uses "
            "its symmetric part, which halves the entries off the diagonal. If this is one "
            "triangle of a symmetric matrix, as OSQP takes it, pass P + P.T - diag(P.diagonal()).",
            stacklevel=_caller(),
        )


def _caller() -> int:
    """The level of the nearest frame outside jaxpd, for the function that calls this."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxpd":
        frame, level = frame.f_back, level + 1
    return level


def known_correction(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """For a finite NumPy or SciPy matrix, the (values, rows, columns) that make it semidefinite.

    Returns `None` if too many rows are coupled to tell. Raises ValueError if it is indefinite.
    """
    matrix = (matrix + matrix.T) / 2
    diagonal, sizes = matrix.diagonal(), abs(matrix)
    # Half the margins, so that what passes here also passes the check inside a solve.
    slack = margins(diagonal) / 2
    nothing = np.zeros(0, matrix.dtype), np.zeros(0, int), np.zeros(0, int)
    if np.all(sizes.sum(axis=1) <= 2 * diagonal):  # by Gershgorin's theorem
        return nothing
    is_coupled = (sizes != 0).sum(axis=1) > (diagonal != 0)
    coupled, lone = np.flatnonzero(is_coupled), np.flatnonzero(~is_coupled & (diagonal < 0))
    if coupled.size > LARGEST_DECOMPOSED:
        return None
    block = matrix[coupled][:, coupled]
    block = block if isinstance(block, np.ndarray) else block.toarray()
    scales, allowed = _scales(np, diagonal), _ENTRY_ERROR * max(coupled.size, 1) ** 0.5
    least = np.min(diagonal[lone] / scales[lone] ** 2, initial=0)
    parts = [(-diagonal[lone], lone, lone)]
    try:
        np.linalg.cholesky(block + np.diag(slack[coupled]))
    except np.linalg.LinAlgError:
        lowest, change = _negative_part(np, block.astype(float), scales[coupled])
        least = min(least, lowest)
        parts.append((change.ravel(), coupled.repeat(coupled.size), np.tile(coupled, coupled.size)))
    if least < -allowed:
        values = np.r_[np.linalg.eigvalsh(block), diagonal[~is_coupled]]
        raise refusal(values.min(), values.max())
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values.astype(matrix.dtype), rows, columns


@jax.jit
@automatic_axes
def corrected(matrix: Array) -> Array:
    """The same for a traced matrix. One that is indefinite is left for `solve` to report."""
    held = jax.lax.stop_gradient(matrix + matrix.T) / 2
    diagonal = jnp.diag(held)
    factor = cholesky(held + jnp.diag(margins(diagonal) / 2))

    def correction(_: Array) -> Array:
        least, change = _negative_part(jnp, held, _scales(jnp, diagonal))
        return jnp.where(least >= -_ENTRY_ERROR * len(held) ** 0.5, change, 0)

    return matrix + when(jnp.isnan(factor[-1:, -1:]).any(), correction, jnp.zeros_like(held))


def _scales(xp: Any, diagonal: Any) -> Any:
    sizes = abs(diagonal)
    floor = float(jnp.finfo(sizes.dtype).tiny) ** 0.5
    return xp.sqrt(sizes + _LEAST_SHARE * sizes.max(initial=0) + floor)


def _negative_part(xp: Any, matrix: Any, scales: Any) -> tuple[Any, Any]:
    """The least eigenvalue of the equilibrated matrix, and what lifts its negative ones to zero."""
    eigh: Any = np.linalg.eigh if xp is np else lapack.eigh
    values, vectors = eigh(matrix / scales[:, None] / scales[None, :])
    half = scales[:, None] * vectors * xp.sqrt(xp.maximum(-values, 0))[None, :]
    return values[0], half @ half.T if xp is np else matmul(half, half.T)
