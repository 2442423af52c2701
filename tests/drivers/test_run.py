"""`run` under every transformation, and in pieces."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import schedules
from tests.drivers.models import lad_lasso, regression_data

METHODS = [jaxpd.Joint, jaxpd.Splitting, jaxpd.Linearized]
MATRIX, TARGET = regression_data(shape=(4, 7))


def loss_after(kind, dtype=np.float64):
    """A loss of seven numbers: a penalty, the data, the start and three of the schedule."""

    def loss(values):
        penalty, matrix, target, start, scale, gamma, delta = values
        problem = jaxpd.composite(
            fn.ElasticNet(penalty, 0.1),
            fn.AbsoluteError(TARGET.astype(dtype) + target),
            MATRIX.astype(dtype) + matrix,
        )
        if kind is jaxpd.solve:
            return jnp.sum(jnp.sin(jaxpd.solve(problem, tol=1e-12).x))
        method = kind(jaxpd.Schedule(lambda k: 1 / k, lambda k: scale * k, 0.01, gamma, delta))
        state, _ = jaxpd.run(problem, method, 6, state=method.init(problem, jnp.full(7, start)))
        return jnp.sum(jnp.sin(state.x)) + jnp.sum(state.multiplier)

    return loss


VALUES = np.array([0.3, 0.1, 0.2, 0.4, 0.9, 2.0, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*METHODS, jaxpd.solve])
def test_every_transformation_agrees_with_finite_differences(kind):
    loss, h = loss_after(kind), 1e-6
    points = VALUES + h * np.concatenate([np.eye(7), -np.eye(7)])
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(points)
        forward = jax.jit(jax.jacfwd(loss))(VALUES)
    differences = (values[:7] - values[7:]) / (2 * h)
    for found in gradients[0], forward:
        np.testing.assert_allclose(found, differences, atol=1e-5 * np.abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*METHODS, jaxpd.solve])
def test_float32_survives_strict_promotion_in_compositions_of_transformations(kind):
    loss = loss_after(kind, np.float32)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
    ):
        nested = jax.vmap(jax.vmap(jax.jacfwd(jax.grad(jax.jit(loss)))))
        result = jax.eval_shape(nested, np.ones((2, 3, 7), np.float32))
    assert (result.shape, result.dtype) == ((2, 3, 7, 7), np.float32)


@pytest.mark.parametrize("kind", METHODS)
def test_a_hundred_calls_with_new_values_trace_once(kind):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def observe(state):
        return state.multiplier.sum()

    ends = set()
    for value in np.linspace(0.1, 0.5, 100):
        method = kind(schedules.convex(gamma=2 + value))
        _, trace = jaxpd.run(lad_lasso(value, MATRIX, TARGET), method, 5, observe=observe)
        ends.add(float(trace.sum()))
    assert len(ends) > 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", METHODS)
def test_a_run_split_by_a_file_ends_bit_for_bit_as_the_whole(kind, tmp_path, optimised):
    problem, method = lad_lasso(0.3, MATRIX, TARGET), kind(schedules.convex())
    whole, _ = jaxpd.run(problem, method, 37)
    jaxpd.save(tmp_path / "state.npz", jaxpd.run(problem, method, 12)[0])
    resumed, _ = jaxpd.run(problem, method, 25, state=jaxpd.load(tmp_path / "state.npz"))
    chex.assert_trees_all_equal(resumed, whole)


def test_a_state_from_another_problem_or_method_brings_no_stale_products():
    method, other = jaxpd.Linearized(schedules.convex()), lad_lasso(0.3, 5 * MATRIX, TARGET)
    point = np.ones(7), np.ones(4), np.ones(4)
    expected, _ = jaxpd.run(other, method, 3, state=method.init(other, *point))
    for origin in method, jaxpd.Joint(schedules.convex()):
        stale = origin.init(lad_lasso(0.3, MATRIX, TARGET), *point)
        chex.assert_trees_all_close(
            jaxpd.run(other, method, 3, state=stale)[0], expected, rtol=1e-12
        )


@pytest.mark.parametrize("num_steps", [0, 1, 19, 20])
def test_the_trace_has_one_entry_for_each_step(num_steps):
    problem, method = lad_lasso(0.3, MATRIX, TARGET), jaxpd.Linearized(schedules.convex())
    state, trace = jaxpd.run(problem, method, num_steps, observe=lambda state: {"k": state.k})
    assert state.k == num_steps + 1
    np.testing.assert_array_equal(trace["k"], np.arange(2, num_steps + 2))


@pytest.mark.slow
def test_reverse_mode_stores_the_square_root_of_the_steps():
    matrix, target = regression_data(shape=(70, 200))

    def stored(num_steps):
        def loss(penalty):
            method = jaxpd.Linearized(schedules.convex())
            return jaxpd.run(lad_lasso(penalty, matrix, target), method, num_steps)[0].x.sum()

        return jax.jit(jax.grad(loss)).lower(0.3).compile().memory_analysis().temp_size_in_bytes

    assert stored(10_000) <= 10 * stored(100)


def test_bad_arguments_are_named():
    problem, method = lad_lasso(0.3, MATRIX, TARGET), jaxpd.Linearized(schedules.convex())
    with pytest.raises(TypeError, match=r"num_steps.*static"):
        jax.jit(lambda n: jaxpd.run(problem, method, n))(3)
    with pytest.raises(TypeError, match="state"):
        jaxpd.run(problem, method, 3, state=np.zeros(7))
    with pytest.raises(ValueError, match=r"x has shape \(6,\)"):
        method.init(problem, x=np.zeros(6))
    with pytest.raises(TypeError, match="schedule"):
        jaxpd.Joint(schedules.convex)
