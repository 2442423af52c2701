"""Functions of eigenvalues and singular values, whose derivatives survive repeats and zeros.

Most map a value s to slope·s + intercept above a cut and to zero below it. First derivatives are
exact wherever they exist. Higher ones are exact for distinct values, and otherwise finite.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import divide, dot, eps, matmul, sqrt
from jaxpd.operators import symmetric_part


def positive_part(matrix: Array) -> Array:
    """The nearest symmetric positive semidefinite matrix."""
    zero = jnp.zeros((), matrix.dtype)
    return symmetric_part(map_eigenvalues(symmetric_part(matrix), zero, 1, 0))


def smooth_positive_part(matrix: Array, weight: Array) -> Array:
    """The symmetric part, with each eigenvalue s mapped to (s + √(s² + 4·weight))/2."""
    return symmetric_part(_map_smoothly(symmetric_part(matrix), weight))


def _smooth_map(values: Array, weight: Array) -> tuple[Array, Array]:
    """The mapped values, and the square roots."""
    root = sqrt(values**2 + 4 * weight)
    larger = (root + jnp.where(values < 0, -values, values)) / 2
    return jnp.where(values < 0, divide(weight, larger), larger), root


@jax.custom_jvp
def _map_smoothly(matrix: Array, weight: Array) -> Array:
    values, vectors = _eigh(matrix)
    return matmul(vectors * _row(_smooth_map(values, weight)[0]), vectors.mT)


@_map_smoothly.defjvp
def _map_smoothly_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = _eigh(primals[0])
    mapped, root = _smooth_map(values, primals[1])
    change = matmul(vectors.mT, matmul(tangents[0], vectors))
    # The map's divided differences, in a form with no difference in it.
    change *= divide(_row(mapped) + _column(mapped), _row(root) + _column(root))
    turned = matmul(vectors, change) + vectors * _row(divide(tangents[1], root))
    return matmul(vectors * _row(mapped), vectors.mT), matmul(turned, vectors.mT)


def _row(values: Array) -> Array:
    return values[..., None, :]


def _column(values: Array) -> Array:
    return values[..., :, None]


def _reciprocal(denominators: Array, values: Array) -> Array:
    """One over each denominator that is more than the rounding of `values`, and otherwise zero."""
    floor = 16 * eps(values) * jnp.max(jnp.abs(values), axis=-1)[..., None, None]
    return divide(1, jnp.where(jnp.abs(denominators) > floor, denominators, 0))


def _divided_differences(values: Array, mapped: Array, kept: Array, slope: int) -> Array:
    same_side = _row(kept) == _column(kept)
    gaps = jnp.where(same_side, 1, _row(values) - _column(values))
    within = slope * _row(kept).astype(values.dtype)
    return jnp.where(same_side, within, (_row(mapped) - _column(mapped)) / gaps)


@jax.custom_jvp
def _eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = lapack.eigh(matrix)
    return values, vectors


@_eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = _eigh(*primals)
    change = matmul(vectors.mT, matmul(tangents[0], vectors))
    turn = _reciprocal(_row(values) - _column(values), values) * change
    return (values, vectors), (jnp.diagonal(change, 0, -2, -1), matmul(vectors, turn))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def map_eigenvalues(matrix: Array, cut: Array, slope: int, intercept: int) -> Array:
    """The map applied to a symmetric matrix, or to each of a stack. The cut is held constant."""
    values, vectors = _eigh(matrix)
    mapped = jnp.where(values <= cut, 0, slope * values + intercept)
    return matmul(vectors * _row(mapped), vectors.mT)


@map_eigenvalues.defjvp
def _map_eigenvalues_jvp(slope: int, intercept: int, primals: tuple, tangents: tuple) -> tuple:
    matrix, cut = primals
    values, vectors = _eigh(matrix)
    mapped = jnp.where(values <= cut, 0, slope * values + intercept)
    change = matmul(vectors.mT, matmul(tangents[0], vectors))
    change *= _divided_differences(values, mapped, values > cut, slope)
    result = matmul(vectors * _row(mapped), vectors.mT)
    return result, matmul(vectors, matmul(change, vectors.mT))


@jax.custom_jvp
def _svd(tall: Array) -> tuple[Array, Array, Array]:
    left, values, right = lapack.svd(tall, full_matrices=False)
    return left, values, right.T


@_svd.defjvp
def _svd_jvp(primals: tuple, tangents: tuple) -> tuple:
    left, values, right = _svd(*primals)
    change, outside = _resolve(tangents[0], left, right)
    shared = symmetric_part(change) * _reciprocal(_row(values) - _column(values), values)
    opposed = (change - change.T) / 2 * _reciprocal(_row(values) + _column(values), values)
    left_change = matmul(left, shared + opposed) + outside * _reciprocal(_row(values), values)
    return (left, values, right), (left_change, jnp.diag(change), matmul(right, shared - opposed))


def _resolve(tangent: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """A tangent in the singular bases, and its part that leaves the span of the left one."""
    turned = matmul(tangent, right)
    change = matmul(left.T, turned)
    return change, turned - matmul(left, change)


def map_singular_values(matrix: Array, cut: Array, slope: int, intercept: Array) -> Array:
    """The map applied to a matrix. The cut is held constant."""
    if matrix.shape[0] < matrix.shape[1]:
        return _map_tall(matrix.T, cut, slope, intercept).T
    return _map_tall(matrix, cut, slope, intercept)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _map_tall(tall: Array, cut: Array, slope: int, intercept: Array) -> Array:
    left, values, right = _svd(tall)
    return matmul(left * _row(jnp.where(values <= cut, 0, slope * values + intercept)), right.T)


@_map_tall.defjvp
def _map_tall_jvp(slope: int, primals: tuple, tangents: tuple) -> tuple:
    tall, cut, intercept = primals
    left, values, right = _svd(tall)
    mapped = jnp.where(values <= cut, 0, slope * values + intercept)
    kept = values > cut
    at_zero = slope * (cut < 0).astype(tall.dtype)
    change, outside = _resolve(tangents[0], left, right)
    means = divide(_row(mapped) + _column(mapped), _row(values) + _column(values), at_zero)
    inside = (
        symmetric_part(change) * _divided_differences(values, mapped, kept, slope)
        + (change - change.T) / 2 * means
        + jnp.diag(jnp.where(kept, tangents[2], 0))
    )
    turned = matmul(left, inside) + outside * _row(divide(mapped, values, at_zero))
    return matmul(left * _row(mapped), right.T), matmul(turned, right.T)


def isometry_above(matrix: Array, cut: Array) -> Array:
    """U Vᵀ over the singular values above the cut."""
    return map_singular_values(matrix, cut, 0, jnp.ones((), matrix.dtype))


@jax.custom_jvp
def nuclear_norm(matrix: Array) -> Array:
    return jnp.sum(lapack.svd(matrix, compute_uv=False))


@nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple, tangents: tuple) -> tuple:
    value = nuclear_norm(*primals)
    return value, dot(isometry_above(primals[0], 4 * eps(value) * value), tangents[0])
