"""Data as it comes: degenerate, in odd units, of any type."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxpd
from jaxpd import functions as fn
from tests.drivers.models import lad_lasso, lad_lasso_optimum, quantile_optimum, regression_data

TALL = (80, 5)


def quantile_fit(matrix, target, **options):
    return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.Pinball(target, 0.3), matrix), **options)


def tall_data():
    matrix, target = regression_data(shape=TALL)
    matrix[:, 0] = 1
    return matrix, target


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("zeroed", ["matrix", "target", "both", "column", "rows"])
def test_zeros_in_the_data_give_the_solution(zeroed, dtype):
    matrix, target = regression_data(dtype)
    matrix *= zeroed not in ("matrix", "both")
    target *= zeroed not in ("target", "both")
    matrix[:, 0] *= zeroed != "column"
    matrix[:3] *= zeroed != "rows"
    solution = jaxpd.solve(lad_lasso(0.5, matrix, target))
    assert solution.converged and np.isfinite(solution.x).all()
    tol = 1e-5 if dtype == np.float64 else 1e-3
    assert solution.objective == pytest.approx(lad_lasso_optimum(0.5, matrix, target), rel=tol)


@pytest.mark.slow
def test_one_sample_is_fitted_by_its_largest_feature():
    solution = jaxpd.solve(lad_lasso(0.5, [[1.0, 2.0, 0.5]], [4.0]))
    np.testing.assert_allclose(solution.x, [0, 2, 0], rtol=1e-5)


@pytest.mark.slow
def test_a_qp_with_no_constraint_rows_is_a_linear_solve():
    solution = jaxpd.solve(jaxpd.qp(np.diag([2.0, 4.0]), [-2, 8], np.zeros((0, 2)), [], []))
    np.testing.assert_allclose(solution.x, [1, -2], rtol=1e-5)


def test_a_large_penalty_gives_exact_zeros():
    assert not jaxpd.solve(lad_lasso(100.0, *regression_data())).x.any()


def test_rescaled_columns_give_the_same_fit():
    (matrix, target), scales = tall_data(), np.logspace(-4, 6, TALL[1])
    plain, scaled = quantile_fit(matrix, target), quantile_fit(matrix * scales, target)
    np.testing.assert_allclose(scaled.x * scales, plain.x, rtol=1e-8)
    assert plain.objective == pytest.approx(quantile_optimum(0, 0.3, matrix, target), rel=1e-5)


@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e5), (1e-3, -1e5)])
def test_the_units_and_origin_of_the_target_do_not_matter(factor, offset):
    matrix, target = tall_data()
    solution = quantile_fit(matrix, factor * target + offset)
    residual = factor * target + offset - matrix @ solution.x
    loss = np.maximum(0.3 * residual, -0.7 * residual).sum()
    assert loss == pytest.approx(factor * quantile_optimum(0, 0.3, matrix, target), rel=1e-5, abs=0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_an_optimum_of_zero_converges(scale):
    matrix, coefficients = tall_data()[0], scale * np.arange(1.0, 6)
    solution = quantile_fit(matrix, matrix @ coefficients)
    np.testing.assert_allclose(solution.x, coefficients, rtol=1e-6)


def test_dependent_columns_give_the_optimal_objective():
    matrix, target = tall_data()
    matrix[:, 1] = np.arange(TALL[0]) % 2
    matrix[:, 2], matrix[:, 3] = 1 - matrix[:, 1], matrix[:, 4]
    expected = quantile_optimum(0, 0.3, matrix, target)
    assert quantile_fit(matrix, target).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "origin"),
    [
        *((np.float64, origin) for origin in (1e4, 1e6, 1e8, 1.7e9, 1e12)),
        *((np.float32, origin) for origin in (1e3, 1e4, 1e5, 1e6)),
    ],
)
def test_a_column_of_timestamps_is_fitted(dtype, origin):
    (matrix, target), clock = tall_data(), np.arange(TALL[0])
    matrix[:, 1], target = origin + clock, target + clock / 10
    matrix, target = matrix.astype(dtype), target.astype(dtype)
    centred = matrix.astype(float) - [0, origin, 0, 0, 0]
    expected = quantile_optimum(0, 0.3, centred, target.astype(float))
    solution = jax.jit(quantile_fit)(matrix, target)
    assert solution.converged
    assert solution.objective == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("origin", [1e4, 1e5, 3e5, 1e6])
def test_in_float32_the_origin_of_the_target_does_not_pass_for_an_exact_fit(origin):
    matrix, target = tall_data()
    target = (target + origin).astype(np.float32)
    solution = jax.jit(quantile_fit)(matrix.astype(np.float32), target)
    expected = quantile_optimum(0, 0.3, matrix, target.astype(float) - origin)
    assert not solution.converged or solution.objective == pytest.approx(expected, rel=0.05)
    # Whatever the status, the fit is as good as the intercept's rounding allows.
    r = target.astype(float) - matrix.astype(np.float32) @ np.asarray(solution.x, float)
    assert np.maximum(0.3 * r, -0.7 * r).sum() == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_polynomial_basis_gives_the_optimal_objective():
    grid, (_, target) = np.linspace(20, 21, TALL[0]), tall_data()
    expected = quantile_optimum(0, 0.3, np.vander(grid - 20.5, TALL[1]), target)
    solution = jax.jit(quantile_fit)(np.vander(grid, TALL[1]), target)
    assert solution.converged and solution.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_nonnegative_least_squares_is_exactly_nonnegative():
    matrix, target = (1e4 * part for part in regression_data(shape=TALL))
    solution = jaxpd.solve(jaxpd.composite(fn.NonNegative(), fn.SquaredError(target), matrix))
    expected = scipy.optimize.nnls(matrix, target)[0]
    assert ((solution.x == 0) == (expected == 0)).all() and (solution.x >= 0).all()
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)


@pytest.mark.parametrize("convert", [np.uint8, jnp.uint8, list])
def test_integers_and_lists_become_floats(convert):
    problem = jaxpd.composite(fn.SquaredError(convert([200, 10])), fn.L1(0.5), [[-1, True]])
    np.testing.assert_allclose(jaxpd.solve(problem).x, [199.5, 10.5], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4", np.longdouble])
def test_arrays_of_any_byte_order_or_length_are_read(dtype):
    problem = jaxpd.composite(fn.SquaredError(np.array([200, 10], dtype)), fn.L1(0.5), [[-1, 1]])
    np.testing.assert_allclose(jaxpd.solve(problem, max_steps=1e4).x, [199.5, 10.5], rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_writing_to_an_array_after_building_a_problem_changes_nothing(dtype):
    for _ in range(40):
        matrix, target = np.ones((50_000, 20), dtype), np.ones(50_000, dtype)
        problem = jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix)
        matrix[::-1], target[::-1] = 2, 2
        assert np.max(np.asarray(problem.A.M)) == np.max(np.asarray(problem.g.target)) == 1


def test_float32_data_stay_float32_beside_a_float64_scalar():
    solution = jaxpd.solve(lad_lasso(np.float64(0.5), *regression_data(np.float32)))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}


@pytest.mark.slow
def test_without_x64_float64_data_are_solved_in_float32():
    data = regression_data()
    with jax.enable_x64(False):
        solution = jaxpd.solve(lad_lasso(0.5, *data))
        with pytest.warns(jaxpd.ConvergenceWarning, match="jax_enable_x64"):
            jaxpd.solve(lad_lasso(0.5, *data), tol=1e-10)
    assert solution.x.dtype == np.float32
    assert solution.objective == pytest.approx(lad_lasso_optimum(0.5, *data), rel=1e-3)


@pytest.mark.slow
def test_a_million_rows_need_no_square_array():
    shapes = jax.ShapeDtypeStruct((10**6, 5), float), jax.ShapeDtypeStruct((10**6,), float)
    program = jax.jit(quantile_fit).lower(*shapes).as_text()
    assert "1000000x5x" in program and "1000000x1000000" not in program


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "factorises"),
    [((2500, 5000), True), ((3000, 6000), False), ((3000, 20_000), True), ((4001, 20_000), False)],
)
def test_the_size_limits_are_the_documented_ones(shape, factorises):
    shapes = jax.ShapeDtypeStruct(shape, float), jax.ShapeDtypeStruct(shape[:1], float)
    assert (
        "potrf" in jax.jit(quantile_fit).trace(*shapes).lower(lowering_platforms=("cpu",)).as_text()
    ) == factorises


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_new_data_of_one_shape_compile_nothing_and_keep_nothing(wrap, compilations):
    fit = wrap(lambda *data: jaxpd.solve(lad_lasso(*data)).converged)

    def arrays_after(seeds):
        assert all(fit(0.5 + seed / 100, *regression_data(seed=seed)) for seed in seeds)
        gc.collect()
        return len(jax.live_arrays())

    before = arrays_after([0])
    compilations.clear()
    assert arrays_after(range(1, 101)) <= before
    assert not compilations


@pytest.mark.slow
def test_a_callable_that_closes_over_a_traced_value_leaves_nothing_in_a_cache(compilations):
    def slope(centre):
        def fit(centre):
            pull = fn.Smooth(lambda x: jnp.sum((x - centre) ** 2) / 2)
            return jaxpd.solve(jaxpd.composite(pull, fn.SquaredL2(1.0), np.eye(1))).x[0]

        assert jax.grad(fit)(centre) == pytest.approx(0.5, rel=1e-5)
        gc.collect()
        return len(jax.live_arrays())

    before = slope(1.0)
    compilations.clear()
    assert max(map(slope, [2.0, 3.0, 4.0])) <= before
    assert not compilations


@pytest.mark.slow
def test_a_users_function_may_have_fields_named_as_the_solvers_own_methods():
    class Pull(fn.Function):
        traits: float
        pieces: float

        def __call__(self, x):
            return self.traits * jnp.sum((x - self.pieces) ** 2) / 2

        def prox(self, v, step):
            return (v + step * self.traits * self.pieces) / (1 + step * self.traits)

    solution = jaxpd.solve(jaxpd.composite(2.0 * Pull(1.0, 3.0), fn.SquaredL2(1.0), np.eye(1)))
    np.testing.assert_allclose(solution.x, [2], rtol=1e-5)
