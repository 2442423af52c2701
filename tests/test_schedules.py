import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import Joint, Linearized, Schedule, Splitting, schedules
from jaxpd import functions as fn
from jaxpd import operators as op

STEPS = 2000
MATRIX = np.random.default_rng(0).standard_normal((4, 6))
NORM = 1.03 * np.linalg.norm(MATRIX, 2)


def regression(mu=0.2, dtype=np.float64):
    """The matrix acts on y, whose function has modulus mu."""
    loss, penalty = fn.AbsoluteError(np.ones(4, dtype)), fn.ElasticNet(dtype(0.2), dtype(mu))
    return jaxpd.Problem(loss, penalty, op.Identity(4), MATRIX.astype(dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", [Joint, Splitting, Linearized])
def test_check_accepts_each_preset_with_the_methods_that_it_is_for(method, dtype):
    plain, strong = regression(0.0, dtype), regression(0.2, dtype)
    norm = strong.B.norm_bound
    for schedule in (schedules.convex(), schedules.convex(1.0, 1.0), schedules.minimum_norm()):
        assert schedules.check(method(schedule), plain, STEPS) is None
    for damping in ((), (3.0, 1 / 3)):
        schedule = schedules.strongly_convex(0.2, norm, *damping)
        assert schedules.check(method(schedule), strong, STEPS) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("alpha", [0.01, 0.3, 1.0, 4.0])
def test_check_accepts_geometric_with_the_joint_method(alpha, dtype):
    assert schedules.check(Joint(schedules.geometric(alpha)), regression(0.0, dtype), 50) is None


@pytest.mark.parametrize("method", [Splitting, Linearized])
@pytest.mark.parametrize(("swap", "block"), [(False, "y"), (True, "[xy]")])
@pytest.mark.parametrize("mu", [0.0, 0.2])
def test_check_refuses_geometric_with_a_splitting_method(method, swap, block, mu):
    with pytest.raises(ValueError, match=rf"At k = 1 .* splitting condition on {block}"):
        schedules.check(method(schedules.geometric(1.0), swap=swap), regression(mu), 50)


def changed(step, usual, new):
    """`usual` until the step, then `new`."""
    return lambda k: jnp.where(k < step, usual(k), new)


@pytest.mark.parametrize(
    ("fault", "k", "condition"),
    [
        ({"gamma": 1.6}, 1, "delta·gamma ≥ 1"),
        ({"beta": changed(8, lambda k: k, 6.9)}, 7, "beta is nondecreasing"),
        ({"beta": changed(8, lambda k: k, 8.7)}, 7, "the limit on the growth of beta"),
        ({"delta": 1.001}, 1, "the limit on the growth of beta"),
        ({"epsilon": changed(5, lambda k: 1 / k, 0.26)}, 4, "epsilon is nonincreasing"),
        ({"epsilon": changed(5, lambda k: 1 / k, -0.1)}, 5, "epsilon is not negative"),
        ({"alpha": changed(9, lambda k: 1 / k, 0.0)}, 9, "alpha and beta are positive"),
        ({"alpha": changed(9, lambda k: 1 / k, jnp.nan)}, 8, "are finite"),
    ],
)
def test_check_names_the_broken_condition_and_its_step(fault, k, condition):
    sound = {"alpha": lambda k: 1 / k, "beta": lambda k: k, "gamma": 2.0, "delta": 0.6}
    method = Joint(Schedule(**sound | fault))
    with pytest.raises(ValueError, match=rf"At k = {k} .*{condition}"):
        schedules.check(method, regression(), STEPS)


def test_check_looks_no_further_than_it_is_asked_to():
    method = Joint(Schedule(1.0, changed(8, lambda k: k, 1.0)))
    assert schedules.check(method, regression(), 6) is None
    with pytest.raises(ValueError, match="At k = 7"):
        schedules.check(method, regression(), 7)


def test_check_finds_where_geometric_overflows_float32():
    with pytest.raises(ValueError, match=r"At k = 127 .*finite"):
        schedules.check(Joint(schedules.geometric(1.0)), regression(0.0, np.float32), STEPS)


@pytest.mark.parametrize("method", [Splitting, Linearized])
@pytest.mark.parametrize(("mu", "norm"), [(0.25, NORM), (0.2, 0.9 * NORM)])
def test_check_refuses_an_overstated_modulus_or_an_understated_norm(method, mu, norm):
    with pytest.raises(ValueError, match=r"At k = 1 .*splitting condition on y .*mu = 0.2\)"):
        schedules.check(method(schedules.strongly_convex(mu, norm)), regression(), STEPS)


def test_a_linearized_first_block_needs_strong_convexity_of_its_own():
    lasso = jaxpd.composite(fn.L1(0.1), fn.SquaredError(np.ones(4)), MATRIX)
    schedule = schedules.strongly_convex(1.0, NORM)
    assert schedules.check(Splitting(schedule), lasso, STEPS) is None
    with pytest.raises(ValueError, match="splitting condition on x"):
        schedules.check(Linearized(schedule), lasso, STEPS)


def test_swapping_moves_the_splitting_condition_to_x():
    net = jaxpd.composite(fn.ElasticNet(0.1, 0.2), fn.AbsoluteError(np.ones(4)), MATRIX)
    schedule = schedules.strongly_convex(0.2, NORM)
    assert schedules.check(Linearized(schedule, swap=True), net, STEPS) is None
    with pytest.raises(ValueError, match="splitting condition on y"):
        schedules.check(Linearized(schedule), net, STEPS)


def test_check_takes_an_optax_schedule():
    schedule = Schedule(1.0, optax.linear_schedule(1.0, 100.0, 100), optax.constant_schedule(0.1))
    assert schedules.check(Joint(schedule), regression(), STEPS) is None


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (schedules.convex, (1 / 5, 5, 1 / 125, 2, 0.6)),
        (schedules.minimum_norm, (1 / 5, 5, 5**-0.5, 2, 0.7)),
        (lambda: schedules.strongly_convex(6.0, 2.0), (1 / 5, 12.5, 1 / 312.5, 3.4, 0.3)),
        (lambda: schedules.geometric(2.0), (2, 243, 0, 1, 1)),
    ],
)
def test_presets_have_the_papers_values(schedule, expected):
    fields = (getattr(schedule(), name) for name in ("alpha", "beta", "epsilon", "gamma", "delta"))
    assert_allclose([v(5.0) if callable(v) else v for v in fields], expected, rtol=1e-14)


def test_a_presets_numbers_can_be_swept():
    sweep = jax.vmap(lambda mu: schedules.strongly_convex(mu, 2.0))(jnp.array([6.0, 12.0]))
    assert_allclose(jax.vmap(lambda schedule: schedule.beta(5.0))(sweep), [12.5, 25])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Schedule(0.0, 1.0), ValueError, "alpha must be positive"),
        (lambda: Schedule(1.0, 1.0, -1.0), ValueError, "epsilon must not be negative"),
        (lambda: Schedule(1.0, np.ones(3)), ValueError, "beta must be a scalar"),
        (lambda: Schedule(1.0, 1.0, gamma=lambda k: k), TypeError, "gamma"),
        (lambda: schedules.strongly_convex(0.0, 1.0), ValueError, "mu must be positive"),
        (lambda: schedules.geometric(-0.5), ValueError, "alpha must be positive"),
        (lambda: Joint(schedules.convex), TypeError, "schedule must be a Schedule"),
        (lambda: schedules.check(schedules.convex(), regression(), 5), TypeError, "method must"),
        (lambda: schedules.check(Joint(schedules.convex()), MATRIX, 5), TypeError, "problem must"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
