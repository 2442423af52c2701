"""Learn an image prior through unrolled steps: the filters k of min ½‖x − noisy‖² + Σ‖k ∗ x‖₁.

The patches are of scikit-image's `camera`, by Lav Varshney (CC0). The baseline is anisotropic
total variation, with the weight that is best on the training patches.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import skimage

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

NOISE, STEPS = 0.1, 30


def make_data(side):
    """Clean and noisy patches: the black squares of a chessboard to train, the white to test."""
    photograph = skimage.transform.resize(skimage.data.camera(), (4 * side, 4 * side))
    clean = skimage.util.view_as_blocks(photograph, (side, side))
    noisy = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    black = np.indices((4, 4)).sum(0) % 2 == 0
    return (clean[black], noisy[black]), (clean[~black], noisy[~black])


def denoise(filters, noisy):
    responses = op.vstack([op.Convolution(kernel, noisy.shape) for kernel in filters])
    problem = jaxpd.composite(fn.SquaredError(noisy), fn.L1(), responses)
    return jaxpd.run(problem, jaxpd.Adaptive(), STEPS)[0].x


def loss(filters, clean, noisy):
    """Minus the peak signal-to-noise ratio, in decibels."""
    filters -= filters.mean((1, 2), keepdims=True)  # brightness is not penalised
    restored = jax.vmap(denoise, (None, 0))(filters, noisy)
    return 10 * jnp.log10(jnp.mean((restored - clean) ** 2)), restored


def main(side: int = 32, updates: int = 50):
    """Return the test patches, and their ratio and restoration with each prior."""
    train, test = make_data(side)
    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))

    differences = np.zeros((4, 7, 7))
    differences[:2, 3, 3], differences[0, 3, 4], differences[1, 4, 3] = -1, 1, 1
    grid = [weight * differences for weight in np.linspace(0.03, 0.09, 7)]
    variation = min(grid, key=lambda filters: evaluate(filters, *train)[0][0])

    optimizer = optax.adam(optax.cosine_decay_schedule(0.001, updates))
    learned = variation + 0.001 * np.random.default_rng(1).standard_normal(variation.shape)
    state = optimizer.init(learned)
    for _ in range(updates):
        update, state = optimizer.update(evaluate(learned, *train)[1], state)
        learned = optax.apply_updates(learned, update)

    results = {}
    for name, filters in {"Total variation": variation, "Learned filters": learned}.items():
        (error, restored), _ = evaluate(filters, *test)
        results[name] = -float(error), restored
        print(f"{name}: {-error:.2f} dB on the test patches")
    return test, results


def draw(test, results):
    images = {"Noisy": (-20 * np.log10(NOISE), test[1]), **results}
    figure, axes = plt.subplots(1, 3, figsize=(6.6, 2.4), layout="constrained")
    for ax, (name, (ratio, patches)) in zip(axes, images.items(), strict=True):
        ax.imshow(patches[0], cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{name}: {ratio:.1f} dB", fontsize=10)
        ax.set_axis_off()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("training-regulariser.jpg")
