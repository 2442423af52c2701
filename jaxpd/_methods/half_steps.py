"""The two halves of a step of Chambolle and Pock (2011), for `PrimalDual` and for `solve`.

A stack of operators is worked on band by band, which spares joining and splitting the multiplier.
"""

from collections.abc import Sequence

from jax import Array

from jaxpd._core.arrays import Numeric
from jaxpd.functions import Structured
from jaxpd.operators import Operator


def descend(
    f: Structured, x: Array, tau: Array, bands: Sequence[Operator], multipliers: Sequence[Array]
) -> Array:
    """The prox of τf at x − τAᵀλ."""
    first, *rest = (A.apply_adjoint(u) for A, u in zip(bands, multipliers, strict=True))
    return f.prox_in_metric(x - tau * sum(rest, first), tau)


def ascend(
    multiplier: Array,
    sigma: Array,
    operators: Sequence[Operator],
    positions: Sequence[Array],
    b: Numeric = 0,
) -> Array:
    """λ + σ(Ax − b) on one band, where the prox of the conjugate is then taken."""
    images = (A.apply(x) for A, x in zip(operators, positions, strict=True))
    return multiplier + sigma * sum(images, -b)


def in_bands(g: Structured, A: Operator, y: Array) -> list[tuple[Structured, Operator]]:
    """The terms of g(Ax), one for each operator of a stack if g splits alike."""
    (terms, shapes), blocks = zip(*g.summands(y), strict=True), A.row_blocks()
    if len(blocks) == 1 or shapes != tuple(block.target.packed_shape for block in blocks):
        return [(g, A)]
    return list(zip(terms, blocks, strict=True))
