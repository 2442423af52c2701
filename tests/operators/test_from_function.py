import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxpd import operators as op

random = np.random.default_rng(0)
M, x, u = random.normal(size=(4, 4)), random.normal(size=4), random.normal(size=4)
M32 = M.astype(np.float32)
EYE = np.eye(4)


@jax.custom_jvp
def doubled_slope(t):
    return t


doubled_slope.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))


def recurrence(v):
    return jax.lax.scan(lambda total, entry: (0.5 * total + entry,) * 2, jnp.zeros(()), v)[1]


LINEAR = {
    "float64 constants": (lambda v: 0.1 * (M @ v), 0.1 * M),
    "float32 constants in lax": (lambda v: jax.lax.add(v, M32 @ v), EYE + M32),
    "inner jit": (jax.jit(lambda v: jnp.cumsum(M @ v)), np.cumsum(M, axis=0)),
    "gather and scatter": (
        lambda v: jnp.zeros(4).at[np.array([0, 0, 3])].add(v[np.array([2, 1, 1])]),
        np.array([[0, 1, 1, 0], [0] * 4, [0] * 4, [0, 1, 0, 0]]),
    ),
    "mask and pad": (
        lambda v: jnp.where(x > 0, jnp.pad(v[1:], (0, 1)), 0),
        (x > 0)[:, None] * np.eye(4, k=1),
    ),
    "fft": (
        lambda v: jnp.fft.irfft(np.fft.rfft(x) * jnp.fft.rfft(v)),
        scipy.linalg.circulant(x),
    ),
    "convolve": (lambda v: jnp.convolve(v, np.ones(2))[:4], EYE + np.eye(4, k=-1)),
    "scan": (recurrence, np.linalg.inv(EYE - 0.5 * np.eye(4, k=-1))),
    "linear solve": (lambda v: jnp.linalg.solve(M + 5 * EYE, v), np.linalg.inv(M + 5 * EYE)),
    "zero": (jnp.zeros_like, 0 * EYE),
}


@pytest.mark.parametrize("name", LINEAR)
def test_products_follow_the_precision_of_x(name):
    function, matrix = LINEAR[name]
    dtypes = np.float64, np.float32

    @jax.jit
    def products(A):
        return [(A @ x.astype(dtype), A.T @ u.astype(dtype)) for dtype in dtypes]

    for dtype, results in zip(dtypes, products(op.FromFunction(function, 4)), strict=True):
        assert [result.dtype for result in results] == [dtype] * 2
        expected = matrix @ x, u @ matrix
        np.testing.assert_allclose(results, expected, rtol=0, atol=50 * np.finfo(dtype).eps)


NOT_LINEAR = {
    "square": lambda v, c: c * v * v,
    "absolute value": lambda v, c: c * jnp.abs(v),
    "relu": lambda v, c: c * jax.nn.relu(v),
    "wide clip": lambda v, c: c * jnp.clip(v, -1e4, 1e4),
    "sort": lambda v, c: c * jnp.sort(v),
    "normalise": lambda v, c: c * v / jnp.linalg.norm(v),
    "affine": lambda v, c: v + c,
    "barely affine": lambda v, c: v + 1e-30 * c,
    "constant": lambda v, c: c,
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_a_callable_that_is_not_linear_is_refused_even_under_a_trace(name):
    def build(c):
        return op.FromFunction(lambda v: NOT_LINEAR[name](v, c), 4)

    for attempt in build, jax.jit(build):
        with pytest.raises(ValueError, match="not linear"):
            attempt(jnp.ones(4))


def test_a_callable_that_jax_cannot_transpose_is_refused_at_once():
    def doubled_twice(v):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, v))[1]

    with pytest.raises(ValueError, match="cannot transpose"):
        op.FromFunction(doubled_twice, 4)


def test_a_nan_among_the_constants_is_not_taken_for_nonlinearity():
    A = op.FromFunction(lambda v: np.array([np.nan, 1, 1, 1]) * v, 4)
    assert np.isnan(A @ x).tolist() == [True, False, False, False]


