"""`Adaptive` against other solvers, against Chambolle–Pock, and under derivatives."""

import dataclasses

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxpd
from benchmarks import data
from benchmarks.speed import references
from jaxpd import functions as fn
from jaxpd import operators as op
from tests.drivers.models import lad_lasso, lad_lasso_optimum, regression_data

ADAPTIVE = jaxpd.Adaptive()
MATRIX, TARGET = regression_data()


def best_chambolle_pock(prox, dual_prox, apply, adjoint, norm, start, objective):
    """The least objective after 50 and after 300 steps, over a grid of step sizes."""
    values = []
    for tau in np.geomspace(0.01, 10, 13) / norm:
        x, u, sigma, seen = start, 0 * apply(start), 1 / (tau * norm**2), []
        for k in range(1, 301):
            x, old = prox(x - tau * adjoint(u), tau), x
            u = dual_prox(u + sigma * apply(2 * x - old), sigma)
            seen += [objective(x)] if k in (50, 300) else []
        values.append(seen)
    return np.min(values, axis=0)


def after_50_and_300_steps(problem, objective):
    _, trace = jaxpd.run(problem, ADAPTIVE, 300, observe=position)
    return np.array([objective(np.asarray(trace[k - 1])) for k in (50, 300)])


def position(state):
    return state.x


@pytest.mark.slow
@pytest.mark.parametrize("l2", [0.0, 0.2], ids=["case I", "case II"])
def test_it_is_as_near_the_optimum_as_the_best_chambolle_pock_on_the_papers_cases(l2):
    M, b = data.lad_data(300, 3000)

    def objective(x):
        return references.lad_objective(M, b, 0.2, l2, x)

    rival = best_chambolle_pock(
        lambda v, tau: (v - np.clip(v, -0.2 * tau, 0.2 * tau)) / (1 + l2 * tau),
        lambda v, sigma: np.clip(v - sigma * b, -1, 1),
        lambda x: M @ x, lambda u: u @ M, np.linalg.norm(M, 2), np.zeros(3000), objective,
    )  # fmt: skip
    problem = jaxpd.composite(fn.ElasticNet(0.2, l2), fn.AbsoluteError(b), M)
    assert np.all(after_50_and_300_steps(problem, objective) <= rival)


@pytest.mark.slow
def test_it_is_as_near_the_optimum_as_the_best_chambolle_pock_on_denoising():
    image = data.noisy_photograph(48)

    def objective(x):
        return references.denoising_objective(image, 0.1, x)

    rival = best_chambolle_pock(
        lambda v, tau: (v + tau * image) / (1 + tau),
        lambda v, _: v / np.maximum(1, np.hypot(*v) / 0.1),
        references._gradient, lambda u: -references._divergence(u), 8**0.5, image, objective,
    )  # fmt: skip
    problem = jaxpd.composite(fn.SquaredError(image), fn.L21(0.1), op.Gradient(image.shape))
    assert np.all(after_50_and_300_steps(problem, objective) <= rival)


@pytest.mark.slow
def test_300_steps_give_the_hypergradient_of_a_badly_scaled_lasso_at_every_penalty():
    rng, scales = np.random.default_rng(0), np.geomspace(0.1, 100, 40)
    train, held_out = rng.standard_normal((2, 100, 40)) * scales
    truth = rng.standard_normal(40) / scales
    target, held_target = np.stack([train, held_out]) @ truth + rng.standard_normal((2, 100))

    def loss(penalty):
        problem = jaxpd.composite(fn.L1(penalty), fn.SquaredError(target), train)
        return jnp.sum((held_out @ jaxpd.run(problem, ADAPTIVE, 300)[0].x - held_target) ** 2)

    def exact(penalty):
        lasso = Lasso(penalty / 100, fit_intercept=False, tol=1e-14, max_iter=10**5)
        x = lasso.fit(train, target).coef_
        active = train[:, x != 0]
        change = np.linalg.solve(active.T @ active, -np.sign(x[x != 0]))
        return 2 * (held_out @ x - held_target) @ held_out[:, x != 0] @ change

    penalties = np.append(np.geomspace(0.1, 5000, 20), 1e6)
    found = jax.jit(jax.vmap(jax.grad(loss)))(penalties)
    np.testing.assert_allclose(found, list(map(exact, penalties)), rtol=1e-6)


def unrolled_loss(values, dtype=np.float64):
    l1, l2, matrix, target, start = values
    loss = fn.Huber(TARGET.astype(dtype) + target, 0.5)
    problem = jaxpd.composite(fn.ElasticNet(l1, l2), loss, MATRIX.astype(dtype) + matrix)
    state, _ = jaxpd.run(problem, ADAPTIVE, 25, state=ADAPTIVE.init(problem, jnp.full(30, start)))
    return jnp.sum(jnp.sin(state.x)) + jnp.sum(state.multiplier) + jnp.sum(state.y**2)


