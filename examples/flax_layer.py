"""A Flax model whose last layer is a constrained `solve`, trained with optax.

The model shares a budget among six items. Its output is the allocation nearest to its scores that
spends the whole budget, with at most 0.4 on an item and 0.6 on each half of the items. It learns
from the allocations of a synthetic teacher, and meets the constraints at every stage of training.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpd
from jaxpd import functions as fn

ITEMS, ITEM_CAP, HALF_CAP = 6, 0.4, 0.6
SUMS = np.array([[1.0, 1, 1, 1, 1, 1], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])


def allocate(scores):
    nearness = fn.Box(0, ITEM_CAP) + fn.SquaredL2() + fn.Linear(-scores)
    limits = fn.Box([1, 0, 0], [1, HALF_CAP, HALF_CAP])
    return jaxpd.solve(jaxpd.composite(nearness, limits, SUMS)).x


class Allocator(nn.Module):
    @nn.compact
    def __call__(self, inputs):
        hidden = nn.tanh(nn.Dense(32, param_dtype=inputs.dtype)(inputs))
        # Small scores start the allocation off its bounds, where every item has a gradient.
        scores = 0.1 * nn.Dense(ITEMS, param_dtype=inputs.dtype)(hidden)
        return jax.vmap(allocate)(scores)


def main(small: bool = False):
    """Return the errors on one unseen batch before and after training, and its allocations."""
    batch, updates = (16, 60) if small else (64, 400)
    rng = np.random.default_rng(0)
    model, optimizer = Allocator(), optax.adam(0.02)
    teacher = 0.15 * rng.standard_normal((4, ITEMS))
    teach = jax.jit(lambda inputs: jax.vmap(allocate)(inputs @ teacher))

    def loss(params, inputs, wanted):
        allocations = model.apply(params, inputs)
        return jnp.mean((allocations - wanted) ** 2), allocations

    @jax.jit
    def step(params, state, inputs, wanted):
        scored, gradient = jax.value_and_grad(loss, has_aux=True)(params, inputs, wanted)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, update), state, scored

    unseen, *batches = rng.standard_normal((1 + updates, batch, 4))
    params = jax.jit(model.init)(jax.random.key(0), unseen)
    state = optimizer.init(params)
    before, _ = step(params, state, unseen, teach(unseen))[2]
    for inputs in batches:
        params, state, _ = step(params, state, inputs, teach(inputs))
    after, allocations = step(params, state, unseen, teach(unseen))[2]
    print(f"mean squared error on unseen inputs: {before:.1e} before training, {after:.1e} after")
    print(f"the budget is met to {np.abs(allocations.sum(axis=1) - 1).max():.0e}")
    return before, after, allocations


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
