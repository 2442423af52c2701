"""Problems refuse parts that do not fit, and say which."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

M = np.ones((4, 3))


class Careless(fn.Function):
    target: jnp.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.target) ** 2) / 2

    def prox(self, v, step):
        return (v + step * self.target) / (1 + step)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: jaxpd.composite(fn.Zero(), fn.Pinball(np.ones(5)), M),
            r"M has 4 rows.*target of Pinball.*\(5,\)",
        ),
        (lambda: jaxpd.composite(fn.Zero(), fn.Pinball(np.ones((4, 1))), M), r"\(4, 1\).*ravel"),
        (lambda: jaxpd.qp(None, np.ones((3, 1)), M), "q has shape.*ravel"),
        (lambda: jaxpd.Problem(f=fn.Zero(), A=M, b=np.ones((4, 1))), "b has shape.*ravel"),
        (lambda: jaxpd.composite(fn.Zero(), Careless(np.ones((4, 1))), M), r"g must.*\(4, 4\)"),
        (lambda: jaxpd.composite(fn.L1(np.ones(4)), fn.Zero(), M), "M has 3 columns.*weight of L1"),
        (lambda: jaxpd.composite(fn.Zero(), fn.Zero(), np.ones(3)), "M must be a matrix"),
        (lambda: jaxpd.qp(np.eye(2), np.ones(3), M, 0, 1), "P"),
        (lambda: jaxpd.qp(None, np.ones(4), M, 0, 1), "q has shape"),
        (lambda: jaxpd.qp(None, np.ones(3), M, np.zeros(3), 1), "lower"),
        (lambda: jaxpd.Problem(f=fn.Zero(), A=M, b=np.ones(3)), "b has shape"),
        (lambda: jaxpd.Problem(f=fn.Zero(), g=fn.Zero(), A=M, B=M.T), "A has 4 rows but B has 3"),
    ],
)
def test_a_shape_that_does_not_fit_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxpd.composite(lambda x: x @ x, fn.Zero(), M), "f must be.*Smooth"),
        (lambda: jaxpd.composite(fn.Zero(), fn.L1, M), "g must be.*Call a class"),
        (lambda: jaxpd.composite(None, fn.Zero(), M), r"f must be.*Zero\(\)"),
        (lambda: jaxpd.composite(fn.Zero(), M, fn.Zero()), "swapped"),
        (lambda: jaxpd.composite(fn.Zero(), fn.Zero(), pd.DataFrame({"a": ["x"]})), "encode"),
        (lambda: jaxpd.sweep(fn.L1, [1.0]), "result of make_problem.*not be a L1"),
        (lambda: jaxpd.composite(fn.NonNegative(), fn.Zero(), 1j * M), "NonNegative takes real"),
        (lambda: jaxpd.Problem(f=fn.Zero(), g=fn.Zero(), A=M), "g and B"),
        (lambda: jaxpd.Problem(f=fn.Zero()), "needs A"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_a_bound_of_none_is_no_bound():
    far = np.array([-9.0, 9.0])
    np.testing.assert_array_equal(fn.Box(0, None).prox(far, 1.0), [0, 9])
    box = jaxpd.qp(None, 0.0, np.eye(2), upper=[None, 1]).g
    np.testing.assert_array_equal(box.prox(far, 1.0), [-9, 1])


def test_dividing_a_function_divides_its_value():
    assert (fn.L1(3.0) / 4)(np.array([-2.0, 2.0])) == 3


def test_without_g_there_is_no_y_and_the_multiplier_has_the_lagrangians_sign():
    solution = jaxpd.solve(jaxpd.Problem(f=fn.SquaredL2(1.0), A=[[1.0, 1.0]], b=[2.0]))
    assert solution.y is None
    np.testing.assert_allclose([*solution.x, *solution.multiplier], [1, 1, -1], rtol=1e-5)


def test_a_pytree_variable_gives_an_unpenalised_intercept():
    features, target = np.array([[1.0], [-1.0]]), np.array([13.0, 7.0])
    f = fn.Separable({"slope": fn.L1(2.0), "intercept": fn.Zero()})
    M = op.hstack({"slope": features, "intercept": np.ones((2, 1))})
    x = jaxpd.solve(jaxpd.composite(f, fn.SquaredError(target), M)).x
    np.testing.assert_allclose([x["slope"], x["intercept"]], [[2], [10]], rtol=1e-5)


def test_a_problem_prints_its_parts_briefly():
    text = repr(jaxpd.composite(fn.L1(0.1), fn.Pinball(np.ones(40), 0.9), np.ones((40, 3))))
    assert "L1(weight=0.1)" in text and "float64[40, 3]" in text and len(text) < 200
