"""The data sets of the benchmarks, the tests and the paper's experiments."""

import numpy as np


def lad_data(rows, columns, correlated=False, seed=0):
    """The matrix and target of the paper's first example: unit rows and sparse coefficients."""
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, columns))
    if correlated:
        matrix[:, 0] /= np.sqrt(3)
        for j in range(1, columns):
            matrix[:, j] = (matrix[:, j - 1] + matrix[:, j]) / 2
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix, matrix @ _tenth_normal(rng, columns) + 0.01 * _tenth_normal(rng, rows)


def _tenth_normal(rng, size):
    vector = np.zeros(size)
    vector[rng.choice(size, size // 10, replace=False)] = rng.standard_normal(size // 10)
    return vector


def randhie():
    """Doctor visits in the RAND Health Insurance Experiment, unscaled, with an intercept first."""
    from statsmodels.datasets import randhie

    data = randhie.load_pandas()
    features = np.column_stack([np.ones(len(data.endog)), data.exog.to_numpy(float)])
    return features, data.endog.to_numpy(float)


def tall_data(rows, columns, seed=0):
    """Normal features with an intercept first, and a target with heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    features = np.column_stack([np.ones(rows), rng.standard_normal((rows, columns - 1))])
    return features, features @ rng.standard_normal(columns) + rng.standard_t(3, rows)
