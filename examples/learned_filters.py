"""Learn an image prior through unrolled steps: the filters k of min ½‖x − noisy‖² + Σ‖k ∗ x‖₁.

The filters and the step sizes are trained on small crops, and judged on other photographs. The
baseline is total variation, solved to convergence, with the weight that is best on those.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import photographs
import scipy.fft
from tqdm import trange

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

NOISE, STEPS = 25 / 255, 8


def first_parameters():
    """The 24 cosine patterns of 5 × 5 that are not constant, and safe step sizes."""
    cosines = scipy.fft.dct(np.eye(5), axis=0, norm="ortho")
    filters = np.einsum("ai,bj->abij", cosines, cosines).reshape(25, 5, 5)[1:]
    return {"filters": jnp.asarray(filters), "logs": jnp.zeros((2, STEPS))}


def denoise(parameters, noisy):
    filters = parameters["filters"] - parameters["filters"].mean((1, 2), keepdims=True)
    bank = op.FilterBank(filters / 5, noisy.shape, boundary="reflect")
    problem = jaxpd.composite(fn.SquaredError(noisy), fn.L1(0.02), bank)
    method = jaxpd.PrimalDual(*jnp.exp(parameters["logs"]))
    return jaxpd.run(problem, method, STEPS, state=method.init(problem, noisy))[0].x


denoise_all = jax.jit(jax.vmap(denoise, (None, 0)))


def train(rng, updates):
    images, parameters = photographs.load(photographs.TRAIN, 256), first_parameters()
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, updates))

    @jax.jit
    def update(parameters, state, clean, noisy):
        def loss(parameters):
            return 10 * jnp.log10(jnp.mean((denoise_all(parameters, noisy) - clean) ** 2))

        value, gradient = jax.value_and_grad(loss)(parameters)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(parameters, change), state, value

    state = optimizer.init(parameters)
    for _ in (bar := trange(updates, desc="training")):
        clean = photographs.crops(rng, images, 4, 44)
        noisy = clean + NOISE * rng.standard_normal(clean.shape, np.float32)
        parameters, state, value = update(parameters, state, clean, noisy)
        bar.set_postfix_str(f"{-value:.1f} dB", refresh=False)
    return parameters


def total_variation(weight, noisy):
    problem = jaxpd.composite(fn.SquaredError(noisy), fn.L21(weight), op.Gradient(noisy.shape))
    return jaxpd.solve(problem).x


def main(side: int = 256, updates: int = 800):
    """Return the test photographs, and what each method makes of their noisy versions."""
    rng, clean = np.random.default_rng(0), photographs.load(photographs.TEST, side)
    noisy = clean + NOISE * rng.standard_normal(clean.shape, np.float32)
    grid = [np.stack([total_variation(w, n) for n in noisy]) for w in np.arange(0.05, 0.105, 0.01)]
    results = {
        "Noisy": noisy,
        "Total variation": max(grid, key=lambda images: photographs.decibels(images, clean)),
        "Learned filters": denoise_all(train(rng, updates), noisy),
    }
    for name, images in results.items():
        print(f"{name}: {photographs.decibels(images, clean):.2f} dB")
    return clean, results


if __name__ == "__main__":
    photographs.draw(*main()).savefig("training-filters.jpg")
