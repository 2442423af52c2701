"""Train a control policy through its QP, by the gradient of the cost of simulated runs.

Three masses on springs are shaken at random, and bounded forces u act on two of them. The policy
picks the u that minimises ‖u‖² + ‖S(Ax + Bu)‖², and S is learned. The baseline is the S of the
linear-quadratic regulator, which is optimal only without the bounds.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.linalg

import jaxpd
from jaxpd import functions as fn

LIMIT, NOISE, TIME_STEP = 0.3, 0.1, 0.2
RATES = np.zeros((8, 8))  # of three positions, three velocities and two forces
RATES[:3, 3:6], RATES[3:5, 6:] = np.eye(3), np.eye(2)
RATES[3:6, :3] = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
A, B = np.hsplit(scipy.linalg.expm(TIME_STEP * RATES)[:6], [6])


def policy(S, x):
    effort = fn.Box(-LIMIT, LIMIT) + fn.SquaredL2()
    return jaxpd.solve(jaxpd.composite(effort, fn.SquaredError(-S @ A @ x), S @ B)).x


def mean_cost(S, disturbances):
    """The mean of ‖x‖² + ‖u‖² over runs from rest. `disturbances` is (steps, runs, 6)."""

    def step(x, disturbance):
        u = jax.vmap(policy, (None, 0))(S, x)
        x = x @ A.T + u @ B.T + disturbance
        return x, jnp.mean(jnp.sum(x**2, 1) + jnp.sum(u**2, 1))

    return jax.lax.scan(step, jnp.zeros_like(disturbances[0]), disturbances)[1].mean()


def main(runs: int = 8, updates: int = 10):
    """Return the regulator's cost on runs that are not trained on, and ours after each update."""
    test, *batches = NOISE * np.random.default_rng(0).standard_normal((updates + 1, 60, runs, 6))
    evaluate = jax.jit(jax.value_and_grad(mean_cost))
    riccati = scipy.linalg.solve_discrete_are(A, B, np.eye(6), np.eye(2))
    baseline = float(evaluate(scipy.linalg.cholesky(riccati), test)[0])

    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, updates))
    S = np.eye(6)  # it looks one step ahead
    state, costs = optimizer.init(S), [float(evaluate(S, test)[0])]
    for batch in batches:
        update, state = optimizer.update(evaluate(S, batch)[1], state)
        S = optax.apply_updates(S, update)
        costs.append(float(evaluate(S, test)[0]))
    print(f"cost: {costs[0]:.3f} at first, {costs[-1]:.3f} trained, {baseline:.3f} regulator")
    return baseline, costs


def draw(baseline, costs):
    figure, ax = plt.subplots(figsize=(4.8, 2.6), layout="constrained")
    ax.plot(costs, marker=".", label="trained through the QP")
    ax.axhline(baseline, color="gray", linestyle="--", label="the regulator's S")
    ax.set(xlabel="update", ylabel="cost on the test runs")
    ax.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("training-policy.png")
