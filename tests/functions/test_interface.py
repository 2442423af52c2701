"""Functions as users meet them: their own classes and callables, loose input and mistakes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpd import functions as fn
from jaxpd._core.layout import Layout
from jaxpd._core.node import Checked, walk


class Ridge(fn.Function):
    weight: float

    def __call__(self, x):
        return jnp.sum(self.weight * x**2) / 2

    def prox(self, v, step):
        return v / (1 + step * self.weight)


class ByAttribute(Ridge):
    jacobian = "diagonal"
    strong_convexity = 2.0


class ByField(fn.Function):
    strong_convexity: float
    weight: float

    __call__, prox = Ridge.__call__, Ridge.prox


class ByProperty(Ridge):
    @property
    def strong_convexity(self):
        return jnp.min(self.weight)


class Centred(fn.Function):
    axis: int

    def __call__(self, x):
        return jnp.where(jnp.allclose(x.mean(self.axis), 0), 0, jnp.inf)

    def prox(self, v, step):
        return v - v.mean(self.axis, keepdims=True)


@pytest.mark.parametrize(
    "f", [ByAttribute(2), ByField(2, [2, 2]), ByProperty(np.array([2.0, 2]))], ids=repr
)
def test_a_users_function_gets_the_calculus_and_every_derivative(f):
    v = jnp.array([3.0, 6])
    assert (3 * f).strong_convexity == 6
    assert_allclose((f.shift([3, 3]) + fn.Linear(1)).prox([4, 7], 1), [3, 4])
    assert_allclose(fn.Conjugate(f)(v), 45 / 4)
    assert_allclose(fn.MoreauEnvelope(f, 0.5)(v), 45 / 2)
    assert_allclose(jnp.sum(jax.grad(lambda f: f.prox(v, 1.0).sum())(f).weight), -1)


def test_an_integer_field_can_be_an_axis_under_jit():
    distance = jax.jit(lambda f, x: fn.Distance(f)(x))(Centred(1), jnp.array([[1.0, 3], [0, 0]]))
    assert_allclose(distance, 8**0.5)


def test_lists_integers_and_pytrees_become_floats():
    assert_allclose(fn.L2(1).prox([3, 4], 1), [2.4, 3.2])
    assert_allclose(fn.LInf(1).prox(np.array([200, 10], np.uint8), 1), [199, 10])
    assert fn.L2(1)({"a": [3], "b": np.array([[4]])}) == 5
    shrunk = fn.L2Ball(1).prox({"a": 3, "b": [0, 4]}, 1)
    assert_allclose([shrunk["a"], *shrunk["b"]], [0.6, 0, 0.8])
    assert fn.Separable({"a": fn.L1(2), "b": fn.Zero()})({"a": [1, -1], "b": 3}) == 4
    assert fn.Smooth(lambda p: p["a"] ** 2 + p["b"].sum())({"a": 2, "b": [1, 1]}) == 6


def test_group_norms_take_several_axes_and_traced_labels():
    x = np.arange(24.0).reshape(2, 6, 2)
    assert_allclose(fn.L21(2, axis=(0, -1))(x), 2 * np.sqrt((x**2).sum((0, 2))).sum())
    value = jax.jit(lambda groups: fn.GroupL2([1, 2], groups)([3, 1, 4]))(np.array([9, -4, 9]))
    assert value == 11


def test_a_smooth_callable_may_close_over_a_traced_value():
    @jax.jit
    def prox(f):
        return f.prox(jnp.array([6.0]), 1.0)[0]

    def shrunk(weight):
        return prox(
            fn.Smooth(lambda x: weight * jnp.sum(x**2) / 2).for_layout(Layout.from_shape(1))
        )

    values, slopes = jax.vmap(jax.value_and_grad(shrunk))(jnp.array([1.0, 2]))
    assert_allclose([values, slopes], [[3, 2], [-6 / 4, -6 / 9]])


def test_smooth_callables_share_a_compilation_only_if_their_operations_agree():
    def structure(data, power, curve=jnp.cosh):
        f = fn.Smooth(lambda x: jnp.sum(curve(x - data) ** power))
        return jax.tree.structure(f.for_layout(Layout.from_shape(2)))

    assert structure(np.ones(2), 2.0) == structure(np.zeros(2), 3.0)
    assert structure(np.ones(2), 2.0) != structure(np.ones(2), 2.0, jnp.exp)


def test_newton_is_safeguarded_where_a_full_step_would_overflow_or_cycle():
    f = fn.Smooth(lambda x: jnp.exp(x[0]) + jnp.sqrt(1 + (x[1] - 30) ** 2))
    for step in (1.0, 1e12):
        x = f.prox([1e6, -1e6], step)
        assert_allclose(x + step * jax.grad(f)(x), [1e6, -1e6], atol=1e-8 + 1e-13 * step)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: fn.L2(-1), "L2: weight must not be negative"),
        (lambda: fn.L2([1, 2]), "the weight of L2 must be a scalar"),
        (lambda: fn.Pinball(0, 1.5), "quantile must be strictly between"),
        (lambda: fn.Huber(0, 0), "delta must be positive"),
        (lambda: fn.Hinge([0, 1]), r"labels must be -1 or \+1"),
        (lambda: fn.Logistic([0, 1]), r"labels must be -1 or \+1"),
        (lambda: fn.Poisson([-1]), "counts must not be negative"),
        (lambda: fn.SquaredHinge([0, 1]), r"labels must be -1 or \+1"),
        (lambda: fn.Multinomial([-1, 1]), "labels must not be negative"),
        (lambda: fn.Multinomial([0, 3], classes=3), "labels must be below classes=3"),
        (lambda: fn.Multinomial([[0], [1]]), "one integer a row"),
        (lambda: fn.Multinomial([0, 2])(np.ones((2, 2))), "2 rows by 3"),
        (lambda: fn.KullbackLeibler([1, -1]), "reference must not be negative"),
        (lambda: fn.SortedL1([1, 2]), "weights must not increase"),
        (lambda: fn.SortedL1([2, 1])([1, 2, 3]), "has 2 weights"),
        (lambda: fn.SumLargest(3)([1, 2]), "k must not exceed the 2 entries"),
        (lambda: fn.PowerCone(1), "alpha must be strictly between"),
        (lambda: fn.PowerCone([0.5, 0.5])(np.ones((4, 3))), "not one per cone"),
        (lambda: fn.ExponentialCone()(np.ones((3, 4))), "last axis of length 3"),
        (lambda: fn.NegativeLogDet()(np.ones(3)), "square matrix"),
        (lambda: (fn.NegativeEntropy() + fn.Box(-2, -1)).prox([1], 1), "box must meet the domain"),
        (lambda: fn.Box(1, 0), "lower must not be above upper"),
        (lambda: fn.Simplex(-1), "total must not be negative"),
        (lambda: fn.L1Ball(-1), "radius must not be negative"),
        (lambda: fn.Halfspace([0, 0], -1), "a zero normal"),
        (lambda: fn.BoxSection(2, 1), "lower must not be above upper"),
        (lambda: fn.BoxSection(0, 1, 1, 3).prox([0, 0], 1), "must meet the box"),
        (lambda: fn.Affine([[1, 1], [2, 2]], [1, 3]), "A x = b must have a solution"),
        (lambda: fn.Affine([[1, 1]], [1, 3]), r"b has shape \(2,\)"),
        (lambda: fn.Quadratic(np.eye(2), [1, 2, 3]), r"the q of Quadratic has shape \(3,\)"),
        (lambda: fn.GroupL2([1, 2, 3], [0, 0, 1]), "there are 2 groups"),
        (lambda: fn.MoreauEnvelope(fn.L1(), 0), "smoothing must be positive"),
        (lambda: -1 * fn.L1(), "factor must not be negative"),
        (lambda: fn.Huber(np.ones((3, 1)))(np.ones(3)), r"target of Huber has shape \(3, 1\)"),
        (lambda: fn.L1().shift([1, 2])([1, 2, 3]), r"the shift has shape \(2,\)"),
        (lambda: fn.L21(1, axis=1)([1, 2]), "has axis 1"),
        (lambda: fn.GroupL2(1, [0, 1])([1, 2, 3]), "groups of GroupL2 have shape"),
        (lambda: fn.Nuclear()([1, 2]), "Nuclear takes a matrix"),
        (lambda: fn.PSDCone()(np.ones((2, 3))), "square matrix"),
        (lambda: fn.SecondOrderCone(sizes=[2, 2])([1, 2, 3]), "sum to 4"),
        (lambda: fn.Smooth(jnp.exp)([1, 2]), "not a scalar"),
        (lambda: (2 * fn.L2()).prox([1, 2], [1, 2]), "step must be a scalar"),
        (lambda: fn.L1().prox([1, 2], -1), "step must not be negative"),
        (lambda: fn.Separable({"a": fn.L1()})({"b": 1}), "structure"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_value_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: (fn.L1() + fn.LInf()).prox([1, 2], 1), r"L1 \+ LInf has no known prox"),
        (lambda: fn.Conjugate(2 * (fn.L1() + fn.LInf())), "Conjugate needs a prox"),
        (lambda: fn.Multinomial([0.5, 1]), "must be integers"),
        (lambda: fn.Multinomial(["cat", "dog"]), "must be integers"),
        (lambda: fn.Distance(fn.L1()), "takes a set"),
        (lambda: fn.Conjugate(abs), "must be a jaxpd function"),
        (lambda: fn.Smooth(3), "needs a callable"),
        (lambda: fn.GroupL2(1, [0.5, 1]), "integer labels"),
        (lambda: fn.L21(1, axis=0.5), "must be an integer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_type_is_named(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


@pytest.mark.parametrize(
    "make",
    [
        lambda t: fn.Distance(fn.L2Ball(t)),
        lambda t: fn.Quadratic(t * jnp.ones((2, 2))),
        lambda t: fn.Affine(jnp.ones((2, 2)), jnp.array([1, t])),
        lambda t: fn.BoxSection(0, 1, 1, t),
    ],
    ids=["nested", "Quadratic", "Affine", "BoxSection"],
)
def test_a_bad_value_under_a_trace_is_left_for_the_solver_to_report(make):
    def is_broken(t):
        nodes = walk(make(t).for_layout(Layout.from_shape(2)))
        return jnp.any(
            jnp.array(
                [
                    jnp.any(b)
                    for f in nodes
                    if isinstance(f, Checked)
                    for b in f.broken_rules().values()
                ]
            )
        )

    assert jax.jit(jax.vmap(is_broken))(jnp.array([1.0, -1])).tolist() == [False, True]


def test_an_empty_box_section_under_a_trace_projects_to_nan():
    assert np.isnan(jax.jit(lambda total: fn.BoxSection(0, 1, 1, total).prox([0, 0], 1))(3)).all()


@pytest.mark.parametrize(
    "f", [fn.Halfspace(1), fn.Affine([[1, 1]]), fn.SecondOrderCone()], ids=repr
)
def test_a_tolerance_that_grows_with_x_does_not_admit_infinity(f):
    assert f([np.inf, 0]) == np.inf
