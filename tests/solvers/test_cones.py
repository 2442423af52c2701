"""Interior steps in every cone, judged by Clarabel and by the cones' algebra."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxpd
from benchmarks import structured
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd._subproblems.cones import ALGEBRAS
from jaxpd._subproblems.cones.protocol import through_root
from jaxpd.cvxpy import JaxPD, Layer
from tests.solvers.cone_models import MODELS

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
SIZES = [1, 2, 3, 5] * 20
ROWS = sum(SIZES) + 10


def margins(kind, s, z):
    """How far each s is inside its cone, and each z inside the dual, by their definitions."""
    if kind == "second-order":
        return [v[0] - np.linalg.norm(v[1:], axis=0) for v in (s, z)]
    if kind == "semidefinite":
        return [np.linalg.eigvalsh(v)[:, 0] for v in (s, z)]
    if kind == "exponential":
        margins = s[2] - s[1] * np.exp(s[0] / s[1]), z[2] + z[0] * np.exp(z[1] / z[0] - 1)
        return np.minimum(margins, [s[1], -z[0]])
    return [
        v[0] ** 0.3 * v[1] ** 0.7 / c - np.abs(v[2]) for v, c in ((s, 1), (z, 0.3**0.3 * 0.7**0.7))
    ]


@pytest.mark.parametrize("kind", ALGEBRAS)
def test_a_scaling_maps_the_slack_to_the_multiplier_and_finds_the_boundary(kind):
    shape = (30, 3, 3) if kind == "semidefinite" else (3, 30)
    algebra, noise = (
        ALGEBRAS[kind](np.full(30, 0.3)),
        np.random.default_rng(0).uniform(-1, 1, (3, *shape)),
    )
    noise = (noise + noise.swapaxes(2, 3)) / 2 if kind == "semidefinite" else noise
    unit = np.asarray(algebra.unit(jnp.zeros(shape)))
    s, z, move = unit + 0.2 * noise[0], 3 * unit + 0.6 * noise[1], noise[2]

    @jax.jit
    def measured(s, z):
        H = algebra.scaling(s, z)
        raised = through_root(H.root, move) + 0.5 * move
        back = through_root(H.inverse_root(jnp.full(shape, 0.5)), raised)
        return (
            through_root(H.root, s),
            back,
            H.aim(2.0, 0 * s, 0 * z),
            H.rates(0.1 * move - s, 0.1 * move - z),
        )

    image, back, _, rates = measured(s, z)
    np.testing.assert_allclose(image, z, atol=1e-10)
    np.testing.assert_allclose(back, move, atol=1e-10)
    np.testing.assert_allclose(measured(unit, 5 * unit)[2], 2 * unit, atol=1e-10)
    for share, sign in (0.999, 1), (1.002, -1):
        lengths = [
            share / (r[:, None, None] if kind == "semidefinite" else r)
            for r in map(np.asarray, rates)
        ]
        ends = [v + length * (0.1 * move - v) for v, length in zip((s, z), lengths, strict=True)]
        with np.errstate(all="ignore"):
            assert all(np.all((m > 0) == (sign > 0)) for m in margins(kind, *ends))


@pytest.mark.parametrize(
    "model", [m if m is MODELS[-1] else pytest.param(m, marks=pytest.mark.slow) for m in MODELS]
)
def test_each_kind_of_cone_takes_few_steps_to_clarabel_s_optimum(model):
    for seed in range(100, 108):
        problem = model(np.random.default_rng(seed))
        best = problem.solve(cp.CLARABEL)
        assert problem.solve(solver=JaxPD()) == pytest.approx(best, rel=1e-5, abs=1e-6)
        assert problem.status == cp.OPTIMAL and problem.solver_stats.num_iters <= 35


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["equations", "inequality", "layer"])
def test_a_float32_batch_of_least_eigenvalues_has_the_eigenvectors_as_gradients(spelling):
    noise = np.random.default_rng(0).normal(size=(4, 7, 7)).astype(np.float32)
    X, C = cp.Variable((7, 7), PSD=True), cp.Parameter((7, 7))
    layer = Layer(cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.trace(X) == 1]), [C], [X])
    trace = op.FromFunction(lambda X: jnp.trace(X)[None], (7, 7))

    def least(C):
        if spelling == "layer":
            return (found := layer.solve(C)).objective, found.solution
        if spelling == "equations":
            found = jaxpd.solve(jaxpd.Problem(fn.Linear(C) + fn.PSDCone(), A=trace, b=1.0))
            return found.objective, found
        found = jaxpd.solve(jaxpd.composite(fn.Linear(1.0), fn.PSDCone().shift(-C), trace.T))
        return -found.objective, found

    def of_symmetric(half):
        return least(half + half.T)

    with jax.enable_x64(False):
        (values, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(of_symmetric, has_aux=True)))(
            noise
        )
    expected, vectors = np.linalg.eigh(noise + noise.swapaxes(1, 2))
    assert found.converged.all() and found.steps.max() <= 15
    np.testing.assert_allclose(values, expected[:, 0], rtol=3e-4)
    np.testing.assert_allclose(slopes, 2 * vectors[:, :, :1] * vectors[:, None, :, 0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cone", [fn.ExponentialCone(), fn.PowerCone(0.3), fn.SecondOrderCone(axis=1)]
)
def test_cones_on_x_with_few_equations_are_solved_in_the_multiplier(cone):
    r = np.random.default_rng(0)
    A, target, x = r.normal(size=(4, 18)), r.normal(size=(6, 3)), cp.Variable((6, 3))
    b = A @ np.ravel(cone.prox(r.normal(size=(6, 3)), 1.0))
    rule = {
        fn.ExponentialCone: cp.ExpCone(x[:, 0], x[:, 1], x[:, 2]),
        fn.PowerCone: cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], 0.3),
        fn.SecondOrderCone: cp.SOC(x[:, 0], x[:, 1:], axis=1),
    }[type(cone)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [A @ cp.vec(x, "C") == b, rule]).solve(
        cp.CLARABEL
    )
    f, rows = (
        fn.SquaredL2(1.0) + fn.Linear(-target) + cone,
        op.FromFunction(lambda x: A @ x.ravel(), (6, 3)),
    )
    problem = jaxpd.Problem(f, A=rows, b=b)
    assert "cones, in the multiplier" in str(jaxpd.explain(problem))
    solution = jaxpd.solve(problem)
    assert solution.steps <= 25
    np.testing.assert_allclose(solution.x, x.value, atol=3e-4)


@pytest.mark.slow
def test_semidefinite_programs_with_no_solution_say_which_side_has_none():
    X, C = cp.Variable((4, 4), symmetric=True), np.diag([1.0, 2, 3, 4])
    for cost, trace, status in (C, -1, cp.INFEASIBLE), (C - 2 * np.eye(4), 1, cp.UNBOUNDED):
        problem = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [X >> 0, X[1, 1] + X[2, 2] == trace])
        problem.solve(solver=JaxPD())
        assert problem.status == status


def chain(dtype=np.float64):
    diagonals = np.random.default_rng(0).normal(size=(2, ROWS))
    M = sp.diags_array(list(diagonals), offsets=[0, 1], shape=(ROWS, ROWS + 1))
    return M.tocsr().astype(dtype), np.random.default_rng(1).normal(size=ROWS + 1).astype(dtype)


def projection(M, target):
    """Onto cones of several sizes, beside rows with two bounds and an equality."""
    box = fn.Box(np.r_[0.1, np.full(9, -0.2)].astype(M.dtype), 0.1)
    g = fn.Separable((box, fn.SecondOrderCone(sizes=SIZES)))
    return jaxpd.composite(fn.SquaredError(target), g, op.vstack((M[:10], M[10:])))


def best_projection(M, target):
    x, starts = cp.Variable(ROWS + 1), 10 + np.cumsum([0, *SIZES])
    rules = [M[:1] @ x == 0.1, M[:10] @ x >= -0.2, M[:10] @ x <= 0.1]
    for head, size in zip(starts, SIZES, strict=False):
        tail = cp.norm(M[head + 1 : head + size] @ x) if size > 1 else 0
        rules.append(tail <= M[[head]] @ x)
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), rules).solve(cp.CLARABEL, **TIGHT)
    return x.value


@pytest.mark.slow
def test_cones_of_several_sizes_are_solved_and_the_interior_steps_alone_come_near():
    problem = projection(*chain())
    assert "interior steps" in str(jaxpd.explain(problem))
    solution = jaxpd.solve(problem)
    np.testing.assert_allclose(solution.x, best_projection(*chain()), atol=1e-4)
    with pytest.warns(jaxpd.ConvergenceWarning):
        cut_short = jaxpd.solve(problem, max_steps=9)
    assert cut_short.objective == pytest.approx(float(solution.objective), rel=1e-3)


@pytest.mark.slow
def test_a_float32_batch_has_values_and_gradients():
    M, target = chain(np.float32)
    targets = np.stack([target, -target])
    distance = jax.value_and_grad(lambda target: jaxpd.solve(projection(M, target)).objective)
    for target, value, gradient in zip(targets, *jax.jit(jax.vmap(distance))(targets), strict=True):
        away = target - best_projection(M, target)
        assert value == pytest.approx(away @ away / 2, rel=1e-3)
        np.testing.assert_allclose(gradient, away, atol=5e-3)


@pytest.mark.slow
def test_a_trajectory_of_least_fuel_takes_few_steps_or_is_shown_to_be_out_of_reach():
    model = structured.trajectory(300, least_fuel=True)
    best = model.solve(cp.CLARABEL, **TIGHT)
    assert model.solve(solver=JaxPD()) == pytest.approx(best, rel=1e-6)
    assert model.status == cp.OPTIMAL and model.solver_stats.num_iters < 30
    weak = structured.trajectory(300, least_fuel=True, thrust=0.1)
    weak.solve(solver=JaxPD())
    assert weak.status == cp.INFEASIBLE


@pytest.mark.slow
def test_multipliers_far_above_the_data_cost_few_steps():
    model = structured.trajectory(1000)
    best = model.solve(cp.CLARABEL, **TIGHT)
    steps = model.solver_stats.num_iters
    assert model.solve(solver=JaxPD()) == pytest.approx(best, rel=1e-6)
    assert model.status == cp.OPTIMAL and model.solver_stats.num_iters <= 1.5 * steps


def test_a_cone_over_dense_rows_gets_a_dense_factor():
    """Each entry of its sparse matrix would be a sum of hundreds of terms."""
    rows = sp.csr_array(np.random.default_rng(0).normal(size=(31, 80)))
    operator = op.vstack([rows, sp.eye_array(80), -sp.eye_array(80)])
    sets = fn.Separable([fn.SecondOrderCone(sizes=[31]), fn.Box(upper=1), fn.Box(upper=1)])
    problem = jaxpd.composite(fn.Linear(np.ones(80)), sets, operator)
    assert "dense Cholesky" in str(jaxpd.explain(problem))
