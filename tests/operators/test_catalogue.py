"""Every operator and combination, against a matrix built with NumPy and SciPy."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxpd import operators as op
from jaxpd._core.arrays import cast
from jaxpd._core.node import walk

random = np.random.default_rng(0)
M, N, SQUARE = (random.normal(size=shape) for shape in [(4, 6), (3, 6), (6, 6)])
S = M * (random.random(M.shape) < 0.6)
d, e = random.normal(size=6), random.normal(size=4)
EVEN, ODD, LARGE = (random.normal(size=shape) for shape in [(2, 2), (1, 3), (6, 5)])
GRID = (2, 3)
I6 = np.eye(6)


def matrix_of(function, shape):
    return np.stack([np.ravel(function(x.reshape(shape))) for x in np.eye(np.prod(shape))], axis=1)


def differences(shape):
    def function(x):
        return [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(x.ndim)]

    return matrix_of(function, shape)


def blur(kernel, shape=GRID):
    return matrix_of(lambda x: scipy.ndimage.convolve(x, kernel, mode="wrap"), shape)


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def joint_norm(*matrices):
    return np.linalg.norm([norm(matrix) for matrix in matrices])


class Case(NamedTuple):
    build: Callable
    matrix: np.ndarray
    # What is declared: "diagonal", "gram" (AᵀA is diagonal), "transform" (it has a fast solve).
    structure: str | None = None
    # The squared products: "exact", "uniform" or "rough".
    squares: str = "exact"
    # The documented bound of a stack or a sum.
    bound: float | None = None
    stored_dense: bool = False


def conv(kernel):
    return op.Convolution(kernel, GRID)


D = differences(GRID)
CASES = {
    "identity": Case(lambda: op.Identity(GRID), I6, "diagonal"),
    "identity of a pytree": Case(lambda: op.Identity({"a": (2, 2), "b": 2}), I6, "diagonal"),
    "zero": Case(lambda: op.Zero(4, GRID), 0 * M, "gram"),
    "diagonal": Case(lambda: op.Diagonal(d.reshape(GRID)), np.diag(d), "diagonal"),
    "dense": Case(lambda: op.Dense(M), M, stored_dense=True),
    "sparse": Case(lambda: op.Sparse(scipy.sparse.csr_array(S)), S),
    "gradient 1-D": Case(lambda: op.Gradient(6), differences((6,)), "transform", "uniform"),
    "gradient 2-D": Case(lambda: op.Gradient(GRID), D, "transform", "uniform"),
    "gradient 4-D": Case(
        lambda: op.Gradient((2, 1, 3, 2)), differences((2, 1, 3, 2)), "transform", "uniform"
    ),
    "even kernel": Case(lambda: conv(EVEN), blur(EVEN), "transform", "uniform"),
    "kernel beyond the image": Case(lambda: conv(LARGE), blur(LARGE), "transform", "uniform"),
    "function of a pytree": Case(
        lambda: op.FromFunction(
            lambda x: (M[:, :2] @ x["a"] + M[:, 2:] @ x["b"], 3 * x["a"]), {"a": 2, "b": 4}
        ),
        np.vstack([M, 3 * I6[:2]]),
        squares="rough",
    ),
    "adjoint": Case(lambda: op.Dense(M).T, M.T, stored_dense=True),
    "adjoint of a gradient": Case(lambda: op.Gradient(GRID).T, D.T, squares="uniform"),
    "scaled gradient": Case(lambda: -op.Gradient(GRID) / 2, -D / 2, "transform", "uniform"),
    "sum of diagonals": Case(
        lambda: op.Diagonal(d) - 2 * op.Identity(6),
        np.diag(d - 2),
        "diagonal",
        bound=np.abs(d).max() + 2,
    ),
    "diagonal plus matrix": Case(
        lambda: op.Diagonal(d) + SQUARE,
        np.diag(d) + SQUARE,
        squares="rough",
        bound=np.abs(d).max() + norm(SQUARE),
        stored_dense=True,
    ),
    "convolutions combined": Case(
        lambda: conv(EVEN).T @ (conv(ODD) + op.Identity(GRID)),
        blur(EVEN).T @ (blur(ODD) + I6),
        "transform",
        "uniform",
    ),
    "matrix between diagonals": Case(
        lambda: op.Diagonal(e) @ (M @ op.Diagonal(d)), e[:, None] * M * d, stored_dense=True
    ),
    "gradient of a weighted image": Case(
        lambda: op.Gradient(GRID) @ op.Diagonal(d.reshape(GRID)), D * d, squares="rough"
    ),
    "stack of diagonals": Case(
        lambda: op.vstack([op.Identity(6), -op.Diagonal(d)]),
        np.vstack([I6, -np.diag(d)]),
        "gram",
        bound=joint_norm(I6, np.diag(d)),
    ),
    "gradient over identity": Case(
        lambda: op.vstack((op.Gradient(GRID), 2 * op.Identity(GRID))),
        np.vstack([D, 2 * I6]),
        "transform",
        "rough",
        bound=joint_norm(D, 2 * I6),
    ),
    "gradient over convolution": Case(
        lambda: op.vstack((op.Gradient(GRID), conv(ODD))),
        np.vstack([D, blur(ODD)]),
        squares="rough",
        bound=joint_norm(D, blur(ODD)),
    ),
    "dense beside sparse": Case(
        lambda: op.hstack({"b": BCOO.fromdense(S.T), "a": N.T}),
        np.hstack([N.T, S.T]),
        bound=joint_norm(N, S),
        stored_dense=True,
    ),
    "identities side by side": Case(
        lambda: op.hstack([op.Identity(3), -op.Identity(3)]),
        np.hstack([np.eye(3), -np.eye(3)]),
        bound=2**0.5,
    ),
    "block diagonal": Case(
        lambda: op.vstack(
            [op.hstack((op.Diagonal(e), op.Zero(4, 2))), op.hstack((op.Zero(2, 4), op.Identity(2)))]
        ),
        np.diag([*e, 1, 1]),
        "gram",
        bound=joint_norm(np.diag(e), I6),
    ),
}


def vectors(name):
    rows, columns = CASES[name].matrix.shape
    random = np.random.default_rng(1)
    return random.normal(size=columns), random.normal(size=rows)


@functools.cache
def measure(name, dtype):
    """Everything that the operator computes, from one compilation under strict promotion."""

    def everything(A, x, u):
        x, u = x.reshape(A.source.packed_shape), u.reshape(A.target.packed_shape)
        shift, scale = jnp.asarray(0.5, dtype), jnp.asarray(2, dtype)
        typed = {
            "apply": A.target.pack(A @ A.source.unpack(x)),
            "adjoint": A.source.pack(A.T @ A.target.unpack(u)),
            "matrix": A.to_dense(dtype),
            "solve": A.solve_gram(shift, scale, x),
            "squared_apply": A.squared_apply(x**2),
            "squared_adjoint": A.squared_adjoint(u**2),
            "blocks": jnp.concatenate([block.apply(x).ravel() for block in A.row_blocks()]),
        }
        assert {value.dtype for value in jax.tree.leaves(typed)} == {np.dtype(dtype)}
        return typed | {
            "bound": A.norm_bound,
            "diagonal": A.diagonal(),
            "gram": A.gram_diagonal(),
        }

    arguments = cast((CASES[name].build(), *vectors(name)), dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        return jax.tree.map(np.ravel, jax.jit(everything)(*arguments))


def assert_close(actual, expected, dtype):
    tolerance = 100 * np.finfo(dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(actual, np.ravel(expected), rtol=0, atol=tolerance)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
class TestEveryOperator:
    def test_products_are_those_of_the_matrix(self, name, dtype):
        got, matrix, (x, u) = measure(name, dtype), CASES[name].matrix, vectors(name)
        assert_close(got["apply"], matrix @ x, dtype)
        assert_close(got["blocks"], matrix @ x, dtype)
        assert_close(got["adjoint"], u @ matrix, dtype)
        assert_close(got["matrix"], matrix, dtype)

    def test_adjoint_identity_holds(self, name, dtype):
        got, (x, u) = measure(name, dtype), vectors(name)
        rounding = 100 * np.finfo(dtype).eps * norm(CASES[name].matrix)
        assert abs(got["apply"] @ u - x @ got["adjoint"]) <= rounding

    def test_norm_bound_is_above_the_norm_and_as_tight_as_documented(self, name, dtype):
        (bound,), case = measure(name, dtype)["bound"], CASES[name]
        true = norm(case.matrix)
        # A bound that is attained, such as a diagonal's, shares the rounding of the data.
        assert true * (1 - 2 * np.finfo(dtype).eps) <= bound <= 1.0201 * (case.bound or true)

    def test_structure_is_declared_where_expected_and_is_true(self, name, dtype):
        got, case, (x, _) = measure(name, dtype), CASES[name], vectors(name)
        gram, identity = case.matrix.T @ case.matrix, np.eye(len(x))
        assert (got["diagonal"] is not None) == (case.structure == "diagonal")
        assert (got["gram"] is not None) == (case.structure in ("diagonal", "gram"))
        assert (got["solve"] is not None) == (case.structure is not None)
        if got["diagonal"] is not None:
            assert_close((got["diagonal"] * identity).ravel(), case.matrix, dtype)
        if got["gram"] is not None:
            assert_close((got["gram"] * identity).ravel(), gram, dtype)
        if got["solve"] is not None:
            assert_close(got["solve"], np.linalg.solve(0.5 * identity + 2 * gram, x), dtype)

    def test_squared_products_are_exact_or_of_the_right_size(self, name, dtype):
        got, case, (x, u) = measure(name, dtype), CASES[name], vectors(name)
        squares = case.matrix**2
        for key, expected in ("squared_apply", squares @ x**2), ("squared_adjoint", u**2 @ squares):
            if case.squares == "exact":
                assert_close(got[key], expected, dtype)
            if case.squares == "uniform":
                assert np.ptp(got[key]) == 0
            assert expected.sum() / 4 <= got[key].sum() <= 4 * expected.sum()


@pytest.mark.parametrize("name", CASES)
def test_only_operators_built_on_a_dense_matrix_count_as_stored_dense(name):
    A = CASES[name].build()
    assert A.can_be_dense
    assert A.traits.dense == CASES[name].stored_dense


@pytest.mark.parametrize(
    "name",
    [
        "dense",
        "sparse",
        "scaled gradient",
        "even kernel",
        "kernel beyond the image",
        "function of a pytree",
        "block diagonal",
    ],
)
def test_leaves_can_be_swept_and_differentiated_twice(name):
    A, (x, u) = CASES[name].build(), vectors(name)
    x, u = x.reshape(A.source.packed_shape), u.reshape(A.target.packed_shape)

    def value(t):
        scaled = jax.tree.map(lambda a: t * a if a.dtype.kind == "f" else a, A)
        return jnp.sum(scaled.apply_adjoint(scaled.apply(x) + u) ** 2)

    def orders(t):
        return value(t), *jax.jvp(jax.grad(value), (t,), (jnp.ones(()),))

    h = 1e-5
    values, slopes, curvatures = jax.jit(jax.vmap(orders))(1 + h * np.array([-1, 0, 1]))
    matrix = CASES[name].matrix
    assert values[1] == pytest.approx(np.sum(((matrix @ x.ravel() + u.ravel()) @ matrix) ** 2))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / (2 * h))
    assert curvatures[1] == pytest.approx((slopes[2] - slopes[0]) / (2 * h))


def test_every_public_operator_is_in_the_table():
    covered = {type(node).__name__ for case in CASES.values() for node in walk(case.build())}
    called = {name for case in CASES.values() for name in case.build.__code__.co_names}
    in_test_imaging = {"Downsample", "FilterBank", "Fourier", "Radon"}
    assert set(op.__all__) - {"Operator"} <= covered | called | in_test_imaging


def test_a_large_dense_matrix_has_exact_squared_products():
    matrix = np.random.default_rng(0).normal(size=(1101, 1000))
    A, x, u = op.Dense(matrix), jnp.arange(1000.0), jnp.arange(1101.0)
    np.testing.assert_allclose(A.squared_apply(x), matrix**2 @ x)
    np.testing.assert_allclose(A.squared_adjoint(u), u @ matrix**2)
