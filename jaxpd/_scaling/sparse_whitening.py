"""The change of variables of `whitening.py` for a sparse matrix whose values are known.

A column that is far from zero for its spread has an entry in nearly every row, and so has an
intercept. So only the full columns are changed, and the matrix stays as sparse as it was.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpd._scaling.whitening import Change, is_ill_conditioned, known_least_share, whiten
from jaxpd.operators import Operator, Sparse

FULL = 0.9
"""The share of rows in which a column must have an entry to count as full."""
MAX_COLUMNS = 200
"""With more full columns than this, the matrix is better stored as a dense one."""


def whiten_full_columns(
    M: Operator, free: np.ndarray, find_weights: Callable[[], Any], dtype: Any
) -> tuple[Operator, Change] | None:
    """W and T, or `None` if the full columns need no change."""
    import scipy.sparse

    if M.diagonal() is not None or (sparsity := M.sparsity()) is None:
        return None
    shape, stored = (M.target.size, M.source.size), sparsity.rows >= 0
    rows, columns = sparsity.rows[stored], sparsity.columns[stored]
    full = np.flatnonzero(np.bincount(columns, minlength=shape[1]) >= FULL * shape[0])
    if not 1 < len(full) <= MAX_COLUMNS:
        return None
    among_full = np.flatnonzero(np.isin(full, free)).astype(np.int32)
    if not 0 < len(among_full) <= shape[0]:
        return None
    values = np.asarray(M.stored_values(sparsity.recipe, dtype))[stored]
    matrix = scipy.sparse.csc_array((values, (rows, columns)), shape=shape)
    block = matrix[:, full].toarray()
    if not is_ill_conditioned(np.asarray(known_least_share(block, among_full))):
        return None

    whitened, change = whiten(block, among_full, find_weights())
    others = np.setdiff1d(np.arange(shape[1]), full)
    joined = scipy.sparse.hstack([scipy.sparse.csc_array(np.asarray(whitened)), matrix[:, others]])
    spread = np.zeros((len(among_full), shape[1]), dtype)
    spread[:, full] = change.rows
    in_order = joined.tocsc()[:, np.argsort(np.concatenate([full, others]))]
    return Sparse(in_order), Change(jnp.asarray(full[among_full], jnp.int32), jnp.asarray(spread))
