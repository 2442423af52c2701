"""KᵀWK as sparse entries, for a W that couples rows only within small blocks, as cones do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import LinearMap, Numeric, PyTree
from jaxpd.operators import Operator, ranges

MAX_BLOCK_ROWS = 32
"""W is read by one product for each row of its largest block."""
MAX_PAIRS = 10_000_000


class Blocks(NamedTuple):
    """Index arrays for one K. The rows that are alone in their block stay with the augmented form.

    Attributes:
        probes: Row k marks the k-th row of each block.
        places: Each row's number within its block.
        alone: Whether a row's block has no other.
        left: For each pair of K's stored values whose rows share a block, the first, …
        right: … the second, …
        weight: … and the place of W's entry among its products with the probes.
    """

    probes: Numeric
    places: Numeric
    alone: Numeric
    left: Numeric
    right: Numeric
    weight: Numeric
    recipe: PyTree

    @classmethod
    def of(cls, K: Operator, labels: np.ndarray) -> "tuple[Blocks, np.ndarray, np.ndarray] | None":
        """With the row and column of each pair in the lower triangle, or `None` if too dense."""
        sizes, by_label = np.bincount(labels), np.argsort(labels, kind="stable")
        if sizes.max(initial=0) > MAX_BLOCK_ROWS or (sparsity := K.sparsity()) is None:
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
        blocks = cls(probes, places, alone, pairs[0], pairs[1], pairs[2], recipe)
        return blocks, columns[left], columns[right]

    def read(self, K: Operator, W: LinearMap, dtype: jnp.dtype) -> tuple[Array, Array]:
        """W's diagonal, and the value of each pair."""
        probes = self.probes.astype(dtype).reshape(len(self.probes), *K.target.packed_shape)
        products = jax.lax.stop_gradient(jax.vmap(W)(probes)).reshape(self.probes.shape)
        diagonal = jnp.take_along_axis(products, self.places[None], axis=0)[0]
        values = K.stored_values(self.recipe, dtype)
        return diagonal, values[self.left] * products.ravel()[self.weight] * values[self.right]
