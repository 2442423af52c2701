"""A user's code and arrays are read when a problem is built. A call leaves the process alone."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxpd
from jaxpd import functions as fn
from tests.drivers.calling import each_way
from tests.drivers.models import regression_data

EYE = np.eye(3, dtype=np.float32)


def by_solve(problem):
    return jaxpd.solve(problem).x


def by_run(problem):
    return jaxpd.run(problem, jaxpd.PrimalDual(1.0, 0.9), 60)[0].x


@each_way
@pytest.mark.parametrize("driver", [by_solve, by_run])
def test_a_smooth_callable_follows_what_it_closes_over(call, driver):
    """The minimiser of ½‖x − target‖² + ½‖x‖² is half the target."""

    def loss(x):
        return jnp.sum((x - target) ** 2) / 2

    def answer():
        return call(lambda M: driver(jaxpd.composite(fn.Smooth(loss), fn.SquaredL2(), M)), EYE)

    target = np.float32([2, 4, 6])
    np.testing.assert_allclose(answer(), [1, 2, 3], atol=1e-3)
    target = np.float32([8, 0, 2])
    np.testing.assert_allclose(answer(), [4, 0, 1], atol=1e-3)
    target[:] = -2
    np.testing.assert_allclose(answer(), -1, atol=1e-3)


@each_way
def test_a_prox_follows_what_it_closes_over(call):
    def prox(v, step):
        return (v + step * target) / (1 + step)

    def answer():
        return call(lambda M: by_run(jaxpd.composite(fn.FromProx(prox), fn.SquaredL2(), M)), EYE)

    for target in np.float32([[2, 4, 6], [8, 0, 2]]):
        np.testing.assert_allclose(answer(), target / 2, atol=1e-3)


class Near(fn.Function):
    target: np.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2) / 2

    def prox(self, v, step):
        return (v + step * self.target) / (1 + step)


@each_way
def test_a_field_that_is_overwritten_later_counts_as_it_was(call):
    def answer(matrix):
        target = np.float32([2, 4, 6])
        problem = jaxpd.composite(Near(target), fn.SquaredL2(), matrix)
        target[:] = 0
        return by_solve(problem)

    np.testing.assert_allclose(call(answer, EYE), [1, 2, 3], atol=1e-3)


@each_way
def test_a_custom_derivative_may_close_over_a_traced_value(call):
    def total(weight):
        @jax.custom_jvp
        def loss(x):
            return weight * jnp.sum((x - 1) ** 2) / 2

        loss.defjvps(lambda move, _, x: weight * jnp.sum((x - 1) * move))
        return by_solve(jaxpd.composite(fn.Smooth(loss), fn.SquaredL2(), EYE)).sum()

    # Each entry is weight / (1 + weight).
    assert call(jax.grad(total), 3) == pytest.approx(3 / 16, rel=1e-3)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_jitted_cross_validation_takes_float64_folds_from_numpy(x64):
    matrix, target = regression_data(shape=(30, 3))
    folds, ridges = np.float64(np.arange(30) % 3 != np.arange(3)[:, None]), np.array([0.1, 9.0])

    def fits(weights):
        def problem(ridge):
            return jaxpd.composite(fn.SquaredL2(ridge), fn.SquaredError(target, weights), matrix)

        return jaxpd.sweep(problem, ridges).x

    with jax.enable_x64(x64):
        found = jax.jit(lambda: jax.vmap(fits)(folds))()
    for weights, row in zip(folds, found, strict=True):
        systems = (matrix.T * weights) @ matrix + ridges[:, None, None] * np.eye(3)
        np.testing.assert_allclose(row, np.linalg.solve(systems, weights * target @ matrix), 1e-3)


@pytest.mark.parametrize("driver", [jaxpd.path, pytest.param(jaxpd.sweep, marks=pytest.mark.slow)])
def test_a_family_that_closes_over_a_new_float_compiles_nothing_more(driver, compilations):
    def shrunk(level):
        def problem(penalty):
            return jaxpd.composite(fn.L1(level * penalty), fn.SquaredError(10 * level), EYE)

        return driver(problem, np.float32([1, 2])).x[:, 0]

    np.testing.assert_allclose(shrunk(1.5), [13.5, 12], rtol=1e-4)
    compilations.clear()
    np.testing.assert_allclose(shrunk(2.5), [22.5, 20], rtol=1e-4)
    assert not compilations


def test_a_solve_on_another_thread_leaves_the_limits_on_threads_working():
    matrix, target = regression_data(shape=(60, 40))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(by_solve, jaxpd.composite(fn.L1(), fn.Huber(target), matrix)).result()
    for limit in 2, 1:
        with threadpoolctl.threadpool_limits(limit, "blas"):
            pools = [p for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
            assert max(pool["num_threads"] for pool in pools) == limit
