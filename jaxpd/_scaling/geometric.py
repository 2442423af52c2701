"""A second choice of units, by least squares on the logarithms (Curtis and Reid, 1972).

A few passes of equilibration see only a row's neighbours. They miss a growth along a chain of rows,
and leave parts that share no variable in any ratio of bounds to costs. This sees both, but it costs
many more products, and tiny entries mislead it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import divide
from jaxpd._packed import Packed
from jaxpd._scaling.equilibration import with_rows
from jaxpd._scaling.magnitudes import Scaling, find_scaling
from jaxpd.operators import Dense, Operator, Sparse

DATA_WEIGHT = 1e-3
"""That of a bound or a cost, beside an entry of the matrix. They settle what it leaves open."""
MAX_STEPS, TOLERANCE = 500, 1e-6


def can_rescale(problem: Packed) -> bool:
    """Whether the entries of the one operator that is not diagonal are stored."""
    A, *others = problem.operators
    return (isinstance(A, Sparse) or A.traits.dense) and all(
        B.diagonal() is not None for B in others
    )


def rescaled(problem: Packed, scaling: Scaling) -> Scaling:
    """With rows rᵢ and columns cⱼ under which entries, bounds and costs are each near one size."""
    A, dtype = problem.operators[0], problem.b.dtype

    def entrywise(change: Callable[[Array], Array]) -> Operator:
        stored = A if isinstance(A, Sparse) else Dense(A.to_dense(dtype))
        return jax.tree.map(lambda a: change(a) if a.dtype.kind == "f" else a, stored)

    def sums(B: Operator, r: Array, c: Array) -> list[Array]:
        return [B.apply(c), B.apply_adjoint(r)]

    pattern, logarithms = entrywise(lambda a: jnp.abs(jnp.sign(a))), entrywise(_logarithm)
    data = (
        (scaling.row_data / scaling.primal).ravel(),
        (scaling.subgradients[0] / scaling.dual).ravel(),
    )
    ones, weights = list(map(jnp.ones_like, data)), [DATA_WEIGHT * jnp.sign(own) for own in data]
    counts, totals = sums(pattern, *ones), sums(logarithms, *ones)
    diagonal = list(map(jnp.add, counts, weights))
    (exponents, _), _ = jax.scipy.sparse.linalg.cg(
        lambda z: [d * a + b for d, a, b in zip(diagonal, z, sums(pattern, *z), strict=True)],
        [-t - w * _logarithm(own) for t, w, own in zip(totals, weights, data, strict=True)],
        M=lambda z: list(map(divide, z, diagonal)),
        tol=TOLERANCE,
        maxiter=MAX_STEPS,
    )
    # The scaling is kept in the data's dtype, so the squares must fit in that.
    limit = -2 * jnp.log(scaling.resolution)
    rows = jnp.exp(2 * jnp.clip(exponents, -limit, limit)).reshape(problem.b.shape)
    found = find_scaling(problem, with_rows(problem, rows))
    return found._replace(resolution=scaling.resolution)


def _logarithm(values: Array) -> Array:
    return jnp.log(jnp.where(values == 0, 1, jnp.abs(values)))
