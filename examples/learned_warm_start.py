"""Learn a warm start for `solve` on a family of control problems: running a reservoir on the Nile.

A plan releases the demand plus x each year, with x as small and as steady as it can be while the
reservoir neither runs dry nor spills. The inflows are the river's yearly volumes at Aswan, 1871 to
1970, as statsmodels ships them (Cobb, 1978; public domain). A network learns to predict the
solution and its multiplier from reshuffled flows of the first 50 years, and is judged on the last
50 as they came. The baselines are a cold start, and the solution of the nearest training problem.
"""

import functools
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from statsmodels.datasets import nile
from tqdm import trange

import jaxpd

YEARS, CAPACITY, STEADINESS = 20, 2.0, 2.0
CHANGES = np.diff(np.eye(YEARS), axis=0)
COST = np.eye(YEARS) + STEADINESS * CHANGES.T @ CHANGES


def plan(situation):
    """`situation` is the stored water, and then each year's inflow less the demand."""
    water = jnp.cumsum(situation)[1:]
    return jaxpd.qp(COST, np.zeros(YEARS), np.tri(YEARS), water - CAPACITY, water)


def situations(rng, flows):
    """From rows of flows. The demand is within a few percent of each row's mean."""
    demand = flows.mean(1, keepdims=True) * rng.uniform(0.97, 1.03, (len(flows), 1))
    stored = rng.uniform(0.2, 0.8, (len(flows), 1)) * CAPACITY
    return np.hstack([stored, (flows - demand) / 200])


def train(rng, inputs, solutions, updates):
    """A function from a situation to a guess.

    The network predicts y + multiplier. Clipping that to the bounds parts the two, so that only
    rows on a bound have a multiplier, as at a solution.
    """
    hidden = [part for _ in range(3) for part in (nn.Dense(128), nn.relu)]
    network = nn.Sequential([*hidden, nn.Dense(YEARS)])
    weights = network.init(jax.random.key(0), inputs[0])
    targets = np.asarray(solutions.y + solutions.multiplier)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.003, updates))

    def predict(weights, situation):
        return network.apply(weights, jnp.cumsum(situation, -1).astype(np.float32) - CAPACITY / 2)

    @jax.jit
    def update(weights, state, inputs, targets):
        def loss(weights):
            return jnp.mean(jnp.abs(predict(weights, inputs) - targets))

        change, state = optimizer.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, change), state

    state = optimizer.init(weights)
    for _ in trange(updates, desc="training"):
        batch = rng.integers(len(inputs), size=128)
        weights, state = update(weights, state, inputs[batch], targets[batch])

    def guess(situation):
        both = predict(weights, situation).astype(float)
        y = plan(situation).g.prox(both, 1.0)
        return jaxpd.Variables(jnp.diff(y, prepend=0), y, both - y)

    return guess


def race(starts, tests, rounds):
    """Each start's solutions, and its seconds for a solve with the guess. They take turns."""

    @functools.partial(jax.jit, static_argnums=0)
    def one_by_one(start, tests):
        return jax.lax.map(lambda s: jaxpd.solve(plan(s), start=start(s)), tests)

    solutions, seconds = {}, {name: [] for name in starts}
    for _ in range(rounds):
        for name, start in starts.items():
            begin = time.perf_counter()
            solutions[name] = jax.block_until_ready(one_by_one(start, tests))
            seconds[name].append((time.perf_counter() - begin) / len(tests))
    return {name: (solutions[name], np.median(seconds[name][1:])) for name in starts}


def main(count: int = 30_000, updates: int = 40_000, rounds: int = 20):
    """Return each start's solutions of the test problems, with its time for one."""
    rng, flows = np.random.default_rng(0), nile.load().data["volume"].to_numpy()
    inputs = situations(rng, rng.choice(flows[:50], (count, YEARS)))
    windows = np.lib.stride_tricks.sliding_window_view(flows[50:], YEARS)
    tests = situations(rng, np.tile(windows, (4, 1)))
    solutions = jaxpd.sweep(plan, inputs)
    totals = np.cumsum(inputs, 1)

    def nearest(situation):
        i = jnp.argmin(jnp.sum((totals - jnp.cumsum(situation)) ** 2, 1))
        return jaxpd.Variables(solutions.x[i], None, solutions.multiplier[i])

    learned = train(rng, inputs, solutions, updates)
    results = race({"Cold": lambda _: None, "Nearest": nearest, "Learned": learned}, tests, rounds)
    for name, (solved, seconds) in results.items():
        steps, converged = solved.steps.mean(), solved.converged.mean()
        print(f"{name}: {steps:.1f} steps, {1e3 * seconds:.2f} ms, {converged:.0%} converged")
    return results


def draw(results):
    figure, ax = plt.subplots(figsize=(5.4, 2.6), layout="constrained")
    steps = [np.asarray(solved.steps) for solved, _ in results.values()]
    labels = [f"{name}: {1e3 * seconds:.2f} ms" for name, (_, seconds) in results.items()]
    ax.hist(steps, np.arange(max(map(max, steps)) + 2) - 0.5, label=labels)
    ax.set(xlabel="steps of solve", ylabel="test problems")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(main()).savefig("training-warm-start.png")
