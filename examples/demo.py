"""Choose a lasso penalty for each of three quantiles by cross-validation, in one batched solve.

The data are scikit-learn's copy of the diabetes study of Efron, Hastie, Johnstone and Tibshirani:
442 patients and ten measurements, here with all their products.
"""

import time

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import jaxpd
from jaxpd import functions as fn

QUANTILES = np.array([0.1, 0.5, 0.9])


def load():
    """Standardised features with a last column of ones, and the target."""
    measurements, target = load_diabetes(return_X_y=True)
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    features = scale(products.fit_transform(measurements))
    return np.column_stack([features, np.ones(len(target))]), target


@jax.jit
def cross_validate(features, target, held_out, quantiles, penalties):
    """The held-out loss and the solution, by fold, quantile and penalty."""
    is_penalised = np.arange(features.shape[1]) < features.shape[1] - 1

    def score(held_out, quantile, penalty):
        # A weight of zero leaves a row out, so every fold shares one matrix.
        train, test = (rows / rows.sum() for rows in (1 - held_out, held_out))
        loss = fn.Pinball(target, quantile, weight=train)
        fit = jaxpd.solve(jaxpd.composite(fn.L1(penalty * is_penalised), loss, features))
        return fn.Pinball(target, quantile, weight=test)(features @ fit.x), fit

    over_penalties = jax.vmap(score, (None, None, 0))
    over_quantiles = jax.vmap(over_penalties, (None, 0, None))
    return jax.vmap(over_quantiles, (0, None, None))(held_out, quantiles, penalties)


def main(small: bool = False):
    """Print the table. Return the folds, the penalties, the losses and the solutions."""
    features, target = load()
    folds, penalties = (2, 3) if small else (5, 10)
    penalties = np.geomspace(0.2, 0.001, penalties)
    held_out = np.eye(folds)[:, np.random.default_rng(0).permutation(len(target)) % folds]
    print(f"Quantile lassos of diabetes progression, on {features.shape[1] - 1} features")
    print(f"{folds} folds × {len(QUANTILES)} quantiles × {len(penalties)} penalties")
    for call in "The first call, which compiles,", "A second call":
        began = time.perf_counter()
        results = cross_validate(features, target, held_out, QUANTILES, penalties)
        losses, fits = jax.block_until_ready(results)
        print(f"{call} took {time.perf_counter() - began:.2f} s.", flush=True)

    print(f"{fits.converged.sum()} of {fits.converged.size} solves converged.\n")
    print("The held-out loss (and the features in use); * marks the least")
    print(" penalty" + "".join(f"{f'q = {quantile}':>13} " for quantile in QUANTILES))
    table, used = np.mean(losses, 0).T, np.count_nonzero(fits.x[..., :-1], -1).mean(0).T
    for penalty, row, counts in zip(penalties, table, used, strict=True):
        marks = np.where(row == table.min(axis=0), "*", " ")
        print(f"{penalty:8.4f}" + "".join(map("{:8.2f} ({:2.0f}){}".format, row, counts, marks)))
    return held_out, penalties, losses, fits


if __name__ == "__main__":
    main()
