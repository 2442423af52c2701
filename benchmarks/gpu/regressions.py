"""Cross-validated grids. An answer is the coefficients, by fold and then by penalty."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxpd
from benchmarks.gpu.photographs import neighbourhoods
from benchmarks.gpu.row import Contender, Row
from jaxpd import functions as fn

QUANTILE = 0.7


def _design(small, rows=100_000, window=(25, 40)):
    """The features, the target, each fold's weights, how many penalties, and a title for them."""
    rows, window, folds, count = (600, (3, 4), 2, 4) if small else (rows, window, 10, 100)
    features, target = neighbourhoods(rows, window)
    weights = np.float32(np.arange(rows) * folds // rows != np.arange(folds)[:, None])
    size = f"{folds} folds × {count} penalties, {rows:,} × {features.shape[1]:,}"
    return features, target, weights, count, size


def _grid(penalty, loss):
    def fits(features, target, weights, penalties):
        def fit(weight, size):
            return jaxpd.solve(jaxpd.composite(penalty(size), loss(target, weight), features))

        grid = jax.vmap(jax.vmap(fit, (None, 0)), (0, None))(weights, penalties)
        return grid.x, grid.converged, grid.steps

    return fits


def _first_fold(features, target, weights, _):
    kept = weights[0] > 0
    return np.float64(features[kept]), np.float64(target[kept])


def _fista(gradient, prox, lipschitz, start, tol):
    """A user's own loop over a whole grid, with restarts, until the steps are this small."""

    def step(_, state):
        x, ahead, k, _ = state
        new = prox(ahead - gradient(ahead) / lipschitz, 1 / lipschitz)
        k = jnp.where(jnp.sum((ahead - new) * (new - x), -1, keepdims=True) > 0, 0, k + 1)
        return new, new + k / (k + 3) * (new - x), k, new - ahead

    def goes_on(carry):
        rounds, (x, _, _, move) = carry
        size, step = jnp.linalg.norm(x, axis=-1), jnp.linalg.norm(move, axis=-1)
        return (rounds == 0) | (jnp.any(step > tol * size) & (rounds < 200))

    def one_round(carry):
        return carry[0] + 1, jax.lax.fori_loop(0, 50, step, carry[1])

    return jax.lax.while_loop(goes_on, one_round, (0, (start, start, start[..., :1], start)))[1][0]


def lasso(small):
    features, target, weights, count, size = _design(small)
    penalties = np.abs(target @ features).max() * np.geomspace(0.5, 5e-4, count, dtype=np.float32)
    data = features, target, weights, penalties

    def by_loop(features, target, weights, penalties):
        grams = jax.lax.map(lambda weight: (features.T * weight) @ features, weights)
        pulls = (weights * target) @ features

        def shrink(v, step):
            return v - jnp.clip(v, -step * penalties[:, None], step * penalties[:, None])

        start = jnp.zeros((len(weights), count, features.shape[1]))
        lipschitz = jnp.abs(grams).sum(axis=1).max()
        return _fista(lambda x: x @ grams - pulls[:, None], shrink, lipschitz, start, 1e-6)

    def path(features, target, tol):
        from sklearn.linear_model import lasso_path

        options = {"alphas": penalties / len(target), "tol": tol, "max_iter": 100_000}
        return lasso_path(features, target, precompute=True, **options)[1].T

    def by_scikit_learn(features, target, weights, _):
        from joblib import Parallel, delayed

        def fold(kept):
            return path(np.float64(features[kept]), np.float64(target[kept]), 1e-4)

        return np.array(Parallel(-1, prefer="threads")(map(delayed(fold), weights > 0)))

    def objectives(x):
        M, b = _first_fold(*data)
        return np.sum((x @ M.T - b) ** 2, axis=1) / 2 + penalties * np.abs(x).sum(axis=1)

    optima = cache(lambda: objectives(path(*_first_fold(*data), 1e-7)))
    return Row(
        f"Lasso, {size}",
        data,
        _grid(fn.L1, fn.SquaredError),
        [
            Contender("JAX loop", by_loop),
            Contender("scikit-learn", by_scikit_learn, "sklearn.linear_model", True),
        ],
        lambda x: np.max(objectives(np.float64(x[0])) / optima() - 1),
    )


def logistic(small):
    features, target, weights, count, size = _design(small)
    penalties = len(target) * np.geomspace(1, 1e-4, count, dtype=np.float32)
    data = features, np.where(target > 0, 1, -1).astype(np.float32), weights, penalties
    judged = [0, count // 2, count - 1]

    def by_loop(features, labels, weights, penalties):
        weights = weights[:1]

        def gradient(x):
            slopes = -labels * jax.nn.sigmoid(-labels * (x @ features.T)) * weights[:, None]
            return slopes @ features + penalties[:, None] * x

        lipschitz = jnp.abs(features.T @ features).sum(axis=1).max() / 4 + penalties[:, None]
        start = jnp.zeros((len(weights), count, features.shape[1]))
        return _fista(gradient, lambda v, _: v, lipschitz, start, 1e-5)

    def by_scikit_learn(features, labels, weights, penalties):
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(fit_intercept=False, tol=1e-5, max_iter=1000, warm_start=True)
        x, kept = np.zeros((1, count, features.shape[1])), weights[0] > 0
        features, labels = features[kept], labels[kept]
        for i in judged:
            x[0, i] = model.set_params(C=1 / float(penalties[i])).fit(features, labels).coef_[0]
        return x

    def excess(x, penalty, M, labels):
        """Half of Newton's decrement, which near the optimum is the objective's error."""
        p = expit(-(margins := labels * (M @ x)))
        gradient = penalty * x - (labels * p) @ M
        hessian = (M.T * (p * (1 - p))) @ M + penalty * np.eye(len(x))
        value = np.logaddexp(0, -margins).sum() + penalty / 2 * x @ x
        return gradient @ np.linalg.solve(hessian, gradient) / 2 / value

    fold = cache(lambda: _first_fold(*data))
    return Row(
        f"Ridge logistic, {size}",
        data,
        _grid(fn.SquaredL2, fn.Logistic),
        [
            Contender("JAX loop", by_loop, part="one fold"),
            Contender(
                "scikit-learn", by_scikit_learn, "sklearn.linear_model", True, "3 of the fits"
            ),
        ],
        lambda x: max(excess(np.float64(x[0, i]), penalties[i], *fold()) for i in judged),
    )


def quantile(small):
    features, target, weights, count, size = _design(small)
    features[:, 0] = 1
    penalties = len(target) * np.geomspace(2e-2, 2e-5, count, dtype=np.float32)
    data = features, target, weights, penalties
    judged = [0, count - 1]

    def objective(x, i):
        M, b = _first_fold(*data)
        r = b - M @ x
        return np.maximum(QUANTILE * r, (QUANTILE - 1) * r).sum() + penalties[i] * np.abs(x).sum()

    optima = cache(lambda i: objective(_quantile_fit(*_first_fold(*data), penalties[i]), i))
    return Row(
        f"Quantile lasso, {size}",
        data,
        _grid(fn.L1, lambda target, weight: fn.Pinball(target, QUANTILE, weight)),
        [],
        lambda x: max(objective(np.float64(x[0, i]), i) / optima(i) - 1 for i in judged),
    )


def _quantile_fit(M, b, penalty):
    """Interior steps on the dual, max bᵀu with Mᵀu = 0 and u in a box (Portnoy and Koenker, 1997).

    The penalty is more rows, whose box is ±penalty.
    """
    (m, n), penalty = M.shape, float(penalty)
    M, b, x = np.r_[M, np.eye(n)], np.r_[b, np.zeros(n)], np.zeros(n)
    slacks = np.c_[np.tile([[1 - QUANTILE], [QUANTILE]], m), np.full((2, n), penalty)]
    prices, signs = np.maximum([-b, b], 0) + b.std(), np.array([[1], [-1]])
    while (gap := np.sum(slacks * prices)) > 1e-7 * np.abs(b).sum():
        aims = 0.2 * gap / slacks.size / slacks
        weights, pull = 1 / np.sum(prices / slacks, axis=0), b - M @ x + aims[0] - aims[1]
        dx = np.linalg.solve((M.T * weights) @ M, (weights * pull) @ M)
        of_slacks = signs * weights * (pull - M @ dx)
        of_prices = aims - prices - prices / slacks * of_slacks
        primal, dual = (
            1 / max(1, np.max(-move / old) / 0.99)
            for old, move in ((slacks, of_slacks), (prices, of_prices))
        )
        slacks, prices, x = slacks + primal * of_slacks, prices + dual * of_prices, x + dual * dx
    return x


def own_function(small):
    """A loss and a penalty that hold products of their own, which TF32 would spoil."""
    features, target, _, count, _ = _design(small, 20_000, (10, 20))
    side, penalties = features.shape[1], np.geomspace(1, 1e3, count, dtype=np.float32)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(side, side)))[0]
    rotation, stiffness = np.float32(rotation), np.linspace(1, 10, side, dtype=np.float32)

    class RotatedRidge(fn.Function):
        weight: float

        def __call__(self, x):
            return self.weight / 2 * jnp.sum(stiffness * (rotation @ x) ** 2)

        def prox(self, v, step):
            return (rotation @ v / (1 + step * self.weight * stiffness)) @ rotation

    def fits(features, target, penalties):
        def fit(weight):
            loss = fn.Smooth(lambda scores: (scores - target) @ (scores - target) / 2)
            return jaxpd.solve(jaxpd.composite(RotatedRidge(weight), loss, features))

        batch = jax.vmap(fit)(penalties)
        return batch.x, batch.converged, batch.steps

    def judge(found):
        M, ridge = np.float64(features), np.float64(rotation.T * stiffness) @ rotation
        matrices = M.T @ M + penalties[:, None, None] * ridge
        exact = np.linalg.solve(matrices, target @ M)
        return np.max(np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1))

    title = f"A user's `Function` and `Smooth`, {count} penalties, {len(target):,} × {side}"
    return Row(title, (features, target, penalties), fits, [], judge, 1e-2)