@pytest.mark.slow
def test_derivatives_are_those_of_the_steps_long_before_they_converge():
    values, h = np.array([0.3, 0.1, 0.2, 0.4, 0.9]), 1e-7
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        points = values + h * np.concatenate([np.eye(5), -np.eye(5)])
        losses, gradients = jax.jit(jax.vmap(jax.value_and_grad(unrolled_loss)))(points)
        nested = jax.vmap(jax.jacfwd(jax.grad(lambda v: unrolled_loss(v, np.float32))))
        assert jax.eval_shape(nested, np.ones((2, 5), np.float32)).dtype == np.float32
    np.testing.assert_allclose(gradients[0], (losses[:5] - losses[5:]) / (2 * h), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gradients_stay_true_long_after_convergence_and_where_nothing_moves(dtype):
    def total(image, weight):
        problem = jaxpd.composite(fn.SquaredError(image), fn.L21(weight), op.Gradient((4, 4)))
        return jaxpd.run(problem, ADAPTIVE, 2500)[0].x.sum()

    noisy = MATRIX[:4, :4]
    images = np.array([noisy, noisy, noisy, 0 * noisy, 1 + 0 * noisy, 1e6 * noisy], dtype)
    weights = np.array([0.2, 0, 100, 0.2, 0.2, 2e5], dtype)
    by_image, by_weight = jax.jit(jax.vmap(jax.grad(total, (0, 1))))(images, weights)
    # Denoising keeps the mean, whatever the weight.
    np.testing.assert_allclose(by_image, 1, atol=1e-3)
    np.testing.assert_allclose(by_weight, 0, atol=1e-3)


@pytest.mark.slow
def test_a_run_split_by_a_file_ends_bit_for_bit_as_the_whole(tmp_path, optimised):
    problem = lad_lasso(0.3, MATRIX, TARGET)
    whole, _ = jaxpd.run(problem, ADAPTIVE, 126)
    jaxpd.save(tmp_path / "state.npz", jaxpd.run(problem, ADAPTIVE, 63)[0])
    resumed, _ = jaxpd.run(problem, ADAPTIVE, 63, state=jaxpd.load(tmp_path / "state.npz"))
    chex.assert_trees_all_equal(resumed, whole)


@pytest.mark.slow
def test_a_state_can_come_from_another_problem_or_method_or_be_edited():
    problem, linearized = lad_lasso(0.3, MATRIX, TARGET), jaxpd.Linearized(jaxpd.schedules.convex())
    stale, _ = jaxpd.run(lad_lasso(0.1, 50 * MATRIX, -TARGET), ADAPTIVE, 2000)
    edited = dataclasses.replace(stale, x=jnp.ones(30))
    optimum = lad_lasso_optimum(0.3, MATRIX, TARGET)
    for start in stale, edited, linearized.step(problem, stale):
        x = jaxpd.run(problem, ADAPTIVE, 2000, state=start)[0].x
        assert references.lad_objective(MATRIX, TARGET, 0.3, 0, x) == pytest.approx(optimum, 1e-6)


def test_init_and_step_in_a_loop_are_run():
    problem = lad_lasso(0.3, MATRIX, TARGET)
    state = ADAPTIVE.init(problem)
    for _ in range(63):
        state = ADAPTIVE.step(problem, state)
    chex.assert_trees_all_close(state, jaxpd.run(problem, ADAPTIVE, 63)[0], atol=1e-10)


SCALES = np.array([0, 0.01, 1, -5] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "A, B",
    [(MATRIX, None), (np.eye(12), MATRIX), (MATRIX, MATRIX[:, ::-2]), (MATRIX, np.diag(SCALES))],
    ids=["one block", "x is eliminated", "no block is", "a diagonal with zeros"],
)
def test_every_form_of_the_constraint_reaches_clarabels_solution(A, B):
    def operator(matrix):
        return op.Diagonal(np.diag(matrix)) if matrix.shape == (12, 12) else matrix

    x, y = cp.Variable(A.shape[1]), None if B is None else cp.Variable(B.shape[1])
    objective = cp.norm1(x) + cp.sum_squares(x) / 2 + (0 if B is None else cp.sum_squares(y - 1))
    constraint = A @ x + (0 if B is None else B @ y) == TARGET
    tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12}
    cp.Problem(cp.Minimize(objective), [constraint]).solve(cp.CLARABEL, **tight)

    second = {} if B is None else {"g": fn.SquaredError(1.0, 2.0), "B": operator(B)}
    problem = jaxpd.Problem(fn.ElasticNet(1.0, 1.0), A=operator(A), b=TARGET, **second)
    state, _ = jaxpd.run(problem, ADAPTIVE, 2000)
    np.testing.assert_allclose(state.x, x.value, atol=1e-6)
    np.testing.assert_allclose(state.multiplier, constraint.dual_value, atol=1e-6)
    if B is not None:
        np.testing.assert_allclose(state.y, y.value, atol=1e-6)


@pytest.mark.slow
def test_solve_takes_it_as_a_method_but_the_papers_theorems_do_not():
    problem = lad_lasso(0.3, MATRIX, TARGET)
    solution = jaxpd.solve(problem, ADAPTIVE)
    assert solution.objective == pytest.approx(lad_lasso_optimum(0.3, MATRIX, TARGET), 1e-5)
    with pytest.raises(TypeError, match="schedule"):
        jaxpd.energy(problem, ADAPTIVE, solution)
    with pytest.raises(TypeError, match="schedule"):
        jaxpd.schedules.check(ADAPTIVE, problem, 10)


@pytest.mark.slow
def test_a_value_that_an_operator_closes_over_has_its_derivative():
    def total(scale):
        edges = op.FromFunction(lambda x: scale * jnp.diff(x), (2,))
        problem = jaxpd.composite(fn.SquaredError([0.0, 1.0]), fn.L1(0.1), edges)
        return jaxpd.run(problem, ADAPTIVE, 100)[0].x[0]

    # Each end moves in by the weight times the scale.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(2.0), [0.2, 0.1], rtol=1e-6)