def test_new_constants_need_no_compilation_but_new_operations_get_one():
    traces = []

    @jax.jit
    def apply(A):
        traces.append(None)
        return A @ x

    def build(matrix, factor, shift):
        return op.FromFunction(lambda v: factor * jnp.roll(matrix @ v, shift), 4)

    for matrix, factor in (M, 2.0), (M.T, 3.0), (EYE, -0.5):
        np.testing.assert_allclose(apply(build(matrix, factor, 1)), factor * np.roll(matrix @ x, 1))
    assert len(traces) == 1
    np.testing.assert_allclose(apply(build(M, 2.0, 2)), 2 * np.roll(M @ x, 2))


def test_constants_inside_an_inner_jit_are_never_mistaken_for_others():
    apply = jax.jit(lambda A: A @ x)
    for matrix, factor in (M, 2.0), (M.T, 2.0), (M.T, 3.0):
        A = op.FromFunction(jax.jit(lambda v, m=matrix, f=factor: f * (m @ v)), 4)
        np.testing.assert_allclose(apply(A), factor * matrix @ x)


@pytest.mark.slow
def test_a_closed_over_tracer_gets_its_derivative_through_an_implicit_solve():
    @jax.custom_jvp
    def solve(A):
        return jnp.linalg.solve(A.to_dense(float), u)

    @solve.defjvp
    def _(primals, tangents):
        def root(A):
            def dense(linear, rhs):
                return jnp.linalg.solve(jax.jacfwd(linear)(rhs), rhs)

            answer = jax.lax.stop_gradient(solve(*primals))
            return jax.lax.custom_root(lambda v: A @ v - u, answer, lambda _, v: v, dense)

        return jax.jvp(root, primals, tangents)

    def loss(t):
        return x @ jax.jit(solve)(op.FromFunction(lambda v: M @ v + jnp.exp(t) * v, 4))

    def expected(t):
        inverse = np.linalg.inv(M + np.exp(t) * EYE)
        return -np.exp(t) * x @ inverse @ inverse @ u

    with jax.checking_leaks():
        slopes = jax.jit(jax.vmap(jax.grad(loss)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(slopes, [expected(1), expected(2)])


def test_a_custom_derivative_of_a_parameter_is_kept():
    slope = jax.grad(lambda t: u @ (op.FromFunction(lambda v: doubled_slope(t) * v, 4) @ x))(1.0)
    assert slope == pytest.approx(2 * u @ x)


def test_products_ask_for_the_highest_precision():
    A = op.FromFunction(lambda v: jnp.matmul(M, v, precision="default"), 4)
    text = jax.jit(lambda A: A.T @ (A @ x)).lower(A).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") == 2


def test_probed_squares_are_even_for_like_rows_and_tell_unlike_ones_apart():
    ones = jnp.ones(5000)
    squares = jax.jit(lambda A: A.squared_apply(ones))
    scales = np.ones(5000)
    A = op.FromFunction(lambda v: scales * (v - jnp.roll(v, 1)), 5000)
    assert 1.8 < squares(A).min() < 2.2
    assert np.mean(squares(A) > 2.2) < 0.01
    scales = np.logspace(-4, 4, 5000)
    A = op.FromFunction(lambda v: scales * (v - jnp.roll(v, 1)), 5000)
    ratios = squares(A) / (2 * scales**2)
    assert 0.01 < ratios.min() <= ratios.max() < 1000


def with_backward_pass(forward, backward):
    function = jax.custom_vjp(forward)
    function.defvjp(lambda x: (forward(x), None), lambda _, u: (backward(u),))
    return function


def test_a_linear_custom_vjp_gives_both_products():
    matrix = np.arange(6.0).reshape(2, 3)
    A = op.FromFunction(with_backward_pass(lambda x: matrix @ x, lambda u: u @ matrix), 3)
    np.testing.assert_allclose(A @ np.array([1.0, -2, 4]), matrix @ [1, -2, 4])
    np.testing.assert_allclose(A.T @ np.array([3.0, 1]), [3, 1] @ matrix)


def test_a_custom_vjp_that_cannot_be_transposed_is_refused_with_the_cure():
    def on_host(u):
        return jax.pure_callback(np.negative, u, u)

    with pytest.raises(ValueError, match="without that rule"):
        op.FromFunction(with_backward_pass(jnp.negative, on_host), 3)
