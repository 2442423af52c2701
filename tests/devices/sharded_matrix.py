"""One problem whose matrix is spread over four devices. Run by test_four_devices.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import schedules
from jaxpd._linalg import gram
from jaxpd.operators import Dense
from tests.devices.meshes import MESHES, place
from tests.devices.programs import arrays_of_at_least

LAYOUTS = {"rows": ("a", None), "columns": (None, "a"), "tiles": ("a", "b")}
SMALL, TALL, WIDE = (64, 16), (520, 36), (36, 520)


def data(shape):
    random = np.random.default_rng(0)
    return random.normal(size=shape) / max(shape) ** 0.5, random.normal(size=shape[0])


def spread(shape, mesh, layout):
    matrix, target = data(shape)
    return place(matrix, mesh, *LAYOUTS[layout]), place(target, mesh, LAYOUTS[layout][0])


def without_gathering(function, matrix, target):
    """The result, from a program in which no device holds anything as large as the matrix."""
    program = jax.jit(function).lower(matrix, target).compile()
    assert not arrays_of_at_least(program.as_text(), matrix.size)
    return program(matrix, target)


def assert_close(found, expected, tolerance):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert np.abs(a - np.asarray(b)).max() <= tolerance * np.abs(b).max()


def robust_lasso(matrix, target):
    return jaxpd.composite(fn.L1(0.3), fn.Huber(target, 1.0), matrix)


def norm_penalty(matrix, target):
    return jaxpd.composite(fn.L2(0.3), fn.SquaredError(target), matrix)


def ridge(matrix, target):
    return jaxpd.composite(fn.SquaredL2(0.3), fn.SquaredError(target), matrix)


def solution(make_problem, **options):
    return lambda *data: jaxpd.solve(make_problem(*data), tol=1e-9, **options).x


def with_gradient(function):
    return jax.value_and_grad(lambda *data: jnp.sum(function(*data) ** 2), (0, 1))


def iterate(method, make_problem):
    return lambda *data: jaxpd.run(make_problem(*data), method(schedules.convex()), 5)[0].x


def test_the_check_fails_on_a_program_that_gathers_the_matrix():
    def gathers(matrix, target):
        return jnp.linalg.qr(matrix, mode="r")

    with pytest.raises(AssertionError, match="64, 16"):
        without_gathering(gathers, *spread(SMALL, "auto", "rows"))


@pytest.mark.parametrize("layout", ["rows", "columns"])
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_both_forms_of_the_gram_matrix_leave_the_matrix_in_place(shape, layout):
    weights = np.maximum(np.sin(np.arange(max(shape))), 0)

    def both(matrix, _):
        operator = gram.stored(Dense(matrix) if shape == TALL else Dense(matrix).T, matrix.dtype)
        forms = gram._add_used_rows, gram._add_all_rows
        return [jnp.linalg.cholesky(form(jnp.eye(36), operator, weights)) for form in forms]

    rows = data(shape)[0] if shape == TALL else data(shape)[0].T
    expected = np.linalg.cholesky(np.eye(36) + rows.T * weights @ rows)
    assert_close(without_gathering(both, *spread(shape, "auto", layout)), [expected] * 2, 1e-12)


def test_a_tall_solve_matches_one_device_and_its_gradient_finite_differences():
    fit = jax.jit(solution(robust_lasso))
    value, gradients = without_gathering(with_gradient(fit), *spread(SMALL, "explicit", "rows"))
    assert gradients[0].addressable_shards[0].data.shape == (16, 16)
    (matrix, target), random = data(SMALL), np.random.default_rng(1)
    moves = random.normal(size=SMALL), random.normal(size=SMALL[0])
    behind, here, ahead = (
        np.sum(np.square(fit(matrix + h * moves[0], target + h * moves[1])))
        for h in (-1e-5, 0, 1e-5)
    )
    assert_close(value, here, 1e-8)
    slope = sum(np.vdot(np.asarray(g), move) for g, move in zip(gradients, moves, strict=True))
    assert_close(slope, (ahead - behind) / 2e-5, 1e-4)


def assert_norm_penalty_is_minimised(x, shape):
    matrix, target = data(shape)
    x = np.asarray(x)
    assert_close(matrix.T @ (target - matrix @ x), 0.3 * x / np.linalg.norm(x), 1e-6)


def test_a_wide_solve_with_a_coupled_penalty_is_optimal():
    found = without_gathering(solution(norm_penalty), *spread(WIDE, "auto", "rows"))
    assert_norm_penalty_is_minimised(found, WIDE)


def test_a_solve_without_jit_on_a_mesh_in_force_is_optimal_or_names_the_fault():
    with jax.set_mesh(MESHES["mixed"]):
        matrix, target = spread(TALL, "mixed", "tiles")
        found = jaxpd.solve(norm_penalty(matrix, target), tol=1e-9)
        with pytest.warns(jaxpd.ConvergenceWarning, match="matrix.*holds NaN"):
            jaxpd.solve(norm_penalty(matrix * np.nan, target), tol=1e-9)
    assert found.converged
    assert_norm_penalty_is_minimised(found.x, TALL)


def test_a_solve_that_may_not_factorise_is_optimal():
    fit = solution(norm_penalty, linear_solver="iterative")
    found = without_gathering(fit, *spread((520, 40), "explicit", "columns"))
    assert_norm_penalty_is_minimised(found, (520, 40))


RUNS = {
    "Linearized": with_gradient(iterate(jaxpd.Linearized, robust_lasso)),
    "Splitting": iterate(jaxpd.Splitting, ridge),
    "Joint": iterate(jaxpd.Joint, robust_lasso),
}


@pytest.mark.parametrize(
    ("name", "shape", "mesh", "layout"),
    [
        ("Linearized", SMALL, "explicit", "rows"),
        ("Splitting", SMALL, "auto", "columns"),
        ("Splitting", WIDE, "explicit", "rows"),
        ("Joint", WIDE, "explicit", "columns"),
    ],
)
def test_a_run_matches_one_device(name, shape, mesh, layout):
    found = without_gathering(RUNS[name], *spread(shape, mesh, layout))
    assert_close(found, jax.jit(RUNS[name])(*data(shape)), 1e-8)


def test_an_observer_may_use_data_on_explicit_axes():
    matrix, target = spread(SMALL, "explicit", "rows")
    method = jaxpd.Linearized(schedules.convex())
    state, trace = jaxpd.run(ridge(matrix, target), method, 3, observe=lambda s: matrix @ s.x)
    assert_close(np.asarray(trace)[-1], data(SMALL)[0] @ np.asarray(state.x), 1e-12)


def test_data_on_explicit_axes_are_converted_and_checked():
    counts = fn.Poisson(place(np.arange(8), "explicit", "a")).counts
    assert counts.weak_type and counts.addressable_shards[0].data.shape == (2,)
    with pytest.raises(ValueError, match="Quadratic"):
        fn.Quadratic(place(-np.eye(8), "explicit", "a"), 0.0)
