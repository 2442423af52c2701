"""Accuracy far from unit scale, and conjugates against their known forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

from jaxpd import functions as fn
from jaxpd._core.layout import Layout
from tests.functions.compiling import compiled

random = np.random.default_rng(0)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize(
    ("f", "residual"),
    [
        (
            fn.Logistic(1),
            lambda x, v, s: x + (s * expit(x) - (v + s) if x < 0 else -s * expit(-x) - v),
        ),
        (fn.Poisson(0), lambda x, v, s: x - v + s * np.exp(min(x, 600))),
        (fn.Poisson(3), lambda x, v, s: x - v + s * (np.exp(min(x, 600)) - 3)),
    ],
    ids=["Logistic", "Poisson(0)", "Poisson(3)"],
)
def test_a_likelihood_prox_is_the_root_that_bisection_finds(f, residual, dtype, tol):
    sizes = [1e-6, 0.3, 4, 50, 1e3, 1e6]
    grid = np.meshgrid([0, *sizes, *np.negative(sizes)], 10.0 ** np.arange(-12, 13, 2))
    v, step = (axis.ravel().astype(dtype) for axis in grid)

    def root(v, step):
        return brentq(residual, -1e7, 1e7, (v, step), xtol=1e-40, maxiter=999)

    expected = np.array([root(*pair) for pair in zip(v.tolist(), step.tolist(), strict=True)])
    error = np.abs(compiled(f.prox)(v, step) - expected)
    assert np.all(error <= tol * (np.abs(expected) + np.minimum(step, 1)))


@pytest.mark.parametrize(
    ("f", "slope", "curvature"),
    [
        (fn.SquaredError(1), -1, 1),
        (fn.Huber(1, 2), -1, 1),
        (fn.Logistic(1), -0.5, 0.25),
        (fn.Poisson(3), -2, 1),
        (fn.Quadratic([[2.0]], 5), 5, 2),
        (fn.Smooth(lambda x: jnp.sum(jnp.exp(x))), 1, 1),
        (fn.MoreauEnvelope(fn.AbsoluteError(0.25), 0.5), -0.5, 2),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, fn.Function) else "",
)
def test_an_increment_keeps_its_digits_however_small_it_is(f, slope, curvature):
    x = jnp.full(1, 8.0)
    near = compiled(f.shift(8.0).for_layout(Layout.of(x)).prox_increment)
    for step in (1e-12, 1.0, 1e12):
        found = near(x, jnp.full(1, float(slope)), jnp.full(1, 1e-20), jnp.asarray(step))
        assert_allclose(found, 1e-20 / (1 + step * curvature), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "make",
    [
        fn.Simplex,
        fn.L1Ball,
        fn.L2Ball,
        lambda size: fn.Hyperplane(1, 0 * size),
        lambda size: fn.Halfspace(1, size),
        lambda size: fn.BoxSection(-size, size, 1, 0),
        lambda size: fn.Affine(np.ones((2, 2000), size.dtype), size),
        lambda size: fn.Box(-0.1, 0.7).shift(size),
        lambda size: fn.SecondOrderCone().shift(size),
    ],
    ids=range(9),
)
def test_a_set_accepts_its_own_projection_and_refuses_a_point_further_out(make, dtype):
    @compiled
    def values(size, v):
        x = make(size).prox(v, 1)
        away = (v - x) / jnp.max(jnp.abs(v - x))
        return make(size)(x), make(size)(x + 0.1 * jnp.max(jnp.abs(x) + 1e-9) * away)

    for size in (1e-6, 1, 1e6):
        for centre, spread in ((1e6, 0), (1e6, 1), (0, 1e6), (0.3, 1e-6), (0, 1)):
            v = (centre + spread * random.normal(size=2000)).astype(dtype)
            on, _ = values(dtype(size), v)
            assert on == 0, (size, centre, spread)
    assert values(dtype(1), (5 + random.normal(size=2000)).astype(dtype))[1] == np.inf


@pytest.mark.parametrize(
    ("f", "conjugate"),
    [
        (fn.L1(2), fn.Box(-2, 2)),
        (fn.L2(2), fn.L2Ball(2)),
        (fn.L1Ball(2), fn.LInf(2)),
        (fn.NonNegative(), fn.Box(upper=0)),
        (fn.ElasticNet(1, 2), fn.MoreauEnvelope(fn.Box(-1, 1), 2)),
        (fn.L1(1) + fn.SquaredL2(2), fn.MoreauEnvelope(fn.Box(-1, 1), 2)),
        (
            fn.Quadratic(np.diag([2.0, 4, 0])),
            fn.Box(-np.r_[np.inf, np.inf, 0], [np.inf, np.inf, 0]) + fn.SquaredL2([0.5, 0.25, 0]),
        ),
        (fn.Conjugate(fn.Pinball(1, 0.2)), fn.Pinball(1, 0.2)),
    ],
    ids=range(8),
)
def test_a_conjugate_is_the_function_that_the_textbook_gives(f, conjugate):
    @compiled
    def both(v, step):
        return [(g.prox(v, step), g(v), g(g.prox(v, step))) for g in (fn.Conjugate(f), conjugate)]

    for scale, step in ((0.1, 0.0), (5, 0.0), (0.1, 1e-12), (5, 0.7), (1e6, 0.7), (5, 1e12)):
        ours, expected = both(scale * random.normal(size=3), step)
        for found, known in zip(ours, expected, strict=True):
            assert_allclose(found, known, 1e-9, 1e-13 * scale, err_msg=f"{scale=}, {step=}")


@pytest.mark.parametrize(
    "f",
    [
        fn.L2(0),
        fn.L21(0),
        fn.LInf(0),
        fn.GroupL2(0, [[0, 1], [1, 1]]),
        fn.Nuclear(0),
        fn.Huber(1, weight=0),
        fn.Hinge(1, weight=0),
        fn.Logistic(1, weight=0),
        fn.Poisson(1, weight=0),
        fn.Distance(fn.NonNegative(), 0),
        0 * fn.SquaredError(1),
    ],
    ids=lambda f: type(f).__name__,
)
def test_a_zero_weight_gives_the_zero_function(f):
    @compiled
    def results(v):
        zeros = jnp.zeros_like(v)
        face = f.for_layout(Layout.of(v)).optimal_face(zeros, zeros, zeros)
        return f(v), jax.grad(f)(v), f.prox(v, 1e12), v if face is None else face.prox(v, 1)

    v = np.array([[1e6, -2], [0, 3]])
    value, gradient, x, on_face = results(v)
    assert value == 0 and not np.any(gradient)
    assert_allclose([x, on_face], [v, v], atol=1e-8)


def in_exponential_cone(x, y, z):
    """How far a point is from the cone, at most: by moving x, or z, or to the plane y = 0."""
    with np.errstate(all="ignore"):
        moves = [x - y * (np.log(z) - np.log(y)), y * np.exp(x / y) - z]
    moves = [np.where(y > 0, move, np.inf) for move in moves]
    return np.nanmin([*moves, np.maximum(x, 0) + np.abs(y) + np.maximum(-z, 0)], axis=0)


def in_power_cone(x, y, z, alpha):
    """The same, by moving z once x and y are 1e-16 larger, since they may have underflowed."""
    mean = (np.abs(x) + 1e-16) ** alpha * (np.abs(y) + 1e-16) ** (1 - alpha)
    return np.max([-x, -y, np.abs(z) - mean], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("alpha", [None, 0.01, 0.5, 0.8])
def test_a_three_dimensional_projection_meets_moreaus_conditions_from_1e_8_to_1e8(alpha, dtype):
    rng, count = np.random.default_rng(0), 20_000
    spread = rng.choice([0, 1, 8], (count, 1)) * rng.uniform(-1, 1, (count, 3))
    v = rng.normal(size=(count, 3)) * 10**spread * (rng.random((count, 3)) > 0.05)
    v = (v * 10 ** rng.choice([-8.0, 0, 8], (count, 1))).astype(dtype)
    cone = fn.ExponentialCone() if alpha is None else fn.PowerCone(alpha)
    size = np.abs(v).max(axis=1, keepdims=True).astype(float) + 1e-300
    p, d = (np.asarray(f.prox(v, 1.0), float) / size for f in (cone, fn.Conjugate(cone)))
    if alpha is None:
        misses = in_exponential_cone(*p.T), in_exponential_cone(d[:, 1], d[:, 0], -np.e * d[:, 2])
    else:
        dual = -d / [alpha, 1 - alpha, 1]
        misses = in_power_cone(*p.T, alpha), in_power_cone(*dual.T, alpha)
    errors = [*misses, np.abs(p + d - v / size), np.abs(np.sum(p * d, axis=1))]
    assert max(error.max() for error in errors) < 30 * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize("cone", [fn.ExponentialCone(), fn.PowerCone(0.3)], ids=repr)
def test_a_three_dimensional_projection_has_a_jacobian_everywhere(cone):
    axis = [-1e8, -1, -1e-8, 0, 1e-8, 1, 1e8]
    edges = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    v = np.r_[np.random.default_rng(0).normal(size=(500, 3)), edges]
    jacobians = jax.jit(jax.vmap(jax.jacrev(lambda v: cone.prox(v, 1.0))))(v)
    assert_allclose(jacobians, jacobians.mT, atol=1e-12)
    assert np.all(np.abs(np.linalg.eigvalsh(jacobians) - 0.5) <= 0.5 + 1e-12)
    for i, move in enumerate(1e-7 * np.eye(3)):
        change = cone.prox(v[:500] + move, 1.0) - cone.prox(v[:500] - move, 1.0)
        assert_allclose(jacobians[:500, i], change / 2e-7, atol=1e-6)


@pytest.mark.parametrize("decimals", [0, 12])
def test_the_sorted_prox_is_scipys_isotonic_regression_with_ties_too(decimals):
    rng = np.random.default_rng(0)
    v = (3 * rng.normal(size=5000)).round(decimals)
    weights, order = -np.sort(-rng.exponential(2, 5000).round(decimals)), np.argsort(-np.abs(v))
    fit = scipy.optimize.isotonic_regression(np.abs(v)[order] - weights, increasing=False).x
    x = fn.SortedL1(weights).prox(v, 1.0)
    assert_allclose(x[order], np.sign(v[order]) * np.maximum(fit, 0), atol=1e-11)


def test_the_multinomial_prox_is_stationary_for_many_classes_and_any_step():
    rng = np.random.default_rng(0)
    v, labels = rng.normal(size=(4, 500)) * [[0], [1], [30], [1000]], rng.integers(500, size=4)
    for step in (1e-6, 1, 1e3, 1e6):
        x = np.asarray(fn.Multinomial(labels).prox(v, step))
        gradient = scipy.special.softmax(x, axis=1) - np.eye(500)[labels]
        assert_allclose(x + step * gradient, v, atol=1e-12 * (1000 + step))


def test_a_divergence_holds_x_at_zero_where_its_reference_is():
    f = fn.KullbackLeibler([0, 2, 2], weight=[1, 1, 0])
    assert_allclose(f.prox([3, 2, -1], 1), [0, 2, 0])
    assert f([0, 0, 5]) == 2 and f([1e-9, 2, 2]) == f([0, -1e-9, 2]) == np.inf
