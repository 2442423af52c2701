"""Optimal transport: min ⟨cost, plan⟩ over the plans ≥ 0 with given row and column sums."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import cdist

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op


def model(cost, supply, demand):
    sums = op.FromFunction(lambda plan: (plan.sum(axis=1), plan.sum(axis=0)), cost.shape)
    return jaxpd.Problem(f=fn.NonNegative() + fn.Linear(cost), A=sums, b=(supply, demand))


def main(small: bool = False):
    """Move a cloud of points on to a ring. Return both, their masses and the solution."""
    sources, sinks = (8, 10) if small else (60, 80)
    rng = np.random.default_rng(0)
    cloud = 0.3 * rng.standard_normal((sources, 2))
    angles = rng.uniform(0, 2 * np.pi, sinks)
    ring = np.stack([1.8 * np.cos(angles), np.sin(angles)], axis=1)
    supply, demand = rng.dirichlet(np.full(sources, 5)), np.full(sinks, 1 / sinks)

    solution = jaxpd.solve(model(cdist(cloud, ring, "sqeuclidean"), supply, demand))
    print(solution)
    print(f"{np.count_nonzero(solution.x)} of {sources * sinks} routes are used")
    return cloud, ring, supply, demand, solution


def draw(cloud, ring, supply, demand, solution):
    figure, ax = plt.subplots(figsize=(5.4, 3.1), layout="constrained")
    plan = np.asarray(solution.x)
    for i, j in np.argwhere(plan):
        ax.plot(*np.transpose([cloud[i], ring[j]]), color="0.6", lw=plan[i, j] / demand[j])
    ax.scatter(*cloud.T, s=1000 * supply, zorder=2, label="Supply")
    ax.scatter(*ring.T, s=1000 * demand, zorder=2, marker="s", label="Demand")
    ax.set_aspect("equal")
    ax.set_axis_off()
    figure.legend(frameon=False, loc="upper left")
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-transport.png")
