"""Implicit derivatives of `solve`, against formulas, finite differences and unrolling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from tests.drivers.models import lad_lasso, regression_data


def nearest(c, constraint, **options):
    problem = jaxpd.composite(fn.SquaredError(c), constraint, op.Identity(c.shape))
    return jaxpd.solve(problem, **options)


@pytest.mark.slow
def test_an_infinite_bound_has_a_finite_derivative():
    def project(c):
        return (nearest(c, fn.Box(0.0, jnp.inf)).x,) * 2

    jacobian, x = jax.jacrev(project, has_aux=True)(jnp.array([2.0, -3.0]))
    np.testing.assert_allclose(x, [2, 0], atol=1e-5)
    np.testing.assert_allclose(jacobian, np.diag([1.0, 0]), atol=1e-9)


@pytest.mark.slow
def test_shrinkage_has_its_first_and_second_derivatives_also_from_a_warm_start():
    b = jnp.array([3.0, 0.5])

    @jax.jit
    def derivatives(start):
        def x(penalty):
            return nearest(b, fn.L1(penalty), start=start).x

        second = jax.hessian(lambda penalty: jnp.sum(x(penalty) ** 2) / 2)(1.0)
        return jax.jacfwd(x)(1.0), jax.jacrev(x)(1.0), second

    for start in nearest(b, fn.L1(5.0)), nearest(b, fn.L1(1.0)):
        forward, reverse, second = derivatives(start)
        np.testing.assert_allclose([forward, reverse], [[-1, 0]] * 2, atol=1e-9)
        assert second == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_the_simplex_projection_has_the_centring_matrix_as_its_jacobian():
    jacobian = jax.jacfwd(lambda c: nearest(c, fn.Simplex(1.0)).x)(jnp.array([0.5, 0.4, 0.3]))
    np.testing.assert_allclose(jacobian, np.eye(3) - 1 / 3, atol=1e-9)


@pytest.mark.slow
def test_a_vertex_does_not_move_with_the_cost_and_a_tie_stays_finite():
    @jax.jit
    @jax.jacrev
    def derivatives(q):
        solution = jaxpd.solve(jaxpd.qp(None, q, [[1, 0], [0, 1], [1, 1]], 0.0, [2.0, 2.0, 3.0]))
        return solution.x, solution.objective

    of_x, of_objective = derivatives(jnp.array([-2.0, -1.0]))
    np.testing.assert_allclose(of_x, 0, atol=1e-9)
    np.testing.assert_allclose(of_objective, [2, 1], rtol=1e-5)
    of_x, of_objective = derivatives(jnp.array([-1.0, -1.0]))
    np.testing.assert_allclose(of_x, 0, atol=1e-4)
    assert of_objective.sum() == pytest.approx(3, rel=1e-5)


@pytest.mark.slow
def test_denoising_a_constant_image_passes_its_mean_on():
    def total(image):
        problem = jaxpd.composite(fn.SquaredError(image), fn.L21(0.1, 0), op.Gradient(image.shape))
        return jaxpd.solve(problem).x.sum()

    np.testing.assert_allclose(jax.grad(total)(jnp.ones((4, 4))), 1, rtol=1e-6)


def test_values_that_a_function_or_an_operator_closes_over_have_derivatives():
    def fit(values):
        centre, gain = values

        class Pull(fn.Function):
            def __call__(self, x):
                return jnp.sum((x - centre) ** 2) / 2

            def prox(self, v, step):
                return (v + step * centre) / (1 + step)

        amplify = op.FromFunction(lambda x: gain * x, (1,))
        return jaxpd.solve(jaxpd.composite(Pull(), fn.SquaredL2(1.0), amplify)).x[0]

    # x = centre / (1 + gain²)
    np.testing.assert_allclose(jax.grad(fit)((3.0, 2.0)), [1 / 5, -12 / 25], rtol=1e-5)


@pytest.mark.slow
def test_a_prox_may_have_a_derivative_rule_that_closes_over_its_step():
    class Shrink(fn.Function):
        jacobian = "diagonal"

        def __call__(self, x):
            return jnp.abs(x).sum()

        def prox(self, v, step):
            threshold = jnp.abs(step)
            soft = jax.custom_jvp(lambda v: v - jnp.clip(v, -threshold, threshold))
            soft.defjvps(lambda change, _, v: jnp.where(jnp.abs(v) > threshold, change, 0))
            return soft(v)

    matrix = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 3)))[0]
    loss = fn.SquaredError(matrix @ np.array([3.0, -2.0, 0.25]))
    solution = jaxpd.solve(jaxpd.composite(Shrink(), loss, matrix))
    assert solution.converged
    np.testing.assert_allclose(solution.x, [2, -1, 0], atol=1e-5)


def quadratic_program():
    rng = np.random.default_rng(1)
    root, A = rng.normal(size=(5, 5)), rng.normal(size=(9, 5))
    return jaxpd.qp(
        root @ root.T + np.eye(5), 5 * rng.normal(size=5), A, -np.ones(9), np.ones(9) / 2
    )


def penalised_quantiles():
    matrix, target = regression_data(shape=(70, 4))
    return jaxpd.composite(fn.ElasticNet(1.5, 0.5), fn.Pinball(target, 0.33), matrix)


def general_problem():
    (A, b), (B, c) = regression_data(shape=(4, 6)), regression_data(shape=(4, 3), seed=1)
    return jaxpd.Problem(fn.L2(0.7) + fn.SquaredL2(0.3), fn.Huber(c[:3], 0.4), A, B, 3 * b)


def assert_derivatives_match_differences(problem, **options):
    rng = np.random.default_rng(0)

    def random_like(tree):
        return jax.tree.map(lambda leaf: leaf * 0 + rng.normal(size=leaf.shape), tree)

    def outputs(problem):
        solution = jaxpd.solve(problem, tol=1e-12, **options)
        return solution.x, solution.y, solution.multiplier, solution.objective

    def inner(a, b):
        return float(sum(jax.tree.leaves(jax.tree.map(np.vdot, a, b))))

    problem = jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)
    direction, h = random_like(problem), 1e-6
    ahead, behind = (
        outputs(jax.tree.map(lambda p, d, s=s: p + s * d, problem, direction)) for s in (h, -h)
    )
    differences = jax.tree.map(lambda a, b: (a - b) / (2 * h), ahead, behind)
    weights = random_like(ahead)

    @jax.jit
    def both_modes(problem):
        linear = jax.linearize(outputs, problem)[1]
        return linear(direction), jax.linear_transpose(linear, problem)(weights)[0]

    forward, reverse = both_modes(problem)
    for found, expected in zip(forward, differences, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())
    assert inner(reverse, direction) == pytest.approx(inner(weights, differences), rel=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lad_lasso(1.3, *regression_data()),
        pytest.param(quadratic_program, marks=pytest.mark.slow),
        pytest.param(penalised_quantiles, marks=pytest.mark.slow),
        pytest.param(general_problem, marks=pytest.mark.slow),
    ],
    ids=["multiplier space", "variable space", "copied variable", "general"],
)
def test_derivatives_for_every_leaf_match_finite_differences(make):
    assert_derivatives_match_differences(make())


@pytest.mark.slow
def test_matrix_free_derivatives_match_finite_differences():
    matrix, target = regression_data(shape=(11, 23))
    problem = jaxpd.composite(fn.ElasticNet(0.8, 0.5), fn.AbsoluteError(target), matrix)
    assert "cholesky" not in str(
        jax.make_jaxpr(jax.grad(lambda p: jaxpd.solve(p, linear_solver="iterative").objective))(
            problem
        )
    )
    assert_derivatives_match_differences(problem, linear_solver="iterative")


@pytest.mark.slow
def test_implicit_derivatives_match_long_unrolled_ones():
    matrix, target = regression_data(shape=(6, 9))
    method = jaxpd.Linearized(jaxpd.Schedule(alpha=0.5, beta=0.5))

    def gradient(driver):
        def loss(penalty, target):
            problem = jaxpd.composite(fn.ElasticNet(penalty, 1.0), fn.SquaredError(target), matrix)
            return jnp.sum(jnp.cos(driver(problem).x))

        return np.hstack(jax.grad(loss, (0, 1))(0.4, target))

    implicit = gradient(lambda problem: jaxpd.solve(problem, tol=1e-10))
    unrolled = gradient(lambda problem: jaxpd.run(problem, method, 2500)[0])
    np.testing.assert_allclose(implicit, unrolled, rtol=1e-6)


@pytest.mark.slow
def test_float32_derivatives_match_float64_ones():
    def gradient(dtype):
        matrix, target = regression_data(dtype)
        return jax.grad(lambda t: jnp.sum(jaxpd.solve(lad_lasso(1.3, matrix, t)).x ** 2))(target)

    expected = gradient(np.float64)
    np.testing.assert_allclose(gradient(np.float32), expected, atol=2e-3 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize(("apart", "settles"), [(1e-1, True), (2e-2, True), (4e-3, False)])
def test_a_float32_derivative_with_collinear_columns_is_right_or_nan(apart, settles):
    matrix, target = regression_data(np.float32, (40, 3))
    matrix[:, 0] = matrix[:, 1] + apart * matrix[:, 0]
    found, expected = least_squares_jacobian(target, matrix), np.linalg.pinv(matrix)
    right = np.linalg.norm(found - expected) <= 0.02 * np.linalg.norm(expected)
    assert right or (not settles and np.isnan(found).any())


@jax.jit
@jax.jacfwd
def least_squares_jacobian(target, matrix):
    return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix)).x


@pytest.mark.slow
def test_a_ridge_fit_has_the_gradient_of_its_formula_at_every_penalty():
    matrix, target = regression_data(shape=(8, 3))

    def fit(penalty):
        problem = jaxpd.composite(fn.SquaredL2(penalty), fn.SquaredError(target), matrix)
        return jnp.sum(jaxpd.solve(problem, tol=1e-10).x ** 2)

    def formula(penalty):
        system = matrix.T @ matrix + penalty * np.eye(3)
        return jnp.sum(jnp.linalg.solve(system, target @ matrix) ** 2)

    found, expected = (jax.vmap(jax.grad(f))(np.geomspace(1e-2, 1e2, 50)) for f in (fit, formula))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("closure", [False, True])
def test_a_failed_member_adds_zero_to_the_derivative_in_what_a_batch_shares(mode, closure):
    def fit(weight, target):
        loss = fn.SquaredError(target, 2 * weight)
        if closure:
            loss = fn.Smooth(lambda x: weight * jnp.sum((x - target) ** 2))
        problem = jaxpd.composite(loss, fn.L1(), np.eye(2))
        return jaxpd.solve(problem, failed_derivative="zero").x.sum()

    targets = np.array([[3.0, 0.1], [np.nan, 1], [2, 4]])
    found = mode(lambda weight: jax.vmap(fit, (None, 0))(weight, targets).sum())(2.0)
    assert found == pytest.approx(3 / (2 * 2.0**2), rel=1e-5)  # three entries of t − 1/(2w)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [1e-2, 1e-4, 1e-5, 1e-6])
def test_nearly_collinear_columns_give_the_right_derivative_or_nan(spread):
    matrix, target = regression_data(shape=(30, 6))
    matrix[:, 1] = matrix[:, 0] + spread * matrix[:, 1]

    def fit(target):
        return jaxpd.solve(jaxpd.composite(fn.Zero(), fn.SquaredError(target), matrix), tol=1e-10).x

    found, expected = jax.jacrev(fit)(target), np.linalg.pinv(matrix)
    if spread == 1e-2 or not np.isnan(found).any():
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
def test_in_float32_a_vertex_on_unscaled_data_has_the_inverse_of_its_basis_in_reverse_mode():
    @jax.jit
    def jacobian(target, matrix):
        def fit(target):
            solution = jaxpd.solve(jaxpd.composite(fn.L1(0.5), fn.Pinball(target, 0.7), matrix))
            return solution.x, solution

        return jax.jacrev(fit, has_aux=True)(target)

    for seed in 1, 2, 8:
        rng = np.random.default_rng(seed)
        scales = 10 ** rng.uniform(-2, 3, 8)
        matrix = (rng.normal(size=(100, 8)) + rng.choice([0, 3, 10])) * scales
        target = 10 * matrix @ (rng.normal(size=8) / scales) + 3 * rng.normal(size=100)
        found, solution = jacobian(np.float32(target), np.float32(matrix))
        basis = np.ix_(solution.y == np.float32(target), solution.x != 0)
        expected = np.linalg.inv(matrix[basis])
        errors = np.linalg.norm(np.asarray(found).T[basis].T - expected, axis=1)
        assert np.all(errors <= 1e-3 * np.linalg.norm(expected, axis=1))
