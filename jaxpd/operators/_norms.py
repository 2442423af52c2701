"""Upper bounds on an operator's norm, from its products."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxpd._core.arrays import LinearMap, divide, eps, largest, matmul, norm
from jaxpd.operators._lanczos import checked_eigh, lanczos, ritz_pairs
from jaxpd.operators._probing import basis_images, gaussian

MARGIN = 1.02
FAILURE_PROBABILITY = 1e-6


def spectral_norm_bound(apply: LinearMap, adjoint: LinearMap, zeros: Array) -> Array:
    """A bound from products alone. `zeros` has the shape and dtype of the input.

    It is the Lanczos estimate times `MARGIN`. For any operator chosen without regard to the fixed
    start, it is below the norm with probability at most `FAILURE_PROBABILITY`.
    """
    if not zeros.size:
        return jnp.zeros((), zeros.dtype)
    apply = jax.jit(apply)  # traced once for its three uses
    start = gaussian(zeros.shape, zeros.dtype)
    scale = stop_gradient(scaled_norm(apply(start)))
    gram = jax.jit(_scaled_gram(apply, adjoint, scale))
    values, vectors = ritz_pairs(gram, start, lanczos_steps(zeros.size))
    estimate = scale * jnp.sqrt(values[-1])

    # Only derivatives need the singular vector; otherwise this second pass is dead code. Rounding
    # makes copies of the top Ritz value, whose vectors can cancel unless weighted by the start.
    at_top = values >= values[-1] * (1 - math.sqrt(eps(zeros)))
    top, _ = lanczos(gram, start, matmul(vectors, jnp.where(at_top, vectors[0], 0)))
    return MARGIN * _with_derivative_of(estimate, scaled_norm(apply(divide(top, norm(top)))))


def exact_norm(apply: LinearMap, adjoint: LinearMap, zeros: Array) -> Array:
    """The norm up to rounding, from one pair of products per entry of the vector `zeros`."""
    if not zeros.size:
        return jnp.zeros((), zeros.dtype)
    scale = stop_gradient(scaled_norm(apply(gaussian(zeros.shape, zeros.dtype))))
    # Thin batches keep a sharded matrix where it is, whichever axis is split.
    batch = min(math.ceil(zeros.size / 8), 64)
    _, vectors = checked_eigh(basis_images(_scaled_gram(apply, adjoint, scale), zeros, batch))
    top = vectors[:, -1]
    return scaled_norm(apply(top)) / norm(top)


def scaled_norm(x: Array) -> Array:
    """The 2-norm, with no overflow or underflow in the squares."""
    scale = stop_gradient(largest(x))
    return scale * norm(divide(x, scale))


def lanczos_steps(size: int) -> int:
    """The steps that `MARGIN` and `FAILURE_PROBABILITY` need.

    After k steps the top eigenvalue of an n × n matrix is underestimated by a fraction ε with
    probability at most 1.648 √n exp(−√ε (2k − 1)) (Kuczyński and Woźniakowski, 1992).
    """
    exponent = math.log(1.648 * math.sqrt(size) / FAILURE_PROBABILITY)
    return math.ceil((exponent / math.sqrt(1 - MARGIN**-2) + 1) / 2)


def _scaled_gram(apply: LinearMap, adjoint: LinearMap, scale: Array) -> LinearMap:
    """AᵀA / scale², without ever forming a square of the scale."""
    return lambda v: stop_gradient(divide(adjoint(divide(apply(v), scale)), scale))


@jax.custom_jvp
def _with_derivative_of(value: Array, twin: Array) -> Array:
    return value


@_with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]
