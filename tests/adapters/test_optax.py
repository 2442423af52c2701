"""`proximal` against formulas and scikit-learn, and tuned schedules against `schedules.check`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

import jaxpd
from jaxpd import functions as fn
from jaxpd.optax import Tunable, proximal, tune

RNG = np.random.default_rng(0)
MATRIX, TARGETS = RNG.standard_normal((12, 8)), RNG.standard_normal((6, 12))


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def stepped(optimizer, params, updates):
    updates, _ = optimizer.update(updates, optimizer.init(params), params)
    return optax.apply_updates(params, updates)


def soft_threshold(v, level):
    return np.sign(v) * np.maximum(np.abs(v) - level, 0)


def test_after_sgd_it_converges_to_scikit_learns_lasso_with_the_same_zeros():
    rate = 1 / np.linalg.norm(MATRIX, 2) ** 2
    optimizer = optax.chain(optax.sgd(rate), proximal(fn.L1(2.0), rate))

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update((MATRIX @ x - TARGETS[0]) @ MATRIX, state, x)
        return (optax.apply_updates(x, updates), state), None

    (x, _), _ = jax.lax.scan(step, (jnp.ones(8), optimizer.init(jnp.ones(8))), length=2000)
    expected = Lasso(2 / 12, fit_intercept=False, tol=1e-14).fit(MATRIX, TARGETS[0]).coef_
    assert 0 < np.count_nonzero(expected) < 8
    np.testing.assert_allclose(x, expected, rtol=1e-9, atol=0)


def test_a_step_size_schedule_is_read_at_the_count_that_optax_uses():
    def rates(count):
        return jnp.array([0.5, 0.25, 0.125, 0.0])[count]

    optimizer = optax.chain(optax.sgd(rates), proximal(fn.L1(), rates))
    x = expected = np.array([3.0, -4.0, 0.9])
    state = optimizer.init(x)
    for rate in (0.5, 0.25, 0.125):
        updates, state = optimizer.update(np.ones(3), state, x)
        x, expected = optax.apply_updates(x, updates), soft_threshold(expected - rate, rate)
        np.testing.assert_allclose(x, expected)


@pytest.mark.parametrize("dtype", [jnp.float64, jnp.float32, jnp.bfloat16, jnp.float16])
def test_zeros_are_exact_and_bounds_hold_after_apply_updates(dtype):
    rng = np.random.default_rng(1)
    draws = rng.standard_normal((2, 5000)) * 10 ** rng.uniform(-2, 2, (2, 5000))
    params, updates = draws.astype(dtype)
    moved = (params + updates).astype(float)
    lower, upper = np.array([0.1, 5.7], "float64" if dtype == jnp.float64 else "float32")
    functions = {"sparse": fn.L1(), "boxed": fn.Box(lower, upper)}

    @jax.jit
    def both(params, updates):
        return [stepped(proximal(f, 1.0), params, updates) for f in functions.values()]

    sparse, boxed = both(params, updates)
    assert sparse.dtype == boxed.dtype == dtype
    sparse, boxed = np.asarray(sparse, float), np.asarray(boxed, float)
    np.testing.assert_array_equal(sparse[np.abs(moved) <= 1], 0)
    assert lower <= boxed.min() and boxed.max() <= upper
    rounding = 2 * float(jnp.finfo(dtype).eps) * (upper + np.abs(params.astype(float)))
    assert np.all(np.abs(boxed - np.clip(moved, lower, upper)) <= rounding)
    inside = (lower < moved) & (moved < upper)
    np.testing.assert_array_equal(boxed[inside], moved[inside])


def test_an_entry_lands_on_its_bound_whenever_some_update_can_put_it_there():
    params = np.random.default_rng(2).uniform(0.1, 0.7, 5000)
    plain = 0.1 - params
    candidates = [plain, np.nextafter(plain, 1), np.nextafter(plain, -1)]
    reachable = np.any([params + update == 0.1 for update in candidates], axis=0)
    assert np.any(params + plain < 0.1)
    result = stepped(proximal(fn.Box(0.1, 0.7), 1.0), params, np.full(5000, -1.0))
    np.testing.assert_array_equal(result == 0.1, reachable)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize(
    "function",
    [fn.Box(0.1, 0.7), fn.Box(0.1, 0.7) + fn.Linear(0.4), fn.BoxSection(0.1, 0.7, offset=400)],
    ids=["box", "tilted box", "section"],
)
def test_bounds_hold_whichever_way_the_prox_moves_and_with_wider_updates(function, dtype):
    rng = np.random.default_rng(4)
    params = rng.uniform(0.11, 0.69, 2000).astype(np.float32)
    params = function.prox(params, 0.0).clip(0.101, 0.699).astype(dtype)
    updates = rng.normal(0, 0.3, 2000).astype(np.float32)
    with jax.numpy_dtype_promotion("standard"):
        result = jax.jit(partial(stepped, proximal(function, 1.0)))(params, updates)
    result = np.asarray(result, np.float32)
    assert np.float32(0.1) <= result.min() < 0.101 and result.max() <= np.float32(0.7)


def test_a_function_of_one_array_couples_the_leaves_and_each_keeps_its_dtype():
    params = {"a": jnp.array([3.0, 0.0], jnp.float32), "b": [jnp.array(4.0), jnp.array(0.0)]}
    result = stepped(proximal(fn.L2Ball(), 1.0), params, jax.tree.map(jnp.zeros_like, params))
    assert jax.tree.map(jnp.result_type, result) == jax.tree.map(jnp.result_type, params)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result)), [0.6, 0, 0.8, 0], atol=1e-6)


EVERYWHERE = fn.Separable({"kernel": fn.L1(), "bias": fn.NonNegative()})
KERNEL = {"kernel": True, "bias": False}


@pytest.mark.parametrize(
    "optimizer",
    [
        proximal(fn.Separable({"kernel": fn.L1(), "bias": fn.Zero()}), 0.5),
        optax.masked(proximal(fn.L1(), 0.5), {"kernel": True, "bias": False}),
        optax.inject_hyperparams(proximal, static_args="function")(
            fn.Separable({"kernel": fn.L1(), "bias": fn.Zero()}), step_size=0.5
        ),
        optax.inject_hyperparams(proximal)(
            fn.Separable({"kernel": fn.L1(), "bias": fn.Zero()}), lambda count: 0.5
        ),
        optax.masked(proximal(EVERYWHERE, 0.5), KERNEL),
        optax.masked(proximal(0.25 * EVERYWHERE, 2.0), KERNEL),
        optax.masked(proximal(EVERYWHERE.shift({"kernel": 0 * MATRIX, "bias": 1.0}), 0.5), KERNEL),
        optax.partition(
            {True: proximal(EVERYWHERE, 0.5), False: optax.identity(), 2: proximal(fn.L1(), 1.0)},
            KERNEL,
        ),
    ],
    ids=[
        "separable", "masked", "injected as static", "injected", "masked separable",
        "masked and scaled", "masked and shifted", "partitioned",
    ],
)  # fmt: skip
def test_some_leaves_can_be_left_alone(optimizer):
    params = {"kernel": MATRIX, "bias": TARGETS[0]}
    result = stepped(optimizer, params, params)
    np.testing.assert_allclose(result["kernel"], soft_threshold(2 * MATRIX, 0.5))
    np.testing.assert_array_equal(result["bias"], 2 * TARGETS[0])


def test_a_matrix_function_gets_the_one_matrix_that_a_mask_leaves():
    params = {"kernel": MATRIX, "bias": TARGETS[0]}
    optimizer = optax.masked(proximal(fn.Nuclear(), 0.5), {"kernel": True, "bias": False})
    left, values, right = np.linalg.svd(2 * MATRIX, full_matrices=False)
    expected = left * soft_threshold(values, 0.5) @ right
    np.testing.assert_allclose(stepped(optimizer, params, params)["kernel"], expected)


@pytest.mark.parametrize("function", [fn.L1(), fn.Nuclear(), fn.Box(0, 1), EVERYWHERE])
def test_a_mask_that_leaves_nothing_changes_nothing(function):
    params = {"kernel": MATRIX, "bias": TARGETS[0]}
    optimizer = optax.masked(proximal(function, 0.5), {"kernel": False, "bias": False})
    np.testing.assert_array_equal(stepped(optimizer, params, params)["kernel"], 2 * MATRIX)


def test_an_injected_step_size_can_be_changed_in_the_state_under_jit():
    optimizer = optax.inject_hyperparams(proximal)(function=fn.L1(), step_size=0.5)
    state = optimizer.init(MATRIX)
    assert list(state.hyperparams) == ["step_size"]
    state.hyperparams["step_size"] = jnp.asarray(0.25)
    updates, _ = jax.jit(optimizer.update)(0 * MATRIX, state, MATRIX)
    np.testing.assert_allclose(MATRIX + updates, soft_threshold(MATRIX, 0.25), atol=1e-15)


@pytest.mark.parametrize("written_as", ["a state", "dictionaries"])
@pytest.mark.parametrize("applied_by", ["optax", "flax"])
def test_separable_follows_the_state_of_a_flax_nnx_model(nnx, written_as, applied_by):
    with jax.numpy_dtype_promotion("standard"):
        model = nnx.Sequential(nnx.Linear(3, 2, rngs=nnx.Rngs(0)))
    layer, params = model.layers[0], nnx.state(model, nnx.Param)
    left, values, right = np.linalg.svd(2 * layer.kernel[...], full_matrices=False)
    functions = {"layers": {0: {"kernel": fn.Nuclear(), "bias": fn.Box(1, 2)}}}
    if written_as == "a state":
        functions = jax.tree.map(lambda p: fn.Nuclear() if p.ndim == 2 else fn.Box(1, 2), params)
    optimizer = proximal(fn.Separable(functions), 0.5)
    if applied_by == "optax":
        nnx.update(model, stepped(optimizer, params, params))
    else:
        nnx.Optimizer(model, optimizer, wrt=nnx.Param).update(model, params)
    expected = left * soft_threshold(values, 0.5) @ right
    np.testing.assert_allclose(layer.kernel[...], expected, atol=1e-5)
    np.testing.assert_array_equal(layer.bias[...], 1)


def test_an_update_has_the_derivatives_of_the_prox():
    def result(weight, params, updates):
        return stepped(proximal(fn.L1(weight), 0.5), params, updates)

    arguments = 1.0, jnp.array([2.0, 0.1, -3.0]), jnp.full(3, 0.1)
    by_weight, by_params, by_updates = jax.jit(jax.jacrev(result, (0, 1, 2)))(*arguments)
    np.testing.assert_allclose(by_weight, [-0.5, 0, 0.5])
    np.testing.assert_allclose([by_params, by_updates], [np.diag([1, 0, 1])] * 2)


def elastic_net(mu, scale, dtype):
    loss = fn.SquaredError(TARGETS[0].astype(dtype), weight=mu)
    return jaxpd.composite(fn.ElasticNet(0.1, mu), loss, (scale * MATRIX).astype(dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, swap, dtype",
    [
        (jaxpd.Linearized, False, np.float64),
        (jaxpd.Linearized, True, np.float32),
        (jaxpd.Splitting, False, np.float32),
        (jaxpd.Splitting, True, np.float64),
        (jaxpd.Joint, False, np.float32),
    ],
)
def test_any_parameters_pass_check_on_any_problem_far_past_the_horizon(kind, swap, dtype):
    rng = np.random.default_rng(3)
    sizes = [(0.0, 1.0), (1.0, 1.0), (1e-4, 1e3), (1e3, 1e-3), (1.0, 0.0)]
    problems = [elastic_net(mu, scale, dtype) for mu, scale in sizes]
    start = Tunable(kind, 40, swap)

    def drawn(centre, spread):
        return jax.tree.map(lambda leaf: rng.normal(centre, spread, leaf.shape), start)

    extremes = [drawn(np.inf, 0), drawn(-np.inf, 0), drawn(0, 1e30)]
    for tunable in [start, *extremes, drawn(0, 1), drawn(0, 10), drawn(5, 3), drawn(15, 10)]:
        for problem in problems:
            method = tunable(problem)
            assert type(method) is kind and getattr(method, "swap", False) == swap
            with jax.numpy_dtype_promotion("standard"):
                jaxpd.schedules.check(method, problem, 5000)


@pytest.mark.parametrize("mu, power", [(0.0, 1), (1.0, 2)])
def test_past_the_horizon_beta_grows_at_the_rate_of_the_theorems(mu, power):
    beta = Tunable(jaxpd.Linearized, 40)(elastic_net(mu, 1.0, np.float64)).schedule.beta
    assert beta(2e6) / beta(1e6) == pytest.approx(2**power, rel=1e-2)


def lasso(target):
    return jaxpd.composite(fn.L1(), fn.SquaredError(target), MATRIX)


@pytest.mark.slow
def test_tuning_lowers_the_kkt_residual_and_returns_the_best_schedule_seen():
    tuned, losses = tune(Tunable(jaxpd.Linearized, 10), lasso, TARGETS, num_updates=60)

    def log_residual(target):
        problem = lasso(target)
        state, _ = jaxpd.run(problem, tuned(problem), 10)
        x, y, multiplier = map(np.asarray, (state.x, state.y, state.multiplier))
        stationarity = x - soft_threshold(x - multiplier @ MATRIX, 1), (y - target - multiplier) / 2
        return np.log(np.linalg.norm(np.concatenate([MATRIX @ x - y, *stationarity])))

    assert losses.shape == (60,)
    assert np.mean(list(map(log_residual, TARGETS))) == pytest.approx(losses.min())
    assert losses.min() < losses[0] - np.log(3)


START = Tunable(jaxpd.Linearized, 2)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: proximal(jnp.abs, 1.0), TypeError, "function must be"),
        (lambda: proximal(fn.L1(), -1.0), ValueError, "step_size"),
        (lambda: proximal(fn.L1(), np.nan), ValueError, "step_size"),
        (lambda: proximal(fn.L1(), [1.0, 2.0]), ValueError, "step_size"),
        (lambda: proximal(fn.L1(), 1.0).init(np.arange(3)), TypeError, "optax.masked"),
        (lambda: proximal(fn.L1(), 1.0).update(MATRIX, None), ValueError, "needs params"),
        (lambda: stepped(proximal(fn.L1([1, 2]), 1.0), MATRIX, MATRIX), ValueError, "weight"),
        (lambda: stepped(proximal(EVERYWHERE, 1.0), *[{"w": MATRIX}] * 2), ValueError, "'w'"),
        (lambda: Tunable(jaxpd.Joint(jaxpd.schedules.convex()), 5), TypeError, "the class"),
        (lambda: Tunable(jaxpd.Joint, 5, swap=True), ValueError, "swap"),
        (lambda: Tunable(jaxpd.Joint, 0), ValueError, "num_steps"),
        (lambda: START(MATRIX), TypeError, "problem must"),
        (lambda: tune(jaxpd.Joint, lasso, TARGETS), TypeError, "tunable must"),
        (lambda: tune(START, lasso(TARGETS[0]), TARGETS), TypeError, "make_problem"),
        (lambda: tune(START, lasso, (TARGETS, MATRIX)), ValueError, "first axis"),
        (lambda: tune(START, lasso, TARGETS, num_updates=0), ValueError, "num_updates"),
        (lambda: tune(START, lasso, TARGETS, loss=lambda s, _: s.x), ValueError, "scalar"),
        (lambda: tune(START, lasso, np.nan * TARGETS, num_updates=2), ValueError, "not finite"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_list_of_examples_is_told_how_values_are_sliced():
    def denoising(image):
        return jaxpd.composite(fn.SquaredError(image), fn.L1(), jaxpd.operators.Gradient((4, 4)))

    with pytest.raises(ValueError, match="Stack a list of examples"):
        tune(jaxpd.PrimalDual(np.ones(2), np.ones(2)), denoising, [np.ones((4, 4))] * 3)
