"""What an H100 is given for each use. `make test-h100` runs these, with the CUDA wheels."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._solvers import graph_rounds
from tests.h100.card import Program

GRID = (100_000, 1000), (100_000,), (10, 100_000), (100,)


def grid(fit):
    return jax.vmap(jax.vmap(fit, (None, None, None, 0)), (None, None, 0, None))


def fit_with(loss):
    def fit(matrix, target, weights, penalty):
        return jaxpd.solve(jaxpd.composite(fn.L1(penalty), loss(target, weights), matrix)).x

    return fit


def validation_error(matrix, target, weights, penalty):
    x = fit_with(fn.SquaredError)(matrix, target, weights, penalty)
    return jnp.sum((1 - weights) * (jnp.matmul(matrix, x, precision="highest") - target) ** 2)


def shared_qp(P, q, A, upper):
    return jaxpd.solve(jaxpd.qp(P, q, A, None, upper)).x


def denoising(image, weight):
    return jaxpd.composite(fn.SquaredError(image), fn.L21(weight, 0), op.Gradient(image.shape))


def assert_stays_on_the_device_at_full_precision(program):
    assert not program.host_calls
    assert not program.rough_products


def test_the_inspections_find_what_they_look_for():
    def faulty(matrix):
        def settle(_, x):
            return jax.lax.while_loop(lambda x: x.sum() > 1, lambda x: x @ matrix, x)

        return jax.lax.fori_loop(0, 50, settle, matrix)

    program = Program(faulty, (64, 64))
    assert len(program.nested_open_loops) == len(program.rough_products) == 1
    program.text += 'custom_call_target="xla_ffi_python_gpu_callback"'
    assert program.host_calls


@pytest.mark.parametrize(
    ("fit", "gigabytes"),
    [
        (fit_with(fn.SquaredError), 12),
        (fit_with(fn.Logistic), 16),
        (jax.grad(validation_error, 3), 16),
    ],
    ids=["lasso", "logistic", "hypergradients"],
)
def test_ten_folds_by_a_hundred_penalties_fit_in_memory(fit, gigabytes):
    program = Program(grid(fit), *GRID)
    print(f"{program.gigabytes:.2f} GB")
    assert program.gigabytes <= gigabytes
    assert_stays_on_the_device_at_full_precision(program)


def test_a_quantile_grid_fits_too_and_its_splitting_steps_are_a_few_launches_each():
    program = Program(grid(fit_with(lambda b, weights: fn.Pinball(b, 0.9, weights))), *GRID)
    (steps,) = (loop for loop in program.loops(True) if f'"n":"{graph_rounds.ROUND - 2}"' in loop)
    launches = program.launches(steps)
    print(f"{program.gigabytes:.2f} GB, {len(launches)} launches")
    assert program.gigabytes <= 16
    assert 3 <= len(launches) <= 8
    assert not re.search("cholesky|potrf|triangular| while", "\n".join(program.within(steps)))
    assert_stays_on_the_device_at_full_precision(program)


def test_qps_that_share_their_matrices_fit_in_memory():
    shapes = (500, 500), (4096, 500), (1000, 500), (4096, 1000)
    program = Program(jax.vmap(shared_qp, (None, 0, None, 0)), *shapes)
    print(f"{program.gigabytes:.2f} GB")
    assert program.gigabytes <= 3
    assert_stays_on_the_device_at_full_precision(program)


def test_denoising_waits_only_at_its_checks():
    program = Program(
        jax.vmap(lambda *data: jaxpd.solve(denoising(*data)).x), (64, 256, 256), (64,)
    )
    assert len(program.loops(fixed=False)) == 1
    assert not program.nested_open_loops
    assert_stays_on_the_device_at_full_precision(program)


def test_training_through_unrolled_steps_never_waits():
    def error(kernels, steps, image):
        edges = op.FilterBank(kernels, image.shape)
        problem = jaxpd.composite(fn.SquaredError(image), fn.L1(0.1), edges)
        return jnp.sum(jaxpd.run(problem, jaxpd.PrimalDual(*steps), 10)[0].x ** 2)

    gradients = jax.vmap(jax.grad(error, (0, 1)), (None, None, 0))
    program = Program(gradients, (8, 5, 5), (2, 10), (16, 64, 64))
    assert program.loops(fixed=True) and not program.loops(fixed=False)
    assert_stays_on_the_device_at_full_precision(program)
