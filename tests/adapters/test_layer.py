"""`Layer` against CVXPY with Clarabel in its values, and finite differences in its derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpd
from jaxpd import Status
from jaxpd.cvxpy import Layer

RNG = np.random.default_rng(0)
M, TARGET, COST = RNG.normal(size=(5, 3)), RNG.normal(size=5), RNG.normal(size=3)


def linear():
    x, A, b, c = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter(3)
    problem = cp.Problem(cp.Maximize(c @ x + cp.sum(b)), [A @ x <= b, cp.abs(x) <= 4])
    return problem, {A: M, b: 1 + TARGET**2, c: COST}, [x]


def quadratic():
    x, P, c = cp.Variable(3, nonneg=True), cp.Parameter((3, 3), PSD=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) + c @ x), [cp.sum(x) == 1])
    return problem, {P: M.T @ M, c: COST}, [x]


def second_order():
    x, A, weight = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(nonneg=True)
    objective = cp.Minimize(cp.norm(A @ x - TARGET) + weight * cp.sum_squares(x))
    problem = cp.Problem(objective, [cp.sum(x) <= 10])
    return problem, {weight: 0.3, A: M}, [x]


def entropies_and_squares():
    """The layer keeps each of these terms as a function."""
    x, scores, prior = cp.Variable(5), cp.Parameter(5), cp.Parameter(5, nonneg=True)
    heat, weight = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    gain = scores @ x + heat * cp.sum(cp.entr(2 * x + 0.1))
    loss = cp.sum(cp.kl_div(x, prior)) + weight * cp.sum_squares(M.T @ x - COST)
    problem = cp.Problem(cp.Maximize(gain - loss), [cp.sum(x) == 2, x <= 0.6])
    return problem, {scores: TARGET, prior: 0.5 + TARGET**2, heat: 0.4, weight: 0.1}, [x]


def kinks_and_bounds():
    """Terms and bounds of single variables go to f, and the other terms get rows."""
    x, y = cp.Variable(3), cp.Variable((2, 2), nonneg=True)
    target, weight = cp.Parameter(5), cp.Parameter(nonneg=True)
    residual = M @ x - target
    loss = cp.sum(cp.pos(residual - 0.2)) + cp.mean(cp.neg(residual - y[0, 1])) / 2
    loss += np.array([0.3, 0.1]) @ cp.norm1(y - target[0], axis=1) + weight * cp.norm1(x[1:])
    loss += cp.sum_squares(x - target[:3]) + cp.sum_squares(y + cp.sum(x) - 1) + cp.abs(2 * x[0])
    problem = cp.Problem(cp.Minimize(loss), [2 * x >= -0.5, x[0] <= 3, x[0] <= 2, y <= weight + 1])
    return problem, {target: 2 * TARGET, weight: 0.4}, [x, y]


def smooth_losses():
    x, y, prior = cp.Variable(3), cp.Variable(2), cp.Parameter(nonneg=True)
    target, width = cp.Parameter(5), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.huber(M @ x - target, width)) + 2 * cp.sum(cp.logistic(M @ x + y[0]))
    loss += cp.sum(cp.rel_entr(y, prior)) + cp.sum(cp.logistic(x - 1))
    problem = cp.Problem(cp.Minimize(loss), [y >= 0.1, x <= 0.3])
    return problem, {target: TARGET, width: 0.5, prior: 2.0}, [x, y]


def norms():
    """The third norm overlaps the others, so it keeps its rows."""
    x, target, weight = cp.Variable((3, 2)), cp.Parameter((5, 2)), cp.Parameter(nonneg=True)
    loss = weight * np.array([1, 9]) @ cp.norm(x[:2], axis=1) + cp.norm(x[2, 0] - 1, 2)
    loss += cp.norm(x[:, 1] - 0.5) / 4 + cp.norm(M @ x - target, "fro")
    return cp.Problem(cp.Minimize(loss)), {target: np.c_[TARGET, 1 - TARGET], weight: 0.2}, [x]


def moduli():
    x, given = cp.Variable(3), cp.Parameter(3)
    loss = cp.norm1(np.fft.fft(np.eye(3)) @ x) / 4 + cp.sum_squares(x - given)
    return cp.Problem(cp.Minimize(loss)), {given: 3 * COST}, [x]


def losses_beside_a_cone():
    x, target = cp.Variable(3), cp.Parameter(5)
    loss = cp.sum(cp.logistic(M @ x - target)) + 0.1 * cp.norm1(x - 0.1)
    return cp.Problem(cp.Minimize(loss), [cp.norm(x) <= 0.5]), {target: TARGET}, [x]


def exponential():
    """None of its three kinds of exponential cone can be an entrywise function."""
    x, scores = cp.Variable(5), cp.Parameter(5)
    gain = scores @ x + cp.log(x[0]) - cp.rel_entr(x[1], x[2])
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= 1.5])
    return problem, {scores: TARGET}, [x]


def power():
    x, t, prices = cp.Variable(2), cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(t), [cp.PowCone3D(x[0], x[1], t, 0.3), prices @ x <= 1])
    return problem, {prices: np.array([0.7, 1.6])}, [t, x]


def semidefinite():
    x, given = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - given)), [cp.diag(x) == 1])
    return problem, {given: 3 * M[:3]}, [x]


def sparse():
    x, slopes = cp.Variable(100), cp.Parameter(99)
    signal = np.cumsum(np.random.default_rng(1).normal(size=100))
    objective = cp.Minimize(cp.sum_squares(x) - 2 * signal @ x)
    problem = cp.Problem(objective, [x[1:] >= cp.multiply(slopes, x[:-1])])
    return problem, {slopes: 1 + 0.01 * np.cos(np.arange(99))}, [x]


def layer_of(model, **options):
    problem, values, variables = model()
    return Layer(problem, list(values), variables, **options), list(values.values())


def by_clarabel(model, values):
    problem, parameters, variables = model()
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    return problem.solve(solver="CLARABEL", **tight), [variable.value for variable in variables]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        entropies_and_squares,
        kinks_and_bounds,
        smooth_losses,
        norms,
        moduli,
        losses_beside_a_cone,
        linear,
        quadratic,
        second_order,
        exponential,
        power,
        semidefinite,
        sparse,
    ],
)
def test_a_jitted_batch_has_clarabels_values_and_the_derivatives_of_differences(model):
    layer, values = layer_of(model, tol=1e-11)
    directions = [np.cos(1 + np.asarray(value)) for value in values]

    def moved(t):
        return [value + t * direction for value, direction in zip(values, directions, strict=True)]

    def probe(t):
        result = layer.solve(*moved(t))
        return sum(jnp.sum(jnp.sin(1 + x)) for x in result.variables), result

    h = 1e-4
    batch = jax.jit(jax.vmap(jax.value_and_grad(probe, has_aux=True)))
    ((below, _, above), results), slopes = batch(jnp.array([-h, 0, h]))
    assert results.converged.all()
    objective, variables = by_clarabel(model, values)
    assert_allclose(results.objective[1], objective, rtol=1e-8)
    for found, expected in zip(results.variables, variables, strict=True):
        assert_allclose(found[1], expected, atol=1e-4)
    assert abs(slopes[1]) > 1e-3
    assert_allclose(slopes[1], (above - below) / (2 * h), rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "variables", "rows"),
    [
        (entropies_and_squares, 5, 9),
        (kinks_and_bounds, 7, 21),
        (smooth_losses, 5, 15),
        (norms, 6, 13),
    ],
)
def test_atoms_add_no_variable_and_those_of_a_variable_no_row(model, variables, rows):
    layer, values = layer_of(model)
    solution = jax.eval_shape(layer.solve, *values).solution
    assert (solution.x.size, solution.multiplier.size) == (variables, rows)


@pytest.mark.slow
def test_a_cap_may_be_far_away_or_infinite_in_float32():
    # Above its cap an entry falls by ½, and under a minimum it rises by ½.
    x, cap, given = cp.Variable(4), cp.Parameter(3), np.float32([3, 2, 1, 1])
    loss = cp.sum(cp.pos(x[:3] - cap)) - cp.minimum(x[3], 1e9) + cp.sum_squares(x - given)
    layer = Layer(cp.Problem(cp.Minimize(loss)), [cap], [x])
    found = jax.jit(layer.solve)(np.float32([1, 1e9, np.inf]))
    assert found.converged
    assert_allclose([*found.variables[0], found.objective], [2.5, 2, 1, 1.5, 0.5], atol=1e-3)


@pytest.mark.slow
def test_a_large_separable_model_needs_no_rows_and_no_parameters():
    x, given = cp.Variable(10_000), np.cos(np.arange(10_000))
    (found,) = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - given)), [x >= 0]), [], [x])()
    assert_allclose(found, np.maximum(given, 0), atol=1e-6)


@pytest.mark.slow
def test_constant_bounds_that_conflict_are_infeasible():
    x, given = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - given)), [x >= 0, x[1] <= -1])
    assert jax.jit(Layer(problem, [given], [x]).solve)(np.ones(2)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_cap_outside_an_entropy_s_domain_is_infeasible():
    x, scores = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [x <= np.array([1, -1])])
    assert jax.jit(Layer(problem, [scores], [x]).solve)(np.ones(2)).status == Status.INFEASIBLE


@pytest.mark.slow
def test_a_capped_entropy_is_smoothed_by_the_barrier_of_its_cap():
    # With the barrier, 1 + log x + μ/(1 − x) equals the score.
    x, scores, mu, at = cp.Variable(2), cp.Parameter(2), 0.1, np.array([0.2, 0.95])
    layer = Layer(cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [x <= 1]), [scores], [x])
    slopes = jax.jit(jax.grad(lambda s: layer(s, smoothing=mu)[0].sum()))
    expected = 1 / (1 / at + mu / (1 - at) ** 2)
    assert_allclose(slopes(1 + np.log(at) + mu / (1 - at)), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_layer_with_no_row_left_is_smoothed_by_the_barriers_of_its_bounds():
    # The least of cx − μ log x − μ log(1 − x) has the slope −1/8μ in c, at c = 0.
    x, cost = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= 0, x <= 1])
    layer = Layer(problem, [cost], [x], smoothing=0.25)
    slopes, (found,) = jax.jacfwd(lambda c: (layer(c)[0], layer(c)), has_aux=True)(np.r_[0.0, 2])
    assert_allclose([slopes[0, 0], found[1]], [-0.5, 0], atol=1e-5)


@pytest.mark.skipif(cp.__version__.startswith("1.9."), reason="CVXPY 1.9 has no other way")
def test_the_deprecated_formatting_of_cvxpy_is_not_called(monkeypatch):
    monkeypatch.setattr(jaxpd.cvxpy.JaxPD, "format_constraints", None, raising=False)
    layer_of(second_order)


def clipping(**options):
    x, given, lower = cp.Variable(2), cp.Parameter(2, name="given"), cp.Parameter(name="lower")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * given @ x), [x >= lower, x <= 1])
    return Layer(problem, [given, lower], [x], **options)


@pytest.mark.slow
def test_a_failed_member_has_its_own_status_and_forward_mode_serves_the_others():
    layer, given = clipping(), jnp.array([0.5, -3], jnp.float32)

    def member(lower):
        return jax.jvp(lambda lower: layer.solve(given, lower), (lower,), (jnp.ones_like(lower),))

    results, changes = jax.vmap(member)(jnp.array([0, 2, np.nan], jnp.float32))
    assert results.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.NON_FINITE]
    assert results.variables[0].dtype == np.float32
    assert_allclose(
        [results.variables[0][0], changes.variables[0][0]], [[0.5, 0], [0, 1]], atol=1e-3
    )


@pytest.mark.slow
def test_options_reach_solve_and_a_call_overrides_them():
    layer = clipping(max_steps=0)
    with pytest.warns(jaxpd.ConvergenceWarning):
        assert layer.solve([0.5, -3], 0).status == Status.MAX_STEPS
    first = layer.solve([0.5, -3], 0, max_steps=100)
    assert_allclose(first.variables[0], [0.5, 0], atol=1e-5)
    assert layer.solve([0.5, -3], 0, start=first).converged


@pytest.mark.slow
def test_an_exported_layer_runs_again():
    layer, values = layer_of(sparse)
    exported = jax.export.export(jax.jit(layer))(*values)
    (x,) = exported.call(*values)
    assert_allclose(x, by_clarabel(sparse, values)[1][0], atol=1e-3)


@pytest.mark.slow
def test_leaves_with_attributes_keep_their_shapes():
    pattern = ([0, 1], [2, 0])
    kinds = [{"diag": True}, {"symmetric": True}, {"sparsity": pattern}, {"bounds": [0, 1]}]
    parameters = [cp.Parameter((3, 3), **kind) for kind in kinds[:3]] + [cp.Parameter((3, 3))]
    variables = [cp.Variable((3, 3), **kind) for kind in kinds]
    distances = [cp.sum_squares(x - p) for x, p in zip(variables, parameters, strict=True)]
    layer = Layer(cp.Problem(cp.Minimize(sum(distances))), parameters, variables, tol=1e-9)
    given, mask = M[:3], np.zeros((3, 3))
    mask[pattern] = 1
    expected = np.diag(np.diag(given)), (given + given.T) / 2, mask * given, np.clip(given, 0, 1)
    assert_allclose(layer(*[given] * 4), expected, atol=1e-6)


X, A, B = cp.Variable(name="x"), cp.Parameter(name="a"), cp.Parameter(name="b", nonneg=True)
PLAIN = cp.Problem(cp.Minimize(B * cp.abs(X - 1) + A * X))


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: Layer(cp.Problem(cp.Minimize(A * B * X)), [A, B], [X]), ValueError, "not DPP"),
        (lambda: Layer(cp.Problem(cp.Maximize(X**2)), [], [X]), ValueError, "not DCP"),
        (lambda: Layer(PLAIN, [A], [X]), ValueError, "parameter b is not in parameters"),
        (lambda: Layer(PLAIN, [A, B, A], [X]), ValueError, "a is in parameters twice"),
        (lambda: Layer(PLAIN, [A, B], [cp.Variable(name="z")]), ValueError, "z is in variables"),
        (lambda: Layer(PLAIN, [X], [A, B]), TypeError, "list of cvxpy.Parameter"),
        (lambda: Layer(PLAIN, [A, B], [X], eps=1), TypeError, "no option eps; it takes .*tol"),
        (lambda: Layer(PLAIN, [A, B], [X])(0, -1), ValueError, "b must not be negative"),
        (lambda: clipping()([1, 2]), TypeError, r"2 values \(given, lower\), but got 1"),
        (lambda: clipping()([1, 2, 3], 0), ValueError, r"given must have shape \(2,\), not \(3,\)"),
        (lambda: clipping()(np.ones((4, 2)), 0), ValueError, "use jax.vmap"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()
