"""Learn the costs of roads from the routes that drivers took, through a shortest-path LP.

Each road of a grid has a few features, and its cost is an unknown function of them. Only the
cheapest route across each map is observed. A route is a vertex of the LP, so its exact Jacobian in
the costs is zero. With `smoothing` the routes stay exact, but the gradient is a barrier problem's.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxpd
from jaxpd import functions as fn

SIDE, FEATURES = 5, 6
NODES = np.arange(SIDE**2).reshape(SIDE, SIDE)
TAILS = np.r_[NODES[:, :-1].ravel(), NODES[:-1].ravel()]  # roads lead east or south
HEADS = np.r_[NODES[:, 1:].ravel(), NODES[1:].ravel()]
# What leaves each node, less what enters. The last node's equation follows from the others.
BALANCE = (np.eye(SIDE**2)[:, TAILS] - np.eye(SIDE**2)[:, HEADS])[:-1]
DEPARTURE = np.eye(SIDE**2 - 1)[0]


def route(costs, smoothing):
    """1 on the roads of the cheapest route from the first corner to the last, and 0 elsewhere."""
    problem = jaxpd.Problem(fn.Linear(costs) + fn.NonNegative(), A=BALANCE, b=DEPARTURE)
    return jaxpd.solve(problem, smoothing=smoothing).x


def road_costs(weights, maps):
    return jax.nn.softplus(maps @ weights)


def mismatch(weights, maps, taken, smoothing):
    """The mean number of roads on which our route and the driver's differ, and our routes."""
    routes = jax.vmap(route, (0, None))(road_costs(weights, maps), smoothing)
    return jnp.mean(jnp.sum((routes - taken) ** 2, axis=1)), routes


def main(count: int = 64, updates: int = 40, smoothing: float = 0.1):
    """Return the share of other maps whose route is exactly right, after each update."""
    rng = np.random.default_rng(0)
    truth, weights = rng.standard_normal((2, FEATURES))
    train, test = rng.standard_normal((2, count, len(TAILS), FEATURES))
    evaluate = jax.jit(jax.value_and_grad(mismatch, has_aux=True))

    def routes(weights, maps):
        return evaluate(weights, maps, np.zeros(maps.shape[:2]), smoothing)[0][1].round()

    def share_right(weights):
        return float(jnp.all(routes(weights, test) == expected, axis=1).mean())

    taken, expected = routes(truth, train), routes(truth, test)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, updates))
    state, shares = optimizer.init(weights), [share_right(weights)]
    for _ in range(updates):
        update, state = optimizer.update(evaluate(weights, train, taken, smoothing)[1], state)
        weights = optax.apply_updates(weights, update)
        shares.append(share_right(weights))
    print(f"routes exactly right: {shares[0]:.0%} at first, {shares[-1]:.0%} trained")
    return shares


def draw(shares):
    figure, ax = plt.subplots(figsize=(4.8, 2.6), layout="constrained")
    ax.plot(100 * np.array(shares), marker=".")
    ax.set(xlabel="update", ylabel="test routes exactly right (%)", ylim=(0, 100))
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(main()).savefig("derivatives-routes.png")
