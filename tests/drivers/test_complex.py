"""Complex data in operators, functions, `run`, `solve` and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


M, TARGET, X, D = normal(6, 4), normal(6), normal(4), normal(4)
WEIGHTS, DFT = RNG.uniform(0.5, 1.5, 4), np.fft.fft(np.eye(4), norm="ortho")
OPERATORS = {
    "dense": (lambda: op.Dense(M), M),
    "list": (lambda: op.vstack(M.tolist()), M),
    "diagonal": (lambda: op.Diagonal(D), np.diag(D)),
    "real": (lambda: op.Dense(M.real), M.real),
    "sparse": (lambda: op.vstack(scipy.sparse.csr_array(M)), M),
    "BCOO": (lambda: op.vstack(BCOO.fromdense(M)), M),
    "sampled": (lambda: op.Diagonal(WEIGHTS) @ op.Fourier(4), WEIGHTS[:, None] * DFT),
    "sum": (lambda: (2 - 1j) * op.Fourier(4).T + op.Identity(4), (2 - 1j) * DFT.conj() + np.eye(4)),
    "callable": (lambda: op.FromFunction(lambda x: jnp.fft.fft(D * x), 4), 2 * DFT * D),
    "convolution": (
        lambda: op.Convolution(D[:3], 4, "zero"),
        np.stack([np.convolve(unit, D[:3], "same") for unit in np.eye(4)], 1),
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_is_its_matrix_and_its_adjoint_is_conjugated(name):
    make, matrix = OPERATORS[name]
    u = TARGET[: len(matrix)]
    image, back, left, bound = jax.jit(lambda A: (A @ X, A.T @ u, u @ A, A.norm_bound))(make())
    np.testing.assert_allclose(image, matrix @ X, atol=1e-13)
    np.testing.assert_allclose(back, matrix.conj().T @ u, atol=1e-13)
    np.testing.assert_allclose(left, u @ matrix, atol=1e-13)
    assert 1 - 1e-14 <= bound / np.linalg.norm(matrix, 2) < 1.6


def norms(x):
    return cp.norm(x[:2]) + cp.norm(x[2:])


FUNCTIONS = {
    "L1": (fn.L1(WEIGHTS), lambda x: WEIGHTS @ cp.abs(x)),
    "L2": (fn.L2(0.5), lambda x: 0.5 * cp.norm(x)),
    "L21": (fn.L21(0.5, axis=-1), lambda x: 0.5 * cp.norm(x)),
    "LInf": (fn.LInf(), lambda x: cp.max(cp.abs(x))),
    "squares": (fn.SquaredError(D, WEIGHTS), lambda x: WEIGHTS @ cp.abs(x - D) ** 2 / 2),
    "real target": (fn.AbsoluteError(1.0), lambda x: cp.sum(cp.abs(x - 1))),
    "Huber": (fn.Huber(D), lambda x: cp.sum(cp.huber(cp.abs(x - D))) / 2),
    "net": (
        fn.ElasticNet(0.3, WEIGHTS),
        lambda x: 0.3 * cp.norm1(x) + WEIGHTS @ cp.abs(x) ** 2 / 2,
    ),
    "groups": (fn.GroupL2(1.0, [0, 0, 1, 1]), norms),
    "sparse groups": (
        fn.L1(0.4) + fn.GroupL2(1.0, [0, 0, 1, 1]),
        lambda x: 0.4 * cp.norm1(x) + norms(x),
    ),
    "calculus": (
        2 * fn.L1(0.2).shift(D) + fn.Linear(1j),
        lambda x: 0.4 * cp.norm1(x - D) + cp.sum(cp.imag(x)),
    ),
    "L1Ball": (fn.L1Ball(), lambda x: cp.transforms.indicator([cp.norm1(x) <= 1])),
    "L2Ball": (fn.L2Ball(), lambda x: cp.transforms.indicator([cp.norm(x) <= 1])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_prox_attains_clarabels_minimum(name):
    (f, formula), x = FUNCTIONS[name], cp.Variable(4, complex=True)
    if name.endswith("Ball"):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - X) / 2), formula(x).args)
    else:
        problem = cp.Problem(cp.Minimize(0.7 * formula(x) + cp.sum_squares(x - X) / 2))
    least = problem.solve(cp.CLARABEL)
    image, value = jax.jit(lambda f: (f.prox(X, 0.7), f(f.prox(X, 0.7))))(f)
    assert 0.7 * float(value) + np.sum(np.abs(image - X) ** 2) / 2 == pytest.approx(least, abs=1e-6)
    np.testing.assert_allclose(image, x.value, atol=1e-3)


@pytest.mark.parametrize("f", [fn.L1(WEIGHTS), fn.Huber(D), fn.SquaredError(D, WEIGHTS)], ids=repr)
def test_a_function_sees_a_complex_pytree_as_one_vector(f):
    whole, parts = jax.jit(lambda: (f.prox(X, 0.7), f.prox({"a": X[:1], "b": X[1:]}, 0.7)))()
    np.testing.assert_allclose(np.r_[parts["a"], parts["b"]], whole, atol=1e-14)


def test_steps_with_a_complex_denoiser_are_those_written_out():
    def denoise(v, step):
        return v / (1 + step * abs(v))

    x, ahead, u = X, X, np.zeros(6)
    for _ in range(3):
        u = (u + 0.2 * (M @ ahead - TARGET)) / 1.2
        x, ahead = (new := denoise(x - 0.1 * M.conj().T @ u, 0.1)), 2 * new - x
    problem = jaxpd.composite(fn.FromProx(denoise), fn.SquaredError(TARGET), M)
    method = jaxpd.PrimalDual(0.1, 0.2)
    state = method.step(problem, method.init(problem, X))
    state, trace = jaxpd.run(problem, method, 2, state=state, observe=lambda state: state.x)
    np.testing.assert_allclose([state.x, trace[-1]], [x, x], atol=1e-14)
    np.testing.assert_allclose(state.multiplier, u, atol=1e-14)


def lasso(weight=1.0, matrix=M, target=TARGET):
    return jaxpd.composite(fn.L1(weight), fn.SquaredError(target), matrix)


def clarabels_lasso(weight=1.0, ridge=0.0):
    x = cp.Variable(4, complex=True)
    objective = (
        weight * cp.norm1(x) + ridge * cp.max(cp.abs(x)) + cp.sum_squares(M @ x - TARGET) / 2
    )
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    return x.value


def test_a_lasso_is_clarabels_and_a_start_at_it_takes_no_step():
    solution = jaxpd.solve(lasso())
    np.testing.assert_allclose(solution.x, clarabels_lasso(), atol=1e-4)
    np.testing.assert_allclose(solution.multiplier, M @ solution.x - TARGET, atol=1e-5)
    assert jaxpd.solve(lasso(), start=solution).steps == 0


@pytest.mark.slow
def test_a_path_with_a_split_sum_from_a_guess_is_clarabels():
    def family(weight):
        return jaxpd.composite(fn.L1(weight) + fn.LInf(0.5), fn.SquaredError(TARGET), M)

    solutions = jaxpd.path(family, [1.0, 0.5], start=X)
    expected = [clarabels_lasso(weight, 0.5) for weight in (1.0, 0.5)]
    np.testing.assert_allclose(solutions.x, expected, atol=1e-4)
    assert solutions.scaling.x.shape == solutions.certificate.x.shape == (2, 4)


@pytest.mark.slow
def test_the_gradient_of_a_solve_follows_jaxs_convention():
    def loss(solver, matrix, target):
        return jnp.sum(jnp.abs(solver(matrix, target) - X) ** 2)

    def ours(matrix, target):
        return jaxpd.solve(jaxpd.composite(fn.SquaredL2(), fn.SquaredError(target), matrix)).x

    def formula(matrix, target):
        return jnp.linalg.solve(np.eye(4) + matrix.conj().T @ matrix, matrix.conj().T @ target)

    gradient = jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)
    for found, expected in zip(*(gradient(s, M, TARGET) for s in (ours, formula)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_sparse_signal_is_recovered_from_some_of_its_frequencies():
    signal, mask = np.zeros(32, complex), np.random.default_rng(1).random(32) < 0.5
    signal[[3, 20]] = 1 + 2j, -1j
    data = mask * np.fft.fft(signal, norm="ortho")
    solution = jaxpd.solve(jaxpd.Problem(fn.L1(), A=op.Diagonal(mask) @ op.Fourier(32), b=data))
    np.testing.assert_allclose(solution.x, signal, atol=1e-4)


@pytest.mark.parametrize(
    "method",
    [jaxpd.PrimalDual(0.1, 0.1), jaxpd.Adaptive(), jaxpd.Linearized(jaxpd.schedules.convex())],
)
def test_complex64_data_stay_complex64_under_strict_promotion(method):
    def last(target):
        sampled = op.Diagonal(np.ones(4, bool)) @ op.Fourier(4)
        terms = fn.Separable([fn.SquaredError(target), fn.L21(0.1)])
        problem = jaxpd.composite(fn.Zero(), terms, op.vstack([sampled, op.Gradient(4)]))
        return method.step(problem, jaxpd.run(problem, method, 2)[0]).x

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(last, X.astype(np.complex64)).dtype == np.complex64


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: jaxpd.composite(fn.NonNegative(), fn.L1(), M), "NonNegative"),
        (lambda: jaxpd.composite(fn.L1() + fn.Box(0, 1), fn.SquaredError(TARGET), M.real), "Box"),
        (lambda: fn.Simplex().prox(X, 1.0), "Simplex"),
        (lambda: fn.Pinball(TARGET), "Pinball"),
        (lambda: fn.L1(jnp.asarray(1j)), "weight of L1"),
        (lambda: fn.Quadratic(M[:4]), "Quadratic"),
        (lambda: fn.Affine(M), "Affine"),
        (lambda: jaxpd.solve(lasso(1.0, M.real, TARGET.real), start=X), "start.x"),
    ],
)
def test_what_has_no_meaning_for_complex_numbers_refuses_them_by_name(make, name):
    with pytest.raises(TypeError, match=name):
        make()
