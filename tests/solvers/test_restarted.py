"""The first-order engine's stop on a true duality gap, and its steps on large arrays."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from benchmarks.speed import references, tasks
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._core.layout import concatenate
from jaxpd._core.reductions import WORTH_SHARING, reduced
from jaxpd._packed import Point, pack
from jaxpd._scaling.magnitudes import find_scaling
from jaxpd._solve.plan import Context, make_plan
from jaxpd._solvers.pdhg import Banded
from jaxpd._termination.correction import estimate_error
from jaxpd._termination.optimality import assess
from tests.drivers.models import regression_data


def denoising(image, weight):
    return jaxpd.composite(fn.SquaredError(image), fn.L21(weight), op.Gradient(image.shape))


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-4, 1e-6])
@pytest.mark.parametrize("weight", [0.03, 0.1, 0.5])
def test_denoising_stops_soon_after_its_true_gap_is_within_tol_and_not_before(weight, tol):
    image = tasks.Denoising(96).data

    def gap(solution):
        field = np.asarray(solution.multiplier)
        field = field / np.maximum(1, np.hypot(*field) / weight)
        bound = np.sum(image**2 - (image + references._divergence(field)) ** 2) / 2
        return references.denoising_objective(image, weight, np.asarray(solution.x)) / bound - 1

    solution = jaxpd.solve(denoising(image, weight), tol=tol, linear_solver="iterative")
    assert solution.converged and gap(solution) <= tol
    assert solution.steps <= 100 or gap(solution) > tol / 10


@pytest.mark.slow
def test_without_strong_convexity_a_residual_is_not_excused():
    matrix, target = regression_data(shape=(25, 61))
    problem = jaxpd.composite(fn.ElasticNet(0.5, 0.0), fn.L2(0.5).shift(10 * target), matrix)
    solution = jaxpd.solve(problem, tol=1e-2, linear_solver="iterative")
    scale, product = solution.scaling.multiplier, matrix @ solution.x
    terms = scale * np.maximum(np.abs(product), np.abs(solution.y))
    errors = scale * (product - solution.y) / np.maximum(terms, np.sqrt(np.mean(terms**2)))
    assert solution.primal_residual == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-2)


@pytest.mark.slow
def test_steps_on_an_image_have_the_right_values_and_derivatives():
    def flattened(image, weight):
        return jaxpd.run(denoising(image, weight), jaxpd.Adaptive(), 300)[0].x[0, 0]

    # Each row steps from 0 to 1 after two pixels, so both sides move in by half the weight.
    image = np.tile([0.0, 0, 1, 1], (2048, 1))
    batch = jax.vmap(jax.value_and_grad(flattened, 1), (None, 0))
    values, slopes = jax.jit(batch)(image, np.array([0.1, 0.3]))
    np.testing.assert_allclose([values, slopes], [[0.05, 0.15], [0.5, 0.5]], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpd.ConvergenceWarning")
@pytest.mark.parametrize(
    ("loss", "method"),
    [(fn.SquaredError, None), (fn.AbsoluteError, None), (fn.SquaredError, "joint")],
)
def test_cheap_steps_are_not_converged_while_a_nearly_repeated_column_hides_a_better_fit(
    loss, method
):
    first, second, hidden, noise = np.random.default_rng(0).normal(size=(4, 200))
    target = first + second + hidden + 0.3 * noise
    options = {"linear_solver": "iterative", "max_steps": 5000}
    if method:
        options = {"method": jaxpd.Joint(jaxpd.schedules.geometric(1.5)), "max_steps": 25}

    @jax.jit
    def fit(difference):
        matrix = jnp.stack([first, first + difference * hidden, second], axis=1)
        M = op.FromFunction(lambda x: matrix @ x, 3)
        return jaxpd.solve(jaxpd.composite(fn.Zero(), loss(target), M), **options)

    basis = np.c_[first, hidden, second]
    attainable = loss(target)(basis @ np.linalg.lstsq(basis, target)[0])
    assert fit(1.0).converged
    for solution in map(fit, [1e-7, 1e-9]):
        assert not solution.converged or solution.objective <= attainable * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.3, np.linspace(-1, 1, 30)], ids=["one b", "many"])
@pytest.mark.parametrize("swapped", [False, True])
def test_a_stack_that_is_stepped_in_bands_gives_the_optimum(b, swapped):
    matrix, target = regression_data(shape=(20, 10))
    stack = op.vstack((matrix, 3 * op.Identity(10)))
    terms = fn.Separable((fn.AbsoluteError(target), fn.L2(0.7)))
    blocks = [(fn.Box(-1.0, 1.0), stack), (terms, -2 * op.Identity(((20,), (10,))))]
    (f, A), (g, B) = blocks[::-1] if swapped else blocks
    right = b if np.isscalar(b) else (b[:20], b[20:])
    solution = jaxpd.solve(jaxpd.Problem(f, g, A, B, right), linear_solver="iterative")

    x = cp.Variable(10, bounds=[-1, 1])
    y = (cp.hstack([matrix @ x, 3 * x]) - b) / 2
    optimum = cp.Problem(cp.Minimize(cp.norm1(y[:20] - target) + 0.7 * cp.norm2(y[20:])))
    assert solution.converged
    assert solution.objective == pytest.approx(optimum.solve(cp.CLARABEL), rel=1e-5)


@pytest.mark.slow
def test_bounds_excuse_nearly_repeated_columns_only_while_they_hide_little():
    first, second, hidden, noise = np.random.default_rng(0).normal(size=(4, 200))
    matrix = np.c_[first, first + 1e-7 * hidden, second]
    target = first + second + hidden + 0.3 * noise

    @jax.jit
    def fit(bound):
        problem = jaxpd.composite(fn.Box(-bound, bound), fn.AbsoluteError(target), matrix)
        return jaxpd.solve(problem, linear_solver="iterative", max_steps=20_000)

    assert fit(2.0).converged
    for bound in 2.0, 1e2, 1e4, 1e6:
        z, solution = cp.Variable(3), fit(bound)
        x = cp.hstack([z[0] - 1e7 * z[1], 1e7 * z[1]])
        loss = cp.norm1(np.c_[first, hidden, second] @ z - target)
        best = cp.Problem(cp.Minimize(loss), [cp.abs(x) / bound <= 1]).solve(cp.HIGHS)
        assert not solution.converged or solution.objective <= best * (1 + 1e-5)


@pytest.mark.parametrize("b", [0.3, (np.ones(20), np.arange(10.0))], ids=["one b", "many"])
def test_a_step_in_bands_is_the_step_on_the_whole_stack(b):
    matrix, target = regression_data(shape=(20, 10))
    terms = fn.Separable((fn.AbsoluteError(target), fn.L2(0.7)))
    stack, B = op.vstack((matrix, op.Identity(10))), -op.Identity(((20,), (10,)))
    problem = jaxpd.Problem(fn.L1(0.1), terms, stack, B, b)
    engine = make_plan(problem, Context(linear_solver="iterative")).solver

    @jax.jit
    def both_steps(x, parts):
        saddle = engine.metric.rounds(packed := pack(problem), find_scaling(packed)).saddle
        bands = saddle.bands()
        assert len(bands) == 2 and (saddle.level is not None) == np.isscalar(b)
        (new_x,), multipliers = saddle.step_in_bands(bands, Banded((x,), parts), 1.0)[0]
        whole = saddle._replace(level=None).step(Point((x,), concatenate(parts)), 1.0)[0]
        return concatenate([new_x, *multipliers]), concatenate(jax.tree.leaves(whole))

    np.testing.assert_allclose(*both_steps(matrix[0], [target, matrix[1]]), rtol=1e-12)


def test_a_residual_is_in_doubt_only_if_the_bounds_leave_room_to_gain_from_it():
    size, tol = 5, jnp.asarray(1e-4)
    # One entry of x has a gradient of 1e-3, and the objective is about 500.
    target, matrix = np.r_[1e-3, np.zeros(size - 1), 1e3**0.5], op.Dense(np.eye(size + 1, size))

    @jax.jit
    def doubt(bound):
        problem = pack(jaxpd.composite(fn.Box(-bound, bound), fn.SquaredError(target), matrix))
        scaling, x = find_scaling(problem), jnp.zeros(size)
        now = assess(problem, scaling, Point((x, 0 * target), -target), tol, conditioning=True)
        return estimate_error(problem, scaling, now, tol)

    near, far = doubt(10.0), doubt(1e4)  # it could gain 2e-5 and 2e-2 of the objective
    assert far.loose[0] and not near.loose[0]
    assert near.worst == 0 and far.worst > tol


def test_a_large_array_is_reduced_by_rows_to_the_same_result():
    values = np.random.default_rng(0).uniform(size=(2, 300, 300))
    assert values.size >= WORTH_SHARING
    results = jax.jit(lambda values: reduced(values, values))(values)
    np.testing.assert_allclose(results, [values.sum(), values.max()], rtol=1e-12)
