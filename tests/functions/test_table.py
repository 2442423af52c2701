"""What must hold for every function of the table."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from jaxpd import functions as fn
from jaxpd._core.arrays import cast
from jaxpd._core.layout import Layout
from tests.functions.compiling import compiled
from tests.functions.table import TABLE

each = pytest.mark.parametrize("name", TABLE)
STEP = 0.7
WITHOUT_FACES = (
    "Smooth", "Conjugate", "Distance", "a user's own", "Multinomial", "SortedL1", "SumLargest",
    "ExponentialCone", "PowerCone", "a nonnegative sparse-group penalty", "soft labels",
)  # fmt: skip
EXTREMES = [(step, scale) for step in (0, 1e-12, 1e-3, 1, 1e12) for scale in (0, 1e-6, 1, 1e6)]


def points(name, count, seed=0):
    return 2 * np.random.default_rng(seed).normal(size=(count, *TABLE[name].shape))


@functools.cache
def packed(name):
    entry = TABLE[name]
    return fn.structured(entry.function, Layout.of(entry.unpack(jnp.zeros(entry.shape))))


def moved(f, t):
    """f with every parameter changed in proportion to t, each at its own rate."""
    leaves, structure = jax.tree.flatten_with_path(f)

    def move(index, path, leaf):
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        # Equal bounds must stay equal.
        rate = 0.3 if jax.tree_util.keystr(path).endswith(("lower", "upper")) else (-0.6) ** index
        return leaf + t * rate * jnp.where(jnp.isinf(leaf), 0, leaf)

    return structure.unflatten([move(i, *leaf) for i, leaf in enumerate(leaves)])


@functools.cache
def evaluator(name):
    """(v, step, t) ↦ (the prox, the value there, the value at v), by the public methods."""
    entry = TABLE[name]

    @compiled
    def evaluate(v, step, t=None):
        f = entry.function if t is None else moved(entry.function, t)
        x = f.prox(entry.unpack(v), step)
        return jnp.concatenate(x) if entry.parts else x, f(x), f(entry.unpack(v))

    return evaluate


def evaluate(name, v, step, t=0.0):
    t = np.float64(t) if v.dtype == np.float64 else None
    return [np.asarray(part) for part in evaluator(name)(v, v.dtype.type(step), t)]


def prox(name, v, step=STEP):
    return evaluate(name, v, step)[0]


def minimise(name, objective):
    """The least objective(x, f(x)) over the domain, by Clarabel: (x, f(x), that least value)."""
    x = cp.Variable(TABLE[name].shape)
    value, constraints = TABLE[name].form(x)
    problem = cp.Problem(cp.Minimize(objective(x, value)), constraints)
    problem.solve(solver="CLARABEL")
    assert problem.status == "optimal"
    return x.value, value.value, problem.value


def inner(a, x):
    return cp.sum(cp.multiply(a, x))


def test_every_public_function_is_in_the_table():
    """But for those that only a user can fill in."""
    tested = {type(entry.function) for entry in TABLE.values()}
    assert {getattr(fn, name) for name in fn.__all__} - tested == {fn.Function, fn.FromProx}


@each
def test_the_prox_and_its_value_are_those_that_cvxpy_finds(name):
    for v, step in zip(points(name, 3), (0.1, STEP, 3.0), strict=True):
        x, value, least = minimise(
            name, lambda x, f, v=v, step=step: step * f + cp.sum_squares(x - v) / 2
        )
        ours, our_value, _ = evaluate(name, v, step)
        assert_allclose(ours, x, atol=5e-4)  # a conic solver's x has the root of its tolerance
        assert_allclose(our_value, value, atol=2e-3)
        assert_allclose(step * our_value + np.sum((ours - v) ** 2) / 2, least, 1e-7, 1e-7)


@each
def test_a_zero_step_projects_on_the_domain_outside_which_the_value_is_infinite(name):
    for v in points(name, 2):
        x, _, least = minimise(name, lambda x, _, v=v: cp.sum_squares(x - v))
        ours, _, value = evaluate(name, v, 0)
        assert_allclose(ours, x, atol=5e-4)
        assert np.isinf(value) == (least > 1e-6)
        assert np.isfinite(value) or not packed(name).traits.finite
        assert value >= 0 or not packed(name).traits.bounded_below


@pytest.mark.slow
@each
@given(data=st.data())
def test_the_prox_is_firmly_nonexpansive_and_contracts_by_the_strong_convexity(name, data):
    vectors = arrays(float, TABLE[name].shape, elements=st.floats(-8, 8, width=16))
    u, v, step = data.draw(vectors), data.draw(vectors), data.draw(st.floats(1e-3, 1e3))
    change = prox(name, u, step) - prox(name, v, step)
    contraction = 1 + step * float(TABLE[name].function.strong_convexity)
    assert contraction * np.sum(change**2) <= np.sum(change * (u - v)) + 1e-9


@pytest.mark.slow
@each
def test_extreme_steps_and_scales_give_the_best_point_in_both_precisions(name):
    for (step, scale), v in zip(EXTREMES, points(name, len(EXTREMES)), strict=True):
        v = np.float32(scale * v).astype(float)
        x, value, _ = evaluate(name, v, step)
        single, single_value, _ = evaluate(name, np.float32(v), step)
        where = f"step {step}, scale {scale}"
        assert single.dtype == single_value.dtype == np.float32
        assert np.isfinite(x).all() and np.isfinite(single).all(), where
        # exp overflows where nothing holds x back, and a short step leaves a matrix singular.
        is_singular = name == "NegativeLogDet" and step <= 1e-4 * scale**2
        may_be_infinite = is_singular or (name, step) == ("Poisson", 0)
        assert np.isfinite([value, single_value]).all() or may_be_infinite, where
        size = max(np.abs(x).max(), np.abs(v).max(), min(step, 1))
        assert_allclose(single, x, rtol=0, atol=1e-4 * size + 1e-6, err_msg=where)
        if step:
            # Optimality: x is also the prox, at any other step, of a point on the same ray.
            again = prox(name, x + (v - x) / 4, step / 4)
            assert_allclose(again, x, rtol=0, atol=1e-10 * size + 1e-15, err_msg=where)


@each
def test_nan_is_never_hidden(name):
    v = points(name, 1)[0]
    v.flat[1] = np.nan
    assert np.isnan(prox(name, v)).any()


@pytest.mark.slow
@each
def test_derivatives_match_finite_differences_and_are_finite_at_zero(name):
    entry = TABLE[name]
    v, direction, probe = points(name, 3, seed=1)

    def outputs(v, t, evaluate):
        x, value, _ = evaluate(v + t * direction, STEP * (1 + t), t)
        return jnp.sum(probe * x) + value

    def public(v, step, t):
        f = moved(entry.function, t)
        x = f.prox(entry.unpack(v), step)
        return jnp.concatenate(x) if entry.parts else x, f(x), None

    @compiled
    def derivatives(v):
        both = jax.value_and_grad(lambda t: outputs(v, t, public))
        (_, reverse), (forward, second) = jax.jvp(both, (0.0,), (1.0,))
        return forward, reverse, second

    h = 1e-4
    below, at, above = (outputs(v, t, functools.partial(evaluate, name)) for t in (-h, 0.0, h))
    forward, reverse, second = derivatives(v)
    assert_allclose([forward, reverse], (above - below) / (2 * h), 1e-5, 1e-6)
    assert_allclose(second, (above - 2 * at + below) / h**2, 1e-4, 1e-4)
    for degenerate in (np.zeros_like(v), np.ones_like(v)):
        assert np.isfinite(derivatives(degenerate)).all()


@functools.cache
def hook_evaluator(name):
    @compiled
    def hooks(f, v, x, slope, weights, normal, direction):
        f, step = f.precomputed(v), jnp.asarray(STEP, v.dtype)
        tied = f.shared_steps(weights)
        face = f.optimal_face(x, slope, jnp.full_like(v, 1e-9))
        dual = f.conjugate_prox(v, step)
        return {
            "tied": tied,
            "near": x + f.prox_increment(x, slope, v, tied),
            "on_domain": f.value_on_domain(x),
            "gradient": jax.grad(f)(x),
            "own_gradient": f.gradient_on_domain(x),
            "traced_gradient": jax.grad(lambda x: 1.0 * f.value_on_domain(x))(x),
            "landmark": f.typical_point(x),
            "curvature": f.hessian_diagonal(x),
            "support": jax.vmap(f.domain_support)(jnp.stack([v, normal])),
            "recession": jax.vmap(f.recession)(jnp.stack([v, direction])),
            "face": None if face is None else face.prox_in_metric(v, step),
            "dual": (dual, f.conjugate_value(dual)),
        }

    return hooks


@functools.cache
def hooks(name, seed):
    """The hooks at a pair (x, slope) with slope in ∂f(x), and at another point v."""
    u, v, exponents = points(name, 3, seed) * np.array([1, 3, 0.1])[seed % 3]
    x = prox(name, u)
    given = {
        "v": v,
        "x": x,
        "slope": (u - x) / STEP,
        "weights": np.exp(np.tanh(exponents)),
        "normal": u - prox(name, u, 0),
        # Far out, a prox lies along a direction of recession.
        "direction": prox(name, 1e9 * v, 1e8) / 1e9,
    }
    found = hook_evaluator(name)(cast(packed(name), float), *given.values())
    return type("Hooks", (), {**given, **jax.tree.map(np.asarray, found)})


SEEDS = range(3)


@pytest.mark.slow
@each
def test_the_increment_with_tied_steps_is_the_prox_in_their_metric(name):
    h = hooks(name, 0)
    centre = h.x + h.tied * h.slope + h.v
    x, _, _ = minimise(name, lambda x, f: f + inner(0.5 / h.tied, (x - centre) ** 2))
    assert_allclose(h.near, x, atol=1e-3)
    if TABLE[name].function.jacobian == "diagonal":
        assert_allclose(h.tied, h.weights)


@pytest.mark.slow
@each
def test_values_gradients_and_scales_are_finite_and_a_smooth_gradient_is_the_slope(name):
    for h in (hooks(name, seed) for seed in SEEDS):
        assert_allclose(h.on_domain, evaluate(name, h.x, 0)[2], atol=1e-12)
        for array in (h.gradient, h.landmark, h.curvature):
            assert array.shape == h.x.shape and np.isfinite(array).all()
        assert_allclose(h.own_gradient, h.traced_gradient, atol=1e-12, strict=True)
        assert np.all(h.curvature >= packed(name).strong_convexity)
        if packed(name).traits.smooth:
            assert_allclose(h.gradient, h.slope, atol=1e-11)


@each
def test_the_domain_support_is_exact_and_keeps_a_normal_of_the_domain(name):
    for h in (hooks(name, seed) for seed in SEEDS):
        (value, _), (w, normal) = h.support
        assert_allclose(normal, h.normal, atol=1e-10)
        # The ball keeps the supremum finite if rounding has tipped w over a cone's edge.
        x = cp.Variable(w.shape)
        constraints = [*TABLE[name].form(x)[1], cp.norm(cp.vec(x, order="C")) <= 30]
        supremum = cp.Problem(cp.Maximize(inner(w, x)), constraints).solve(solver="CLARABEL")
        assert_allclose(value, supremum, 1e-6, 1e-5)


@each
def test_the_recession_is_the_slope_far_out_and_keeps_a_direction_of_recession(name):
    for h in (hooks(name, seed) for seed in SEEDS):
        for value, e in zip(*h.recession, strict=True):
            assert value >= 0 or not packed(name).traits.bounded_below
            far = prox(name, h.x + 1e7 * e, 0)
            assert_allclose((far - h.x) / 1e7, e, atol=1e-9)
            assert_allclose((evaluate(name, far, 0)[2] - h.on_domain) / 1e7, value, 1e-4, 1e-4)
        if name not in ("Smooth", "a user's own"):
            assert_allclose(h.recession[1][1], h.direction, atol=1e-5)


@each
def test_the_face_is_the_set_of_minimisers_of_the_tilted_function(name):
    for h in (hooks(name, seed) for seed in SEEDS):
        if name in WITHOUT_FACES:
            assert h.face is None
        else:
            assert_allclose(h.face, prox(name, h.v + 1e8 * h.slope, 1e8), atol=1e-4)


@each
def test_the_conjugate_obeys_the_identities_of_moreau_and_fenchel(name):
    for h in (hooks(name, seed) for seed in SEEDS):
        (y, conjugate), (x, value, _) = h.dual, evaluate(name, h.v / STEP, 1 / STEP)
        assert_allclose(y + STEP * x, h.v, atol=1e-11)
        assert_allclose(conjugate + value, np.sum(x * y), 1e-8, 1e-8)
