"""Choose a lasso penalty for each quantile by cross-validation, in one batched solve.

The data are scikit-learn's copy of the diabetes study of Efron, Hastie, Johnstone and Tibshirani.
"""

import jax
import numpy as np
from sklearn.datasets import load_diabetes

import jaxpd
from jaxpd import functions as fn

QUANTILES = np.array([0.1, 0.5, 0.9])


def load():
    """Standardised features with a last column of ones, and the target."""
    features, target = load_diabetes(return_X_y=True)
    return np.column_stack([features / features.std(axis=0), np.ones(len(target))]), target


def cross_validate(features, target, held_out, penalties):
    """The held-out loss and whether the solve converged, by fold, quantile and penalty."""
    is_penalised = np.arange(features.shape[1]) < features.shape[1] - 1

    def score(held_out, quantile, penalty):
        # A weight of zero leaves a row out, so every fold shares one matrix.
        train, test = (rows / rows.sum() for rows in (1 - held_out, held_out))
        loss = fn.Pinball(target, quantile, weight=train)
        fit = jaxpd.solve(jaxpd.composite(fn.L1(penalty * is_penalised), loss, features))
        return fn.Pinball(target, quantile, weight=test)(features @ fit.x), fit.converged

    over_penalties = jax.vmap(score, (None, None, 0))
    over_quantiles = jax.vmap(over_penalties, (None, 0, None))
    over_folds = jax.vmap(over_quantiles, (0, None, None))
    return jax.jit(over_folds)(held_out, QUANTILES, penalties)


def main(small: bool = False):
    """Print the table. Return the folds, the penalties, the losses and which solves converged."""
    features, target = load()
    folds, penalties = (2, np.geomspace(1e-2, 1, 3)) if small else (5, np.geomspace(1e-3, 1, 10))
    fold_of_row = np.random.default_rng(0).permutation(len(target)) % folds
    held_out = np.eye(folds)[:, fold_of_row]

    losses, converged = cross_validate(features, target, held_out, penalties)
    print(f"{converged.sum()} of {converged.size} solves converged; * marks the least loss")
    print(" penalty" + "".join(f"{f'q = {quantile}':>10} " for quantile in QUANTILES))
    table = np.mean(losses, axis=0).T
    for penalty, row in zip(penalties, table, strict=True):
        marks = np.where(row == table.min(axis=0), "*", " ")
        print(f"{penalty:8.4f}" + "".join(map("{:10.3f}{}".format, row, marks)))
    return held_out, penalties, losses, converged


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
