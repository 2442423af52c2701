"""The operators of imaging against SciPy and formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage

from jaxpd import operators as op

RNG = np.random.default_rng(0)
SHAPE = (5, 6)
KERNELS, IMAGE = RNG.normal(size=(3, 2, 3)), RNG.normal(size=SHAPE)
MODES = {"wrap": "wrap", "reflect": "reflect", "zero": "constant"}


def filtered(kernels, boundary):
    return lambda x: np.stack([scipy.ndimage.convolve(x, k, mode=MODES[boundary]) for k in kernels])


def differences(x):
    return np.diff(x, axis=1, append=x[:, -1:])[None]


CASES = {
    **{
        f"bank, {edge}": (op.FilterBank(KERNELS, SHAPE, edge), filtered(KERNELS, edge))
        for edge in MODES
    },
    **{
        f"convolution, {edge}": (
            op.Convolution(KERNELS[0], SHAPE, boundary=edge),
            lambda x, edge=edge: filtered(KERNELS, edge)(x)[0],
        )
        for edge in ("reflect", "zero")
    },
    "gradient": (op.Gradient(SHAPE, axes=-1), differences),
    "downsample": (op.Downsample(SHAPE, (2, 4)), lambda x: x[::2, ::4]),
    "radon": (
        op.Radon([np.pi / 2], SHAPE, detectors=5),
        lambda x: x.sum(1)[None, ::-1],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_products_and_the_norm_are_those_of_the_matrix(case):
    A, reference = CASES[case]
    matrix = np.stack([reference(unit).ravel() for unit in np.eye(30).reshape(30, *SHAPE)], 1)
    u = RNG.normal(size=A.output_shape)

    @jax.jit
    def results(A):
        return A @ IMAGE, A.T @ u, A.norm_bound, A.solve_gram(jnp.ones(()), jnp.ones(()), IMAGE)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        forward, backward, bound, solved = results(A)
        single = jax.eval_shape(lambda x: A.apply_adjoint(A.apply(x)), IMAGE.astype(np.float32))
    np.testing.assert_allclose(forward, reference(IMAGE), atol=1e-13)
    np.testing.assert_allclose(backward.ravel(), matrix.T @ u.ravel(), atol=1e-13)
    assert 1 <= bound / np.linalg.norm(matrix, 2) * (1 + 1e-15) < 1.15
    assert single.dtype == np.float32
    if solved is not None:
        expected = np.linalg.solve(np.eye(30) + matrix.T @ matrix, IMAGE.ravel())
        np.testing.assert_allclose(solved.ravel(), expected, atol=1e-12)


def test_the_projections_of_a_gaussian_are_gaussians_and_the_adjoint_is_exact():
    angles, (rows, columns) = np.linspace(0, 2 * np.pi, 17), np.indices((48, 57))
    x, y = columns - 28, 23.5 - rows
    blob = np.exp(-((x - 5) ** 2 + (y + 3) ** 2) / 32)
    radon = op.Radon(angles, blob.shape)
    u = RNG.normal(size=radon.output_shape)
    sinogram, back = jax.jit(lambda A: (A @ blob, A.T @ u))(radon)
    offsets = np.arange(radon.detectors) - (radon.detectors - 1) / 2
    centres = 5 * np.cos(angles) - 3 * np.sin(angles)
    expected = np.sqrt(32 * np.pi) * np.exp(-((offsets - centres[:, None]) ** 2) / 32)
    np.testing.assert_allclose(sinogram, expected, atol=0.01 * expected.max())
    assert np.vdot(sinogram, u) == pytest.approx(np.vdot(blob, back), rel=1e-12)


@pytest.mark.parametrize(
    ("make", "parameter"),
    [
        (lambda kernels: op.FilterBank(kernels, SHAPE, "reflect"), KERNELS),
        (lambda angles: op.Radon(angles, SHAPE), np.array([0.3, 1.1, 2.6])),
    ],
)
def test_the_gradient_in_a_parameter_is_that_of_finite_differences(make, parameter):
    @jax.jit
    @jax.value_and_grad
    def loss(parameter):
        A = make(parameter)
        return jnp.sum(jnp.sin(A.T @ (A @ IMAGE) / 10))

    move = 1e-6 * RNG.normal(size=parameter.shape)
    expected = float(loss(parameter + move)[0] - loss(parameter - move)[0]) / 2
    assert np.vdot(loss(parameter)[1], move) == pytest.approx(expected, rel=1e-6)


def test_a_bank_of_many_filters_is_no_longer_a_program_than_one_of_few():
    def length(count):
        kernels = np.ones((count, 5, 5))
        gradient = jax.grad(lambda k: jnp.sum((op.FilterBank(k, SHAPE) @ IMAGE) ** 2))
        return len(jax.jit(gradient).lower(kernels).as_text().splitlines())

    assert length(24) == length(4)


def test_a_given_norm_is_the_bound_and_needs_no_product():
    A = op.FromFunction(jnp.cumsum, 4, norm=3.0)
    assert A.norm_bound == 3 and (2 * A).T.norm_bound == 6
    assert "cumsum" not in str(jax.make_jaxpr(A.squared_apply)(np.ones(4)))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: op.FilterBank(KERNELS[0], SHAPE), r"each kernel.*\(3,\)"),
        (lambda: op.Convolution(KERNELS[0], SHAPE, "mirror"), "boundary is"),
        (lambda: op.Gradient(SHAPE, axes=(1, -1)), "distinct axes"),
        (lambda: op.Gradient(SHAPE, axes=2), "distinct axes"),
        (lambda: op.Downsample(SHAPE, (2, 0)), "factor"),
        (lambda: op.Radon(0.0, SHAPE), "angles"),
        (lambda: op.Radon([0.0], 4), "two axes"),
        (lambda: op.FromFunction(jnp.cumsum, 4, norm=-1), "norm"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
