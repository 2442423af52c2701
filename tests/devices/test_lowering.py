"""What a GPU or a TPU would be given. Lowering needs neither."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd import schedules
from jaxpd._core import fusion
from jaxpd._linalg import gram
from tests.functions.table import TABLE

HOST_TRAFFIC = r"callback|stablehlo\.(?:send|recv|infeed|outfeed)|annotate_device_placement"


def lowered(function, *shapes, platforms=("cuda", "tpu")):
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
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

    assert re.search(HOST_TRAFFIC, lowered(solution, (8, 3), (8,), platforms=("cpu",)))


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
    assert not faults(lowered(lambda v: gradients(entry.function, v), entry.shape))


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


@pytest.mark.parametrize(("platform", "searches"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_only_the_cpu_searches_for_the_rows_in_use(platform, searches):
    def add(total, rows, weights):
        return gram.add_gram(total, op.Dense(rows), weights)

    text = lowered(add, (40, 40), (150, 40), (150,), platforms=(platform,))
    assert bool(re.search(r"stablehlo\.compare\s+NE.*150xf32", text)) == searches


@pytest.mark.parametrize(("platform", "branches"), [("cpu", True), ("cuda", False), ("tpu", False)])
def test_only_the_cpu_branches_to_store_an_array(platform, branches):
    text = lowered(fusion.materialised, (fusion.WORTH_STORING,), platforms=(platform,))
    assert ("stablehlo.sort" in text) == branches
