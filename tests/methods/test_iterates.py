"""Each method's iterates are those of its formulas, whichever way the argmin is found."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._packed import pack
from jaxpd._subproblems import exact, spaces
from tests.methods import transcription
from tests.methods.blocks import (
    convolution,
    dense,
    diagonal,
    elastic_net,
    gradient,
    huber,
    l1,
    largest_entry,
    on_two_parts,
    pinball,
    quadratic,
    scaled_identity,
    sparse,
    squared_error,
    two_parts,
)

STEPS = 6
GENERAL = [(elastic_net, dense(5, 8)), (squared_error, dense(5, 7))]
NONSMOOTH = [(pinball, dense(5, 8)), (elastic_net, dense(5, 7))]
TREE = [(two_parts, on_two_parts), (elastic_net, diagonal(5))]

# For each way to the argmin: the route, and the (function, operator) of each block.
ROUTES = {
    "diagonal": ("prox", [(elastic_net, diagonal(5))]),
    "coupled function": ("prox", [(largest_entry, scaled_identity(5))]),
    "quadratic": ("spectrum of P", [(quadratic, scaled_identity(5))]),
    "wide": ("spectrum of A", [(squared_error, dense(5, 8))]),
    "tall": ("spectrum of A", [(squared_error, dense(8, 5))]),
    "cosine": ("transform", [(squared_error, gradient)]),
    "fourier": ("transform", [(squared_error, convolution)]),
    "one block": ("multiplier", [(elastic_net, dense(5, 8))]),
    "many columns": ("multiplier", [(l1, dense(12, 150)), (pinball, scaled_identity(12))]),
    "coupled block": ("multiplier", [(largest_entry, dense(5, 8)), (l1, sparse(5, 7))]),
    "pytree": ("multiplier", TREE),
    "one smooth block": ("x", [(huber, dense(8, 5))]),
    "many rows": ("x", [(quadratic, dense(150, 5)), (pinball, diagonal(150))]),
    "second block": ("y", [(largest_entry, scaled_identity(8)), (squared_error, dense(8, 5))]),
}


def parameters(k):
    """No two are equal and none is 1, so that a misplaced one shows."""
    return transcription.Parameters(1.3 / k**0.7, 0.8 * k**1.2, 0.4 / k, 2.1, 0.6)


SCHEDULE = jaxpd.Schedule(
    lambda k: parameters(k).alpha,
    lambda k: parameters(k).beta,
    lambda k: parameters(k).epsilon,
    gamma=2.1,
    delta=0.6,
)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def point_of(state):
    return ravel_pytree((state.x, state.y, state.multiplier))[0]


def random_like(rng, shapes):
    return jax.tree.map(rng.standard_normal, shapes, is_leaf=lambda s: isinstance(s, tuple))


def build(blocks):
    """A problem, its twin for the transcription, and a start."""
    rng = np.random.default_rng(0)
    arguments, sides, start = {}, [], {}
    for names, (make_function, make_operator) in zip(("fAx", "gBy"), blocks, strict=False):
        operator, matrix = make_operator(rng)
        function, expression, mu = make_function(rng, operator.input_shape)
        arguments |= {names[0]: function, names[1]: operator}
        start[names[2]] = random_like(rng, operator.input_shape)
        sides.append(transcription.Side(expression, mu, matrix, np.nan))
    b, start["multiplier"] = (rng.standard_normal(operator.output_shape) for _ in range(2))
    return jaxpd.Problem(**arguments, b=b), sides, start


def transcribed(method, problem, sides, start):
    kind, order = type(method).__name__.lower(), -1 if getattr(method, "swap", False) else 1
    if kind == "linearized":
        bounds = (float(A.norm_bound) for A in (problem.A, problem.B))
        sides = [side._replace(bound=L) for side, L in zip(sides, bounds, strict=False)]
    positions = [flat(start[name]) for name in "xy"[: len(sides)]]
    iterate = transcription.start(positions[::order], flat(start["multiplier"]), 2.1)
    points = []
    for k in range(1, STEPS + 1):
        iterate = transcription.step(kind, sides[::order], flat(problem.b), iterate, parameters(k))
        points.append(flat([iterate.positions[::order], iterate.multiplier]))
    return points


def stepped(method, problem, start):
    state, points = method.init(problem, **start), []
    for k in range(1, STEPS + 1):
        assert state.k == k
        state = method.step(problem, state)
        points.append(flat((state.x, state.y, state.multiplier)))
    return points


def assert_follows_formulas(method, blocks):
    problem, sides, start = build(blocks)
    expected = transcribed(method, problem, sides, start)
    assert_allclose(stepped(method, problem, start), expected, rtol=0, atol=1e-6)


def route_of(problem):
    packed = pack(problem)
    route = exact._structure(packed)
    if route == "newton":
        return {None: "multiplier", 0: "x", 1: "y"}[spaces.spaces(packed)[0].block]
    return route


@pytest.mark.parametrize("name", ROUTES)
def test_joint_follows_its_formulas_on_every_route(name):
    route, blocks = ROUTES[name]
    assert_follows_formulas(jaxpd.Joint(SCHEDULE), blocks)
    assert route_of(build(blocks)[0]) == route


def test_joint_follows_its_formulas_where_no_matrix_may_be_formed(monkeypatch):
    monkeypatch.setattr(op._structure, "MAX_DENSE_ENTRIES", 0)
    blocks = [(elastic_net, sparse(6, 9))]
    assert not build(blocks)[0].A.can_be_dense
    assert_follows_formulas(jaxpd.Joint(SCHEDULE), blocks)


@pytest.mark.parametrize(
    ("method", "blocks"),
    [
        (jaxpd.Joint(SCHEDULE), GENERAL),
        (jaxpd.Splitting(SCHEDULE), NONSMOOTH),
        (jaxpd.Splitting(SCHEDULE, swap=True), GENERAL),
        (jaxpd.Linearized(SCHEDULE), NONSMOOTH),
        (jaxpd.Linearized(SCHEDULE, swap=True), GENERAL),
    ],
    ids=["joint", "splitting", "swapped splitting", "linearized", "swapped linearized"],
)
def test_each_method_follows_its_formulas_by_hand_and_by_run(method, blocks):
    problem, sides, start = build(blocks)
    expected = transcribed(method, problem, sides, start)
    assert_allclose(stepped(method, problem, start), expected, rtol=0, atol=1e-6)
    state = method.init(problem, **start)
    state, trace = jaxpd.run(problem, method, STEPS, state=state, observe=point_of)
    assert_allclose(trace, expected, rtol=0, atol=1e-6)
    assert state.k == STEPS + 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxpd.Splitting, jaxpd.Linearized])
@pytest.mark.parametrize("blocks", [TREE, GENERAL[1:]], ids=["pytree", "one block"])
def test_splitting_methods_follow_their_formulas_on_other_variables(method, blocks):
    assert_follows_formulas(method(SCHEDULE), blocks)


@pytest.mark.parametrize("method", [jaxpd.Joint, jaxpd.Splitting])
def test_an_exact_method_refuses_a_factorisation_past_the_size_limit(method):
    problem = jaxpd.composite(fn.L1(1.0), fn.L1(1.0), op.Gradient((70, 70)))
    with pytest.raises(ValueError, match=r"factorise a \d+ × \d+ matrix.*Use Linearized"):
        method(SCHEDULE).init(problem)
