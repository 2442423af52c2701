"""Newton's matrix by a sparse LDLᵀ of its augmented form.

That form is quasi-definite, so it has a factor in any order (Vanderbei, 1995), and a dense row of
K fills nothing in. Blocks of K that are diagonal, such as bounds, are folded into the diagonal.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import PyTree, eps
from jaxpd._core.layout import concatenate, split
from jaxpd._core.node import Node
from jaxpd._linalg.augmented import AugmentedInverse
from jaxpd._linalg.blocks import MAX_LOW_RANK_BLOCKS, Blocks
from jaxpd._linalg.elimination import Elimination
from jaxpd._linalg.host import Qdldl
from jaxpd._linalg.iterative import preconditioned
from jaxpd._linalg.protocol import Factor, System, Weight
from jaxpd.functions import SMALL_RANK
from jaxpd.operators import Operator

IDLE = 0.75
"""A row of no weight gets this power of the least float, which leaves room to divide by it."""
LOW_RANK_STEPS = (SMALL_RANK + 4) * MAX_LOW_RANK_BLOCKS
"""But for rounding, conjugate gradients would need one step more than the rank left out."""
Labels: TypeAlias = Sequence[np.ndarray | None]
"""For each K, which block of W each row is in, or `None` if W is diagonal."""


class Entries(NamedTuple):
    """The places of a system's stored values in the lower triangle of its augmented matrix.

    Attributes:
        used: Which values have a place. The others are padding, or Q's upper triangle.
        recipes: Those of the operators.
        blocks: For each K whose weights are in blocks. Their pairs are the last values.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    used: np.ndarray
    recipes: PyTree
    blocks: dict[int, Blocks]

    @classmethod
    def of(cls, system: System, labels: Labels = ()) -> "Entries | str":
        """The entries, or why they cannot be listed."""
        rows, columns, recipes, size = [np.arange(0)], [np.arange(0)], [], system.zeros.size
        for i, operator in enumerate(_stored(system)):
            if (sparsity := operator.sparsity()) is None:
                return "an operator is matrix-free, or its indices are traced, so it has no pattern"
            is_quadratic = i == 0 and system.quadratic is not None
            rows.append(sparsity.rows if is_quadratic else size + sparsity.rows)
            columns.append(sparsity.columns)
            recipes.append(sparsity.recipe)
            size += 0 if is_quadratic else operator.target.size
        blocks = {}
        for i, own in enumerate(labels):
            if own is not None:
                if (found := Blocks.of(system.operators[i], own)) is None:
                    return "a function couples too many entries for a sparse factor"
                blocks[i] = found[0]
                rows.append(found[1])
                columns.append(found[2])
        row, column = np.concatenate(rows), np.concatenate(columns)
        used = (row >= column) & (column >= 0)
        return cls(size, row[used], column[used], used, recipes, blocks)


def has_sparse_part(system: System) -> bool:
    """Whether anything in it is neither dense nor diagonal."""
    return any(operator.traits.implicit_entries for operator in _stored(system))


def _blocks(system: System) -> list[Operator]:
    return [block for K in system.operators for block in K.row_blocks()]


def _stored(system: System) -> list[Operator]:
    coupling = [block for block in _blocks(system) if block.diagonal() is None]
    return coupling if system.quadratic is None else [system.quadratic, *coupling]


class SparseLDL(Node):
    """The analysis of one pattern. It serves every `System` that has those `Entries`.

    Attributes:
        slots: Where the back end keeps each stored value. An unused one is out of range.
    """

    back_end: Elimination | Qdldl
    slots: Array
    recipes: PyTree
    blocks: dict[int, Blocks]

    direct = True

    @property
    def has_low_rank(self) -> bool:
        """Whether the factor leaves out terms, for which conjugate gradients then make up."""
        return any(blocks.low_rank is not None for blocks in self.blocks.values())

    @classmethod
    def of(cls, entries: Entries, back_end: Elimination | Qdldl, slots: np.ndarray) -> "SparseLDL":
        every = np.full(len(entries.used), back_end.slots, np.int32)
        every[entries.used] = slots
        with jax.ensure_compile_time_eval():
            return cls(*jax.tree.map(jax.device_put, (back_end, every, *entries[-2:])))

    def analyse(self, system: System) -> "_Analysis":
        system, dtype = jax.lax.stop_gradient(system), system.zeros.dtype
        operators = zip(_stored(system), self.recipes, strict=True)
        values = [operator.stored_values(recipe, dtype) for operator, recipe in operators]
        matrix = _added(jnp.zeros(self.back_end.slots, dtype), self.slots, values)
        return _Analysis(system, self, matrix, sum(value.size for value in values))


