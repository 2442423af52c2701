"""Robust PCA: min ‖L‖∗ + ‖S‖₁/√n subject to L + S = observed.

The data are synthetic: a pattern of rank 3, with a tenth of its entries overwritten.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

RANK, SPOILED = 3, 0.1


def model(observed):
    identity, weight = op.Identity(observed.shape), max(observed.shape) ** -0.5
    return jaxpd.Problem(f=fn.Nuclear(), g=fn.L1(weight), A=identity, B=identity, b=observed)


def main(small: bool = False):
    """Return the pattern, what is observed of it and the solution."""
    rows, columns = (10, 12) if small else (96, 96)
    rng = np.random.default_rng(0)
    waves = [np.sin(np.outer(np.arange(n), rng.uniform(0.1, 0.6, RANK))) for n in (rows, columns)]
    pattern = waves[0] @ waves[1].T
    spoiled = rng.random(pattern.shape) < SPOILED
    observed = np.where(spoiled, rng.uniform(-4, 4, pattern.shape), pattern)
    solution = jaxpd.solve(model(observed))
    print(solution)
    print(f"rank {np.linalg.matrix_rank(solution.x)}")
    print(f"largest error {np.abs(solution.x - pattern).max():.1e}")
    return pattern, observed, solution


def draw(pattern, observed, solution):
    figure, axes = plt.subplots(1, 3, figsize=(6.6, 2.4), layout="constrained")
    panels = {"Observed": observed, "Low rank": solution.x, "Sparse": solution.y}
    for ax, (title, matrix) in zip(axes, panels.items(), strict=True):
        ax.imshow(matrix, cmap="RdBu", vmin=-3, vmax=3, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-robust-pca.png")
