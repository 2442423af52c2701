"""A problem as interior steps see it: one flat block x, and a block y that is eliminated."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, like
from jaxpd._core.layout import concatenate
from jaxpd._linalg.protocol import System
from jaxpd._packed import Packed
from jaxpd.functions import Expansion, Pieces, Structured
from jaxpd.operators import Operator, Zero, block_diagonal, hstack


def is_piecewise_quadratic(problem: Packed) -> bool:
    blocks = zip(problem.functions, problem.zeros(), strict=True)
    return has_expansions(problem) and all(_described(*block)[0].floor is None for block in blocks)


def has_expansions(problem: Packed) -> bool:
    """Whether it is piecewise quadratic, or like such a problem near each point."""
    blocks = zip(problem.functions, problem.zeros(), strict=True)
    return all(f.expansion(x) is not None or f.constant_hessian(x) is not None for f, x in blocks)


def eliminated_block(problem: Packed) -> int | None:
    """The last block, if any, that is entrywise and has a diagonal operator beside another."""
    for i in (1, 0) if len(problem.functions) == 2 else ():
        if problem.functions[i].entrywise and problem.operators[i].diagonal() is not None:
            return i
    return None


def kept_blocks(problem: Packed) -> list[int]:
    return [i for i in range(len(problem.functions)) if i != eliminated_block(problem)]


def _described(f: Structured, x: Array) -> tuple[Expansion, Operator | None]:
    """f near x as flat pieces, plus ½xᵀQx where its Hessian is not diagonal."""
    expansion, hessian = f.expansion(x), None
    if expansion is None:
        hessian = f.constant_hessian(x)
        assert hessian is not None
        slope = f.gradient_on_domain(jnp.zeros_like(x))
        expansion = Expansion(Pieces(left=slope, curvature=hessian.diagonal()))
        hessian = hessian if expansion.pieces.curvature is None else None
    return jax.tree.map(lambda part: flat(like(part, x)), expansion), hessian


def flat(array: Array) -> Array:
    return array.ravel() if array.ndim else array


def augmented_system(problem: Packed) -> System:
    """Q and K, for the blocks that are not eliminated."""
    kept, zeros = kept_blocks(problem), problem.zeros()
    hessians = [_described(problem.functions[i], zeros[i])[1] for i in kept]
    if len(kept) == 1:
        return System(zeros[kept[0]], hessians[0], (problem.operators[kept[0]],))
    pairs = zip(hessians, problem.operators, strict=True)
    blocks = [Zero(A.source, A.source) if Q is None else Q for Q, A in pairs]
    quadratic = None if all(Q is None for Q in hessians) else block_diagonal(blocks)
    return System(concatenate(list(zeros)), quadratic, (hstack(list(problem.operators)),))


def flat_expansions(problem: Packed, positions: tuple[Array, ...]) -> list[Expansion]:
    """One for the kept blocks side by side, then that of the eliminated block."""
    own = [_described(f, x)[0] for f, x in zip(problem.functions, positions, strict=True)]
    if len(kept := kept_blocks(problem)) == 1:
        return [*own[kept[0] :], *own[: kept[0]]]

    def joined(values: tuple[Numeric, ...], defaults: tuple[Numeric, ...]) -> Array | None:
        if all(value is None for value in values):
            return None
        filled = zip(values, defaults, positions, strict=True)
        return concatenate(
            [jnp.zeros(x.size, x.dtype) + (d if v is None else v) for v, d, x in filled]
        )

    pieces, floors = zip(*own, strict=True)
    given, defaults = zip(*pieces, strict=True), zip(*map(Pieces.filled, pieces), strict=True)
    return [Expansion(Pieces(*map(joined, given, defaults)), joined(floors, (-jnp.inf,) * 2))]
