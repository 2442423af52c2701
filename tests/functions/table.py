"""Every public function, beside the same function written independently in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxpd import functions as fn


class Entry(NamedTuple):
    function: fn.Function
    shape: tuple[int, ...]
    form: Callable
    """A CVXPY variable of that shape ↦ (expression, constraints)."""
    parts: tuple[int, ...] | None = None
    """If the function takes a tuple of vectors, their lengths. `shape` is that of them joined."""

    def unpack(self, x):
        return tuple(jnp.split(x, np.cumsum(self.parts)[:-1])) if self.parts else x


class Ramp(fn.Function):
    """Σ heights·max(x, 0), as a user would write it."""

    heights: list

    def __call__(self, x):
        return jnp.sum(self.heights * jnp.maximum(x, 0))

    def prox(self, v, step):
        return jnp.where(v < 0, v, jnp.maximum(v - step * self.heights, 0))


random = np.random.default_rng(0)
VECTOR, MATRIX = (6,), (3, 4)
target = random.normal(size=6)
weights = np.array([0.5, 1.0, 0.0, 2.0, 0.25, 1.5])
chances = np.array([[0.1, 0.2, 0.3, 0.4], [0.5, 0, 0.5, 0], [0, 1, 0, 0]])
labels = np.array([1.0, -1, 1, 1, -1, -1])
counts = np.array([0.0, 3, 1, 7, 2, 1])
normal = np.array([1.0, -2, 0.5, 0, 3, 1])
lower = np.array([-1, -np.inf, 0, -np.inf, 0.25, -0.5])
upper = np.array([0.5, 1, np.inf, np.inf, 0.25, 2])
groups = np.array([7, -1, 7, 3, 3, 7])
ranked = np.array([2.0, 1.5, 0.7, 0.6, 0.1, 0])
powers = np.array([0.5, 0.2, 0.9, 0.6])
factor = random.normal(size=(4, 6))
dependent = np.vstack([factor[:2], factor[0] - 2 * factor[1]])
reached = dependent @ target
ZERO = cp.Constant(0.0)


def finite(expression):
    return lambda x: (expression(x), [])


def indicator(constraints):
    return lambda x: (ZERO, constraints(x))


def weighted(terms):
    return finite(lambda x: weights @ terms(x))


def within_box(x):
    below, above = np.isfinite(lower), np.isfinite(upper)
    return [x[below] >= lower[below], x[above] <= upper[above]]


def distance_to_simplex(x):
    z = cp.Variable(6)
    return 0.8 * cp.norm(x - z), [z >= 0, cp.sum(z) == 1]


def envelope_of_norm(x):
    z = cp.Variable(6)
    return 1.5 * cp.norm(z) + cp.sum_squares(x - z) / (2 * 0.4), []


def log_sum_exp(x):
    return jax.nn.logsumexp(jnp.asarray(factor, x.dtype) @ x) + jnp.sum(jax.nn.softplus(x))


TABLE = {
    "Zero": Entry(fn.Zero(), VECTOR, finite(lambda x: 0 * cp.sum(x))),
    "Linear": Entry(fn.Linear(target), VECTOR, finite(lambda x: target @ x)),
    "L1": Entry(fn.L1(weights), VECTOR, weighted(cp.abs)),
    "SquaredL2": Entry(fn.SquaredL2(weights), VECTOR, weighted(lambda x: x**2 / 2)),
    "ElasticNet": Entry(
        fn.ElasticNet(0.6, 0.8), VECTOR, finite(lambda x: 0.6 * cp.norm1(x) + 0.4 * cp.sum(x**2))
    ),
    "L2": Entry(fn.L2(1.5), VECTOR, finite(lambda x: 1.5 * cp.norm(x))),
    "LInf": Entry(fn.LInf(1.5), VECTOR, finite(lambda x: 1.5 * cp.norm_inf(x))),
    "L21": Entry(
        fn.L21(weights[:4], axis=0), MATRIX, finite(lambda x: weights[:4] @ cp.norm(x, axis=0))
    ),
    "GroupL2": Entry(
        fn.GroupL2([0.5, 3.0, 1.0], groups),
        VECTOR,
        finite(lambda x: 0.5 * cp.abs(x[1]) + 3 * cp.norm(x[3:5]) + cp.norm(x[[0, 2, 5]])),
    ),
    "Nuclear": Entry(fn.Nuclear(1.5), MATRIX, finite(lambda x: 1.5 * cp.normNuc(x))),
    "Quadratic": Entry(
        fn.Quadratic(factor.T @ factor, target),
        VECTOR,
        finite(lambda x: cp.sum_squares(factor @ x) / 2 + target @ x),
    ),
    "AbsoluteError": Entry(
        fn.AbsoluteError(target, weight=weights), VECTOR, weighted(lambda x: cp.abs(target - x))
    ),
    "SquaredError": Entry(
        fn.SquaredError(target, weight=weights), VECTOR, weighted(lambda x: (target - x) ** 2 / 2)
    ),
    "Pinball": Entry(
        fn.Pinball(target, 0.9, weight=weights),
        VECTOR,
        weighted(lambda x: cp.maximum(0.9 * (target - x), -0.1 * (target - x))),
    ),
    "Huber": Entry(
        fn.Huber(target, 0.7, weight=weights),
        VECTOR,
        weighted(lambda x: cp.huber(target - x, 0.7) / 2),
    ),
    "Hinge": Entry(
        fn.Hinge(labels, weight=weights),
        VECTOR,
        weighted(lambda x: cp.pos(1 - cp.multiply(labels, x))),
    ),
    "Logistic": Entry(
        fn.Logistic(labels, weight=weights),
        VECTOR,
        finite(lambda x: cp.sum(cp.multiply(weights, cp.logistic(-cp.multiply(labels, x))))),
    ),
    "Poisson": Entry(
        fn.Poisson(counts, weight=weights + 0.5),
        VECTOR,
        finite(lambda x: (weights + 0.5) @ (cp.exp(x) - cp.multiply(counts, x))),
    ),
    "Box": Entry(fn.Box(lower, upper), VECTOR, indicator(within_box)),
    "NonNegative": Entry(fn.NonNegative(), VECTOR, indicator(lambda x: [x >= 0])),
    "Simplex": Entry(fn.Simplex(2.0), VECTOR, indicator(lambda x: [x >= 0, cp.sum(x) == 2])),
    "L1Ball": Entry(fn.L1Ball(2.0), VECTOR, indicator(lambda x: [cp.norm1(x) <= 2])),
    "L2Ball": Entry(fn.L2Ball(1.5), VECTOR, indicator(lambda x: [cp.norm(x) <= 1.5])),
    "Halfspace": Entry(fn.Halfspace(normal, -1), VECTOR, indicator(lambda x: [normal @ x <= -1])),
    "Hyperplane": Entry(fn.Hyperplane(normal, 2), VECTOR, indicator(lambda x: [normal @ x == 2])),
    "BoxSection": Entry(
        fn.BoxSection(lower, upper, normal, 2.0),
        VECTOR,
        indicator(lambda x: [*within_box(x), normal @ x == 2]),
    ),
    "Affine": Entry(
        fn.Affine(dependent, reached), VECTOR, indicator(lambda x: [factor[:2] @ x == reached[:2]])
    ),
    "SecondOrderCone": Entry(
        fn.SecondOrderCone(), VECTOR, indicator(lambda x: [cp.norm(x[1:]) <= x[0]])
    ),
    "cones in a vector": Entry(
        fn.SecondOrderCone(sizes=(3, 1, 2)),
        VECTOR,
        indicator(lambda x: [cp.norm(x[1:3]) <= x[0], x[3] >= 0, cp.abs(x[5]) <= x[4]]),
    ),
    "cones in rows": Entry(
        fn.SecondOrderCone(axis=1),
        MATRIX,
        indicator(lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]]),
    ),
    "PSDCone": Entry(
        fn.PSDCone(), (3, 3), indicator(lambda x: [x == cp.Variable((3, 3), PSD=True)])
    ),
    "Separable": Entry(
        fn.Separable((fn.L2(0.5), fn.NonNegative())),
        VECTOR,
        lambda x: (0.5 * cp.norm(x[:4]), [x[4:] >= 0]),
        parts=(4, 2),
    ),
    "Smooth": Entry(
        fn.Smooth(log_sum_exp),
        VECTOR,
        finite(lambda x: cp.log_sum_exp(factor @ x) + cp.sum(cp.logistic(x))),
    ),
    "Conjugate": Entry(
        fn.Conjugate(fn.Huber(target, 0.7)),
        VECTOR,
        lambda x: (target @ x + cp.sum_squares(x) / 2, [cp.abs(x) <= 0.7]),
    ),
    "MoreauEnvelope": Entry(fn.MoreauEnvelope(fn.L2(1.5), 0.4), VECTOR, envelope_of_norm),
    "Distance": Entry(fn.Distance(fn.Simplex(), 0.8), VECTOR, distance_to_simplex),
    "scaled, shifted and tilted": Entry(
        2.0 * fn.L2(0.5).shift(target) + fn.Linear(weights),
        VECTOR,
        finite(lambda x: cp.norm(x - target) + weights @ x),
    ),
    "shifted set with a ridge": Entry(
        fn.Box(-0.1, 0.7).shift(target) + fn.SquaredL2(weights),
        VECTOR,
        lambda x: (weights @ x**2 / 2, [x - target >= -0.1, x - target <= 0.7]),
    ),
    "SquaredHinge": Entry(
        fn.SquaredHinge(labels, weight=weights),
        VECTOR,
        weighted(lambda x: cp.pos(1 - cp.multiply(labels, x)) ** 2),
    ),
    "Multinomial": Entry(
        fn.Multinomial([2, 0, 3], weight=weights[3:]),
        MATRIX,
        finite(lambda x: weights[3:] @ (cp.log_sum_exp(x, axis=1) - x[[0, 1, 2], [2, 0, 3]])),
    ),
    "soft labels": Entry(
        fn.Multinomial(chances, weight=weights[3:]),
        MATRIX,
        finite(
            lambda x: weights[3:] @ (cp.log_sum_exp(x, axis=1) - cp.sum(cp.multiply(chances, x), 1))
        ),
    ),
    "NegativeEntropy": Entry(
        fn.NegativeEntropy(weights + 4),
        VECTOR,
        lambda x: (-(weights + 4) @ cp.entr(x), [x >= 0]),
    ),
    "KullbackLeibler": Entry(
        fn.KullbackLeibler(counts + 0.5, weight=weights + 4),
        VECTOR,
        lambda x: ((weights + 4) @ cp.kl_div(x, counts + 0.5), [x >= 0]),
    ),
    "NegativeLogDet": Entry(
        fn.NegativeLogDet(),
        (3, 3),
        lambda x: (-cp.log_det(x), [x == cp.Variable((3, 3), PSD=True)]),
    ),
    "SortedL1": Entry(fn.SortedL1(ranked), VECTOR, finite(lambda x: cp.dotsort(cp.abs(x), ranked))),
    "SumLargest": Entry(
        fn.SumLargest(2.5), VECTOR, finite(lambda x: cp.dotsort(x, np.array([1, 1, 0.5])))
    ),
    "ExponentialCone": Entry(
        fn.ExponentialCone(), (4, 3), indicator(lambda x: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])])
    ),
    "PowerCone": Entry(
        fn.PowerCone(powers),
        (4, 3),
        indicator(lambda x: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], powers)]),
    ),
    "an entrywise function in a box": Entry(
        fn.L1(weights) + fn.Box(lower, upper),
        VECTOR,
        lambda x: (weights @ cp.abs(x), within_box(x)),
    ),
    "a nonnegative sparse-group penalty": Entry(
        fn.L1(weights) + 0.5 * fn.GroupL2(1.0, groups) + fn.NonNegative(),
        VECTOR,
        lambda x: (
            weights @ cp.abs(x) + (cp.abs(x[1]) + cp.norm(x[3:5]) + cp.norm(x[[0, 2, 5]])) / 2,
            [x >= 0],
        ),
    ),
    "a user's own": Entry(Ramp(list(weights)), VECTOR, weighted(cp.pos)),
}
