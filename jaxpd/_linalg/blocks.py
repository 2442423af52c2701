"""KᵀWK as sparse entries, for a W that couples rows only within blocks, as cones do.

A small block is taken whole. Of a large one that is diagonal plus low rank, only the diagonal is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, PyTree
from jaxpd._linalg.protocol import Coupling
from jaxpd.functions import SMALL_BLOCK
from jaxpd.operators import Operator, ranges

LOW_RANK, MAX_LOW_RANK_BLOCKS = -1, 16
"""The label of the rows in such large blocks, and how many of those a W may have."""
MAX_PAIRS = 10_000_000


class Blocks(NamedTuple):
    """Index arrays for one K. The rows that are alone in their block stay with the augmented form.

    Attributes:
        probes: Row k marks the k-th row of each block.
        places: Each row's number within its block.
        alone: Whether a row's block has no other.
        low_rank: Whether it is in a large block, or `None` if none is. It then counts as alone.
        left: For each pair of K's stored values whose rows share a block, the first, …
        right: … the second, …
        weight: … and the place of W's entry among its products with the probes.
    """

    probes: Numeric
    places: Numeric
    alone: Numeric
    low_rank: Numeric
    left: Numeric
    right: Numeric
    weight: Numeric
    recipe: PyTree

    @classmethod
    def of(cls, K: Operator, labels: np.ndarray) -> "tuple[Blocks, np.ndarray, np.ndarray] | None":
        """With the row and column of each pair in the lower triangle, or `None` if too dense."""
        low_rank = labels == LOW_RANK
        labels = np.where(low_rank, len(labels) + np.arange(len(labels)), labels)
        sizes, by_label = np.bincount(labels), np.argsort(labels, kind="stable")
        if sizes.max(initial=0) > SMALL_BLOCK or (sparsity := K.sparsity()) is None:
            return None
        places, alone = np.empty_like(labels), sizes[labels] == 1
        places[by_label] = ranges(0 * sizes, sizes)
        rows, columns, recipe = sparsity
        stored = np.flatnonzero((rows >= 0) & ~alone[rows])
        stored = stored[np.argsort(labels[rows[stored]], kind="stable")]
        own = labels[rows[stored]]
        counts = np.bincount(own)
        if counts @ counts > 2 * MAX_PAIRS:
            return None
        left = np.repeat(stored, counts[own])
        right = stored[ranges((np.cumsum(counts) - counts)[own], counts[own])]
        lower = columns[left] >= columns[right]
        left, right = left[lower], right[lower]
        weight = places[rows[right]] * len(labels) + rows[left]
        probes = places[None] == np.arange(sizes.max(initial=1))[:, None]
        places, *pairs = (array.astype(np.int32) for array in (places, left, right, weight))
        blocks = cls(
            probes,
            places,
            alone,
            low_rank if low_rank.any() else None,
            pairs[0],
            pairs[1],
            pairs[2],
            recipe,
        )
        return blocks, columns[left], columns[right]

    def read(self, K: Operator, W: LinearMap, dtype: jnp.dtype) -> tuple[Array, Array]:
        """W's diagonal, and the value of each pair."""
        probes = self.probes.astype(dtype).reshape(len(self.probes), *K.target.packed_shape)
        products = jax.lax.stop_gradient(jax.vmap(W)(probes)).reshape(self.probes.shape)
        diagonal = jnp.take_along_axis(products, self.places[None], axis=0)[0]
        if self.low_rank is not None:
            assert isinstance(W, Coupling) and W.diagonal is not None
            diagonal = jnp.where(
                self.low_rank, jax.lax.stop_gradient(W.diagonal()).ravel(), diagonal
            )
        values = K.stored_values(self.recipe, dtype)
        return diagonal, values[self.left] * products.ravel()[self.weight] * values[self.right]
