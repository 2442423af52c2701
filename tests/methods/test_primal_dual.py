"""`PrimalDual` against Chambolle and Pock's formulas, written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd.optax import tune

RNG = np.random.default_rng(0)
M, D, TARGET = RNG.normal(size=(6, 4)), RNG.normal(size=(3, 4)), RNG.normal(size=6)
START = RNG.normal(size=4)
TAUS, SIGMAS, THETAS = [0.3, 0.1, 0.2], [0.2, 0.4], [0.5, 1.2, 0.8, 1.0]


def model(weight=0.3, target=TARGET):
    terms = fn.Separable({"fit": fn.SquaredError(target), "norm": fn.L2(0.7)})
    return jaxpd.composite(fn.L1(weight), terms, op.vstack({"fit": M, "norm": D}))


def by_hand(weights, taus=TAUS, sigmas=SIGMAS, thetas=THETAS):
    x, ahead, u, w = START, START, np.zeros(6), np.zeros(3)
    for k, weight in enumerate(weights):
        tau, sigma, theta = (sizes[min(k, len(sizes) - 1)] for sizes in (taus, sigmas, thetas))
        u = (u + sigma * (M @ ahead - TARGET)) / (1 + sigma)
        w = w + sigma * D @ ahead
        w = w / max(1, np.linalg.norm(w) / 0.7)
        v = x - tau * (M.T @ u + D.T @ w)
        new = np.sign(v) * np.maximum(np.abs(v) - tau * weight, 0)
        x, ahead = new, new + theta * (new - x)
    return x, u


def test_the_steps_are_the_formulas_and_the_last_sizes_stay_in_a_resumed_run():
    problem, method = model(), jaxpd.PrimalDual(TAUS, SIGMAS, THETAS)
    state = method.init(problem, START)
    for _ in range(3):
        state, _ = jaxpd.run(problem, method, 2, state=state)
    x, u = by_hand([0.3] * 6)
    np.testing.assert_allclose(state.x, x, atol=1e-13)
    np.testing.assert_allclose(state.multiplier["fit"], u, atol=1e-13)
    np.testing.assert_allclose(state.y["fit"] - TARGET, u, atol=1e-13)  # the gradient of g at y


def test_a_scan_over_other_problems_has_the_derivatives_of_finite_differences():
    def loss(values):
        method = jaxpd.PrimalDual(*values[1:])
        state, _ = jax.lax.scan(
            lambda state, weight: (method.step(model(weight), state), None),
            method.init(model(), START),
            values[0],
        )
        return jnp.sum(jnp.sin(state.x))

    values = RNG.uniform(0.1, 0.4, (4, 3))
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        gradient = jax.jit(jax.grad(loss))(values)
    for index in np.ndindex(values.shape):
        h = np.zeros_like(values)
        h[index] = 1e-6
        up, down = (np.sin(by_hand(*moved)[0]).sum() for moved in (values + h, values - h))
        assert gradient[index] == pytest.approx((up - down) / 2e-6, abs=1e-7)


def test_solve_with_safe_sizes_finds_scikit_learns_lasso():
    size = 0.9 / np.linalg.norm(M, 2)
    problem = jaxpd.composite(fn.L1(0.6), fn.SquaredError(TARGET), M)
    solution = jaxpd.solve(problem, jaxpd.PrimalDual(size, size), tol=1e-9)
    lasso = Lasso(0.1, fit_intercept=False, tol=1e-12).fit(M, TARGET)
    np.testing.assert_allclose(solution.x, lasso.coef_, atol=1e-7)


def test_float32_data_stay_float32_beside_float64_sizes():
    problem = jaxpd.composite(fn.L1(), fn.L2(), M.astype(np.float32))
    state, _ = jax.eval_shape(lambda: jaxpd.run(problem, jaxpd.PrimalDual(np.ones(3), 0.1), 3))
    assert state.x.dtype == state.multiplier.dtype == np.float32


@pytest.mark.slow
def test_tuned_sizes_come_nearer_to_unseen_solutions_than_safe_ones():
    def family(target):
        return jaxpd.composite(fn.Zero(), fn.SquaredError(target), M)

    def error(state, target):
        return jnp.sum((state.x - np.linalg.pinv(M) @ target) ** 2)

    def start(target):
        return 0.1 * M.T @ target

    def unseen_error(method):
        def one(target):
            state = method.init(family(target), start(target))
            return error(jaxpd.run(family(target), method, 5, state=state)[0], target)

        return jax.vmap(one)(unseen).mean()

    train, unseen = RNG.normal(size=(2, 32, 6))
    safe = jaxpd.PrimalDual(*np.full((2, 5), 1 / np.linalg.norm(M, 2)))
    tuned, _ = tune(safe, family, train, loss=error, start=start)
    assert tuned.primal_step.shape == (5,) and tuned.extrapolation.shape == ()
    assert unseen_error(tuned) < unseen_error(safe) / 10


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="dual_step must be positive"):
        jaxpd.PrimalDual(0.1, [0.1, 0.0])
    with pytest.raises(ValueError, match=r"primal_step must be a number or a vector.*\(2, 2\)"):
        jaxpd.PrimalDual(np.ones((2, 2)), 0.1)
    with pytest.raises(TypeError, match="composite"):
        jaxpd.run(jaxpd.Problem(fn.L1(), A=M, b=TARGET), jaxpd.PrimalDual(0.1, 0.1), 2)
    with pytest.raises(ValueError, match="needs num_steps"):
        tune(jaxpd.PrimalDual(0.1, 0.1), model, [0.1, 0.2])
