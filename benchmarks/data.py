"""The data sets of the benchmarks, the tests and the paper's experiments."""

import numpy as np
import scipy.sparse as sp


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


def sparse_lad_data(rows, columns, nonzeros, seed=0):
    """As `lad_data`, with equally many entries in each row. The few that collide are summed."""
    rng = np.random.default_rng(seed)
    per_row = nonzeros // rows
    values = rng.standard_normal((rows, per_row))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    places = rng.integers(columns, size=values.size, dtype=np.int32)
    starts = np.arange(rows + 1, dtype=np.int32) * per_row
    matrix = sp.csr_matrix((values.ravel(), places, starts), shape=(rows, columns))
    matrix.sum_duplicates()
    return matrix, matrix @ _tenth_normal(rng, columns) + 0.01 * _tenth_normal(rng, rows)


def qp_batch(count, variables, constraints, seed=0):
    """P, q, G and h of strictly feasible problems min ½xᵀPx + qᵀx s.t. Gx ≤ h, stacked."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((count, variables, variables)) / np.sqrt(variables)
    P = roots @ roots.mT + 0.1 * np.eye(variables)
    G = rng.standard_normal((count, constraints, variables))
    inside = rng.standard_normal((count, variables, 1))
    h = (G @ inside)[..., 0] + rng.uniform(0.5, 1.5, (count, constraints))
    return P, rng.standard_normal((count, variables)), G, h


def noisy_photograph(side, noise=0.1, seed=0):
    """scikit-image's `camera` (by Lav Varshney, CC0) in [0, 1], resized, with normal noise."""
    from skimage import data, transform

    image = transform.resize(data.camera() / 255, (side, side))
    return image + noise * np.random.default_rng(seed).standard_normal(image.shape)
