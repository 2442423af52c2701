"""Decompositions that cannot deadlock, for any stack or batch of matrices.

On the CPU, jaxlib 0.10 spreads a large batch over XLA's threads and blocks one of them until the
rest are done. Two such calls in one program can wait for each other for ever, so it goes in groups.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree
from jaxpd._core.batching import Pure, in_groups
from jaxpd._core.platform import on_cpu

UNSPREAD_WORK = 2**19
"""Members times side³. jaxlib was seen to keep twice this of Cholesky's on the calling thread."""


def unspread(decompose: Pure, cost: int, matrices: Array, **options: Any) -> PyTree:
    """`decompose(matrices, **options)`, which is `cost` times the work of Cholesky's method."""
    rows, columns = matrices.shape[-2:]
    work = max(cost * rows * columns * min(rows, columns), 1)

    def plain(matrices: Array) -> PyTree:
        return decompose(matrices, **options)

    grouped = in_groups(plain, max(UNSPREAD_WORK // work, 1) if on_cpu() else None)
    for _ in matrices.shape[2:]:
        grouped = jax.vmap(grouped)
    guarded = jax.custom_jvp(lambda matrices: grouped(matrices))
    guarded.defjvp(partial(jax.jvp, plain))
    return guarded(matrices)


eigh = partial(unspread, jnp.linalg.eigh, 32)
eigvalsh = partial(unspread, jnp.linalg.eigvalsh, 32)
svd = partial(unspread, jnp.linalg.svd, 64)
qr = partial(unspread, jnp.linalg.qr, 16)
