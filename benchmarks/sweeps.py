"""Batches over one matrix, in float32 under `jit(vmap(...))`.

    python -m benchmarks.sweeps [ROW ...] [--float64] [--rows FACTOR] [--members FACTOR]

The rows are quantile, svm, narrow, qp and digits. Only the public interface is used, so the same
file times another checkout when that comes first on the path.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpd
from jaxpd import functions as fn


def regression(loss, rows, columns, penalties):
    """Four folds, on columns with a correlation of one half and a fifth of them in use."""
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))) / 2**0.5
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.2)
    target = matrix @ truth + rng.standard_t(3, rows)
    folds = 1.0 * (np.arange(rows) % 4 != np.arange(4)[:, None])
    sizes = np.abs(np.sign(target) @ matrix).max() * np.geomspace(0.35, 5e-4, penalties)

    def fit(matrix, target, weights, size):
        return jaxpd.solve(jaxpd.composite(fn.L1(size), loss(target, weights), matrix))

    grid = jax.vmap(jax.vmap(fit, (None, None, None, 0)), (None, None, 0, None))
    return grid, (matrix, target, folds, sizes)


def pinball(target, weights):
    return fn.Pinball(target, 0.7, weights)


def hinge(target, weights):
    return fn.Hinge(jnp.sign(target), weights)


def programs(rows, count):
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(100, 100)) / 10, rng.normal(size=(rows, 100))
    upper = A @ rng.normal(size=100) + rng.uniform(0.5, 1.5, rows)
    data = root @ root.T + 0.1 * np.eye(100), rng.normal(size=(count, 100)), A, upper
    return jax.vmap(
        lambda P, q, A, h: jaxpd.solve(jaxpd.qp(P, q, A, None, h)), (None, 0, None, None)
    ), data


def digits():
    from sklearn.datasets import load_digits

    features, labels = load_digits(return_X_y=True)
    folds = 1.0 * (np.arange(len(labels)) % 3 != np.arange(3)[:, None])
    is_feature = np.arange(65)[:, None] < 64

    def fit(matrix, weights, C):
        loss = fn.Multinomial(labels, weights)
        return jaxpd.solve(jaxpd.composite(fn.SquaredL2(is_feature / C), loss, matrix))

    grid = jax.vmap(jax.vmap(fit, (None, None, 0)), (None, 0, None))
    return grid, (np.c_[features, np.ones(len(labels))], folds, np.geomspace(0.01, 100, 6))


def race_scikit_learn(matrix, folds, Cs, found):
    """`LogisticRegressionCV`'s paths at ever tighter tolerances, until they are within 1e-4."""
    from scipy.special import logsumexp
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegressionCV

    labels = load_digits().target

    def objectives(x):
        scores = matrix @ np.float64(x)
        losses = logsumexp(scores, -1) - scores[..., np.arange(len(labels)), labels]
        return np.sum(losses * folds[:, None], -1) + np.sum(x[..., :-1, :] ** 2, (2, 3)) / (2 * Cs)

    splits = [(np.flatnonzero(fold), np.flatnonzero(1 - fold)) for fold in folds]
    for solver in "lbfgs", "newton-cg":
        for tol in 1e-4, 1e-5, 1e-6, 1e-7, 1e-8:
            options = {"solver": solver, "tol": tol, "max_iter": 10_000, "refit": False}
            model = LogisticRegressionCV(Cs=Cs, cv=splits, use_legacy_attributes=False, **options)
            begin = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                paths = model.fit(matrix[:, :-1], labels).coefs_paths_
            seconds = time.perf_counter() - begin
            excess = objectives(paths.reshape(3, 6, 10, 65).swapaxes(2, 3)) / objectives(found) - 1
            errors = f"objectives {excess.min():+.0e} to {excess.max():+.0e} beside jaxpd's"
            print(f"  scikit-learn's {solver} at {tol:g}: {seconds:.3g} s, {errors}", flush=True)
            if excess.max() <= 1e-4:
                break


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="ROW")
    parser.add_argument("--float64", action="store_true")
    parser.add_argument("--rows", type=float, default=1, metavar="FACTOR")
    parser.add_argument("--members", type=float, default=1, metavar="FACTOR")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    rows, penalties = round(1000 * options.rows), round(16 * options.members)
    work = {
        "quantile": lambda: regression(pinball, 4 * rows, 400, penalties),
        "svm": lambda: regression(hinge, 4 * rows, 400, penalties),
        "narrow": lambda: regression(pinball, 5 * rows, 50, penalties),
        "qp": lambda: programs(rows // 5, 16 * penalties),
        "digits": digits,
    }
    for name in options.names or work:
        solve, given = work[name]()
        data, begin, times = jax.device_put(given), time.perf_counter(), []
        program = jax.jit(solve).lower(*data).compile()
        compiling = time.perf_counter() - begin
        while sum(times) < 4 and len(times) < 9:
            begin = time.perf_counter()
            batch = jax.block_until_ready(program(*data))
            times.append(time.perf_counter() - begin)
        print(
            f"{name}: {min(times):.3g} s after {compiling:.0f} s of compiling, "
            f"{program.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB; "
            f"{batch.converged.sum()} of {batch.status.size} converged, "
            f"{np.sum(batch.steps > 1)} by Newton; "
            f"objectives sum to {batch.objective.sum():.7g}",
            flush=True,
        )
        if name == "digits":
            race_scikit_learn(*given, np.asarray(batch.x))


if __name__ == "__main__":
    main()