def _added(matrix: Array, slots: Array, values: list[Array]) -> Array:
    if not values:
        return matrix
    joined = concatenate(values)
    return matrix.at[slots[: len(joined)]].add(joined, mode="drop", wrap_negative_indices=False)


class _Analysis(NamedTuple):
    """`matrix` holds the first `fixed` values, which are those of the operators."""

    system: System
    solver: SparseLDL
    matrix: Array
    fixed: int

    def factor_augmented(self, d: Array, e: Array) -> tuple[AugmentedInverse, Array]:
        blocks = _blocks(self.system)
        shapes = [(block.target.size,) for block in blocks]
        es = split(e, shapes)
        folded = {
            i: block.apply(jnp.ones_like(self.system.zeros)).ravel()
            for i, block in enumerate(blocks)
            if block.diagonal() is not None
        }
        kept = [i for i in range(len(blocks)) if i not in folded]
        d = sum((c * c / es[i] for i, c in folded.items()), d)
        inverse, failed = self.solver.back_end.factor(
            self.matrix, concatenate([d, *(-es[i] for i in kept)])
        )

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            rs = split(bottom, shapes)
            top = sum((c * rs[i] / es[i] for i, c in folded.items()), top)
            solution = inverse(concatenate([top, *(rs[i] for i in kept)]))
            x, *rest = split(solution, [top.shape, *(shapes[i] for i in kept)])
            parts = dict(zip(kept, rest, strict=True))
            parts |= {i: (c * x - rs[i]) / es[i] for i, c in folded.items()}
            return x, concatenate([parts[i] for i in range(len(blocks))])

        return solve, failed

    def workspace(self) -> tuple[()]:
        return ()

    def factor(
        self, diagonal: Array, weights: Sequence[Weight], workspace: PyTree, regularisation: Array
    ) -> Factor:
        zeros, quadratic, operators = self.system
        diagonal, peak, of_rows, of_pairs = jax.lax.stop_gradient(diagonal), zeros, [], []
        for i, (K, W) in enumerate(zip(operators, weights, strict=True)):
            if callable(W):
                own, pairs = self.solver.blocks[i].read(K, W, zeros.dtype)
                of_rows.append(jnp.where(self.solver.blocks[i].alone, own, 0))
                of_pairs.append(pairs)
            else:
                of_rows.append(own := jax.lax.stop_gradient(W))
            peak += K.squared_adjoint(own.reshape(K.target.packed_shape))
        if quadratic is not None:
            peak += jnp.sqrt(quadratic.squared_apply(jnp.ones_like(zeros)))
        diagonal += regularisation * eps(zeros) * peak
        e = 1 / jnp.maximum(concatenate(of_rows), jnp.finfo(zeros.dtype).tiny ** IDLE)
        matrix = _added(self.matrix, self.solver.slots[self.fixed :], of_pairs)
        inverse, failed = self._replace(matrix=matrix).factor_augmented(diagonal.ravel(), e)

        def multiply(w: Array) -> Array:
            product = diagonal * w if quadratic is None else diagonal * w + quadratic.apply(w)
            for K, W in zip(operators, weights, strict=True):
                weighted = W(K.apply(w)) if callable(W) else jax.lax.stop_gradient(W) * K.apply(w)
                product += K.apply_adjoint(weighted)
            return product

        def by_factor(rhs: Array) -> Array:
            return inverse(rhs.ravel(), jnp.zeros_like(e))[0].reshape(rhs.shape)

        def solve(_: object, rhs: Array) -> Array:
            if not self.solver.has_low_rank:
                return by_factor(rhs)
            return preconditioned(multiply, by_factor, rhs, LOW_RANK_STEPS)

        # JAX can transpose neither a callback nor a custom batching rule.
        return Factor(
            lambda rhs: jax.lax.custom_linear_solve(multiply, rhs, solve, symmetric=True),
            (),
            failed,
        )
