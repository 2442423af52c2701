"""Functions and operators, each written twice: for jaxpd, and for CVXPY on a flat variable."""

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.sparse

from jaxpd import functions as fn
from jaxpd import operators as op

# Each function takes a generator and a shape, and gives (function, expression, modulus).


def l1(rng, shape):
    weight = rng.uniform(0.2, 1, shape)
    return fn.L1(weight), lambda x: weight.ravel() @ cp.abs(x), 0.0


def elastic_net(rng, shape):
    return fn.ElasticNet(0.6, 0.8), lambda x: 0.6 * cp.norm1(x) + 0.4 * cp.sum_squares(x), 0.8


def pinball(rng, shape):
    target = rng.standard_normal(shape)

    def expression(x):
        return cp.sum(cp.maximum(0.8 * (target.ravel() - x), -0.2 * (target.ravel() - x)))

    return fn.Pinball(target, 0.8), expression, 0.0


def squared_error(rng, shape):
    target = rng.standard_normal(shape)
    function = fn.SquaredError(target, weight=1.4)
    return function, lambda x: 0.7 * cp.sum_squares(x - target.ravel()), 1.4


def huber(rng, shape):
    target = rng.standard_normal(shape)
    return fn.Huber(target, 0.5), lambda x: cp.sum(cp.huber(x - target.ravel(), 0.5)) / 2, 0.0


def quadratic(rng, shape):
    """Singular, so that its modulus is zero."""
    root, q = rng.standard_normal((2, *shape)), rng.standard_normal(shape)
    return fn.Quadratic(root.T @ root, q), lambda x: cp.sum_squares(root @ x) / 2 + q @ x, 0.0


def largest_entry(rng, shape):
    return fn.LInf(1.5), lambda x: 1.5 * cp.norm_inf(x), 0.0


def two_parts(rng, shape):
    (f, first, _), (g, second, _) = elastic_net(rng, (4,)), pinball(rng, (2, 3))
    return fn.Separable({"u": f, "v": g}), lambda x: first(x[:4]) + second(x[4:]), 0.0


# Each operator is a function of a generator that gives (operator, matrix).


def dense(rows, columns):
    def make(rng):
        matrix = rng.standard_normal((rows, columns)) / np.sqrt(max(rows, columns))
        return op.Dense(matrix), matrix

    return make


def sparse(rows, columns):
    def make(rng):
        matrix = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.4)
        return op.Sparse(scipy.sparse.csr_array(matrix)), matrix

    return make


def diagonal(size):
    def make(rng):
        entries = rng.uniform(0.5, 2, size) * rng.choice([-1, 1], size)
        return op.Diagonal(entries), np.diag(entries)

    return make


def scaled_identity(size):
    return lambda rng: (-1.3 * op.Identity(size), -1.3 * np.eye(size))


def gradient(rng):
    def differences(image):
        return [np.diff(image, axis=i, append=image.take([-1], i)) for i in range(2)]

    return op.Gradient((3, 4)), _matrix_of(differences, (3, 4))


def convolution(rng):
    kernel = rng.standard_normal((3, 2))
    matrix = _matrix_of(lambda image: scipy.ndimage.convolve(image, kernel, mode="wrap"), (3, 4))
    return op.Convolution(kernel, (3, 4)), matrix


def on_two_parts(rng):
    matrix = rng.standard_normal((5, 10)) / 3

    def apply(x):
        return matrix[:, :4] @ x["u"] + matrix[:, 4:] @ x["v"].ravel()

    return op.FromFunction(apply, {"u": (4,), "v": (2, 3)}), matrix


def _matrix_of(linear_map, shape):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.column_stack([np.ravel(linear_map(image)) for image in basis])
