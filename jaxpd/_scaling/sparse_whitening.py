"""The change of variables of `whitening.py` for a sparse matrix.

A column that is far from zero for its spread has an entry in nearly every row, and so has an
intercept. So only the full columns are changed, and the matrix stays as sparse as it was.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import is_concrete
from jaxpd._scaling.whitening import Change
from jaxpd.operators import Operator, rely_on_patterns, sparse_from_entries

FULL = 0.9
"""The share of rows in which a column must have an entry to count as full."""
MAX_COLUMNS = 200
"""With more full columns than this, the matrix is better stored as a dense one."""


def whiten_full_columns(
    M: Operator, free: np.ndarray, whiten: Callable[..., Any], dtype: Any
) -> tuple[Operator, Change] | None:
    """W and T, or `None` if the full columns need no change.

    `whiten` gives them for a dense matrix and its free columns, with `None` for T = I.
    """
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
    rely_on_patterns(M)
    in_block = np.isin(columns, full)
    places = rows[in_block], np.searchsorted(full, columns[in_block])
    with jax.ensure_compile_time_eval():
        values: Any = M.stored_values(sparsity.recipe, dtype)[np.flatnonzero(stored)]
        block = jnp.zeros((shape[0], len(full)), dtype).at[places].add(values[in_block])
        whitened, change = whiten(block, among_full)
        if change is None:
            return None
        values = jnp.concatenate([whitened.M.ravel(), values[~in_block]])
        spread = jnp.zeros((len(among_full), shape[1]), dtype).at[:, full].set(change.rows)
    rows = np.r_[np.repeat(np.arange(shape[0]), len(full)), rows[~in_block]]
    columns = np.r_[np.tile(full, shape[0]), columns[~in_block]]
    values = np.asarray(values) if is_concrete(values) else values
    return sparse_from_entries(values, rows, columns, shape), Change(
        jnp.int32(full[among_full]), spread
    )
