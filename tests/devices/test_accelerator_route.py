"""The route that an accelerator takes, run here with its answers checked, and lowered for a TPU.

tests/h100 compiles it for a GPU.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd import schedules
from jaxpd._core.platform import assuming, platform
from jaxpd._linalg import gram
from jaxpd._solve import first_solvers
from tests.drivers.models import quantile_optimum, regression_data
from tests.drivers.optimality import assert_optimal_for_l1
from tests.functions.table import TABLE

HOST_TRAFFIC = r"callback|stablehlo\.(?:send|recv|infeed|outfeed)|annotate_device_placement"


def lowered(function, *shapes, platforms=("tpu",)):
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    with assuming({"cuda": "gpu"}.get(platforms[0], platforms[0])), jax.enable_x64(False):
        return jax.jit(function).trace(*arguments).lower(lowering_platforms=platforms).as_text()


def products(text):
    return re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)


def faults(text):
    rough = [product for product in products(text) if product.count("HIGHEST") != 2]
    return rough + re.findall(HOST_TRAFFIC, text)


def with_derivatives(function):
    """The value and the gradients of a batch, and the forward derivatives of one of them."""

    def everything(*batches):
        gradients = jax.value_and_grad(function, tuple(range(len(batches))))
        first = tuple(batch[0] for batch in batches)
        return jax.vmap(gradients)(*batches), jax.jvp(function, first, first)

    return everything


def quantile_fit(matrix, target):
    return jaxpd.composite(fn.L1(0.1), fn.Pinball(target, 0.9), matrix)


def group_fit(matrix, target):
    return jaxpd.composite(fn.L2(0.1), fn.SquaredError(target), matrix)


def ridge_fit(matrix, target):
    return jaxpd.composite(fn.SquaredL2(0.1), fn.AbsoluteError(target), matrix)


def deblurring(kernel, image):
    terms = fn.Separable((fn.SquaredError(image), fn.L21(0.1, axis=0)))
    stack = op.vstack((op.Convolution(kernel, image.shape), op.Gradient(image.shape)))
    return jaxpd.composite(fn.NonNegative(), terms, stack)


def test_the_inspection_finds_a_rough_product_also_in_a_derivative_alone():
    @jax.custom_jvp
    def square(matrix):
        return jnp.matmul(matrix, matrix, precision="highest")

    square.defjvps(lambda tangent, _, matrix: tangent @ matrix + matrix @ tangent)
    assert not faults(lowered(square, (3, 3)))
    assert faults(lowered(jax.grad(lambda matrix: square(matrix).sum()), (3, 3)))


def test_progress_is_a_callback_that_the_inspection_finds():
    def solution(matrix, target):
        method = jaxpd.Linearized(schedules.convex())
        return jaxpd.solve(ridge_fit(matrix, target), method, progress=True).x

    here = jax.export.default_export_platform()  # JAX lowers a callback for no other
    assert re.search(HOST_TRAFFIC, lowered(solution, (8, 3), (8,), platforms=(here,)))


@pytest.mark.parametrize(
    ("make_problem", "shapes", "factorises"),
    [
        (quantile_fit, [(2, 80, 6), (2, 80)], True),
        pytest.param(deblurring, [(2, 3, 3), (2, 64, 64)], False, marks=pytest.mark.slow),
    ],
)
def test_solve_stays_on_the_device_at_full_precision(make_problem, shapes, factorises):
    text = lowered(
        with_derivatives(lambda *data: jaxpd.solve(make_problem(*data)).x.sum()), *shapes
    )
    assert ("cholesky" in text) == factorises
    assert products(text)
    assert not faults(text)


def dense_qp(matrix, cost):
    return jaxpd.qp(jnp.eye(len(cost)), cost, matrix, None, 1.0)


def sparse_trend(weights, series):
    differences = op.Diagonal(weights) @ op.Gradient(series.shape)
    return jaxpd.composite(fn.Huber(series), fn.L1(), differences)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_problem", "shapes", "algebra"),
    [(dense_qp, [(12, 6), (6,)], "dense Cholesky"), (sparse_trend, [(1, 3000), (3000,)], "sparse")],
)
def test_interior_steps_stay_on_the_device_at_full_precision(make_problem, shapes, algebra):
    plan = str(jaxpd.explain(make_problem(*map(jnp.ones, shapes))))
    assert "interior" in plan and algebra in plan
    total = with_derivatives(lambda *data: jaxpd.solve(make_problem(*data)).x.sum())
    assert not faults(lowered(total, *[(4, *shape) for shape in shapes]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "make_problem", "shape"),
    [
        (jaxpd.Linearized, quantile_fit, (80, 6)),
        (jaxpd.Splitting, ridge_fit, (80, 6)),
        (jaxpd.Joint, group_fit, (6, 80)),
    ],
)
def test_run_stays_on_the_device_at_full_precision(method, make_problem, shape):
    def total(*data):
        return jaxpd.run(make_problem(*data), method(schedules.convex()), 4)[0].x.sum()

    text = lowered(with_derivatives(total), (2, *shape), (2, shape[0]))
    assert products(text)
    assert not faults(text)


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLE)
def test_a_function_and_its_derivatives_stay_on_the_device_at_full_precision(name):
    entry = TABLE[name]

    def total(function, v):
        point = function.prox(entry.unpack(v), 0.5)
        return function(point) + sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(point))

    gradients = jax.value_and_grad(total, (0, 1), allow_int=True)
    with jax.enable_x64(False):
        function = jax.tree.map(jnp.asarray, jax.device_get(entry.function))
    assert not faults(lowered(lambda v: gradients(function, v), entry.shape))


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", [gram._add_used_rows, gram._add_all_rows])
def test_the_cpu_and_accelerator_forms_of_the_gram_matrix_match_the_formula(form, transposed):
    random = np.random.default_rng(0)
    rows, start = random.normal(size=(150, 31)), random.normal(size=(31, 31))
    weights = random.normal(size=(3, 150)) * (random.random((3, 150)) < [[0], [0.1], [1]])
    operator = gram.stored(op.Dense(rows.T).T if transposed else op.Dense(rows), rows.dtype)
    found = jax.jit(jax.vmap(form, (None, None, 0)))(start, operator, weights)
    expected = start + np.einsum("ri,br,rj->bij", rows, weights, rows)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("kind", "searches"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_only_the_cpu_searches_for_the_rows_in_use(kind, searches):
    def add(total, rows, weights):
        return gram.add_gram(total, op.Dense(rows), weights)

    text = lowered(add, (40, 40), (150, 40), (150,), platforms=(kind,))
    assert bool(re.search(r"stablehlo\.compare\s+NE.*150xf32", text)) == searches


def test_the_platform_follows_the_default_device_and_the_data():
    host = jax.devices("cpu")[0]
    assert platform() == jax.default_backend()
    assert platform(jax.device_put(1.0, host)) == "cpu"
    with jax.default_device(host):
        assert platform() == "cpu"
        with assuming("gpu"):
            assert platform(jax.device_put(1.0, host)) == "gpu"


@pytest.fixture
def accelerator(monkeypatch):
    """With room for only a few of these small members at once."""
    monkeypatch.setattr(first_solvers, "GROUP_NUMBERS", 15_000)
    with assuming("gpu"), jax.enable_x64(False):
        yield


def test_groups_of_quantile_fits_and_their_derivatives_are_right(accelerator):
    matrix, target = regression_data(np.float32, (70, 5))
    penalties = np.geomspace(0.1, 9, 7, dtype=np.float32)

    def fit(penalty):
        solution = jaxpd.solve(jaxpd.composite(fn.L1(penalty), fn.Pinball(target, 0.9), matrix))
        return solution.objective, solution.x

    (values, x), slopes = jax.jit(jax.vmap(jax.value_and_grad(fit, has_aux=True)))(penalties)
    optima = [quantile_optimum(penalty, 0.9, matrix, target) for penalty in penalties]
    np.testing.assert_allclose(values, optima, rtol=1e-3)
    np.testing.assert_allclose(slopes, np.abs(x).sum(1), atol=1e-3)  # the envelope theorem


@pytest.mark.slow
def test_a_grid_of_lassos_in_rounds_of_a_fixed_length_is_right(accelerator):
    matrix, target = regression_data(np.float32, (300, 20))
    penalties = np.geomspace(0.1, 30, 7, dtype=np.float32)
    fits = jaxpd.sweep(
        lambda p: jaxpd.composite(fn.L1(p), fn.SquaredError(target), matrix), penalties
    )
    for x, penalty in zip(np.float64(fits.x), penalties, strict=True):
        assert_optimal_for_l1(x, (matrix @ x - target) @ matrix, penalty, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["elimination", "qdldl", "iterative"])
def test_a_membrane_on_an_obstacle_meets_its_optimality_conditions(accelerator, linear_solver):
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (12, 12))
    L = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line), dtype=np.float32)
    obstacle = np.float32(np.sin(np.arange(144) / 7))

    @jax.jit
    def solve(obstacle):
        problem = jaxpd.qp(L, 0.1 + 0 * obstacle, lower=obstacle)
        return jaxpd.solve(problem, linear_solver=linear_solver)

    x = np.float64((solution := solve(obstacle)).x)
    assert solution.converged
    np.testing.assert_allclose(np.minimum(L @ x + 0.1, x - obstacle), 0, atol=1e-3)
