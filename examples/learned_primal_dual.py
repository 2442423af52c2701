"""A learned primal-dual network for MRI from a third of the lines of k-space.

Each step has its own step sizes, weight of total variation, and small Flax network as the prox.
The scans are simulated: photographs with a smooth phase, transformed, sampled and made noisy. The
network is judged on other photographs. The baseline is total variation, solved to convergence,
with the weight that is best on those.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import photographs
from tqdm import trange

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

SIDE, NOISE, STEPS, WIDTH = 48, 0.02, 12, 16
LINES = np.isin(np.fft.fftfreq(SIDE, 1 / SIDE).round(), [*range(-4, 5), -17, -11, -7, 6, 9, 14, 21])
SCANNER = op.Diagonal(np.tile(LINES, (SIDE, 1))) @ op.Fourier((SIDE, SIDE))
EDGES = op.Gradient((SIDE, SIDE))


def scan(rng, images):
    """Complex images, and their noisy samples."""
    rows, columns = np.indices((SIDE, SIDE)) / SIDE
    a, b, c = rng.uniform(-1, 1, (3, len(images), 1, 1))
    clean = images * np.exp(1j * (a + b * rows + c * columns))
    noise = rng.normal(0, NOISE / np.sqrt(2), (2, *clean.shape))
    samples = LINES * (np.fft.fft2(clean, norm="ortho") + noise[0] + 1j * noise[1])
    return clean.astype(np.complex64), samples.astype(np.complex64)


def model(prior, weight, samples):
    """min prior(x) + ½‖SCANNER x − samples‖² + weight·TV(x), with blocks of about one norm."""
    terms = fn.Separable([fn.SquaredError(samples), fn.L21(3 * weight)])
    return jaxpd.composite(prior, terms, op.vstack([SCANNER, EDGES / 3]))


class Denoiser(nn.Module):
    """A correction of a complex image's edges, found at half its size. It starts at zero."""

    def setup(self):
        self.first = nn.Dense(WIDTH)
        self.middle = nn.Conv(WIDTH, (3, 3))
        self.last = nn.Dense(16, kernel_init=nn.initializers.zeros)

    def __call__(self, v, step):
        edges, half = EDGES @ v, SIDE // 2
        blocks = jnp.stack([edges.real, edges.imag]).reshape(4, half, 2, half, 2)
        features = self.first(20 * blocks.transpose(1, 3, 0, 2, 4).reshape(half, half, 16))
        change = self.last(jnp.tanh(self.middle(features))).reshape(half, half, 4, 2, 2) / 100
        real, imag = change.transpose(2, 0, 3, 1, 4).reshape(2, 2, SIDE, SIDE)
        return v - EDGES.T @ jax.lax.complex(real, imag)


def first_parameters():
    """The weights of the denoisers, and the logarithms of τ, σ and the weight, step by step."""
    keys, blank = jax.random.split(jax.random.key(0), STEPS), jnp.zeros((SIDE, SIDE), np.complex64)
    logs = jnp.log(jnp.tile(jnp.array([4.0, 0.2, 0.006]), (STEPS, 1)))
    return jax.vmap(lambda key: Denoiser().init(key, blank, 1.0))(keys), logs


def reconstruct(parameters, samples):
    def layer(state, own):
        denoiser, (tau, sigma, weight) = Denoiser().bind(own[0]), jnp.exp(own[1])
        problem = model(fn.FromProx(denoiser), weight, samples)
        return jaxpd.PrimalDual(tau, sigma).step(problem, state), None

    first = jaxpd.PrimalDual(1.0, 1.0).init(model(fn.Zero(), 1.0, samples), SCANNER.T @ samples)
    return jax.lax.scan(layer, first, parameters)[0].x


@jax.jit
def reconstruct_all(parameters, samples):
    return jax.lax.map(lambda own: reconstruct(parameters, own), samples)


def train(rng, updates):
    images, parameters = photographs.load(photographs.TRAIN, 3 * SIDE), first_parameters()
    rate = optax.warmup_cosine_decay_schedule(0, 0.01, updates // 20, updates)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    @jax.jit
    def update(parameters, state, clean, samples):
        def loss(parameters):
            error = reconstruct_all(parameters, samples) - clean
            return jnp.mean(10 * jnp.log10(jnp.mean(error.real**2 + error.imag**2, (1, 2))))

        value, gradient = jax.value_and_grad(loss)(parameters)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(parameters, change), state, value

    state = optimizer.init(parameters)
    for _ in (bar := trange(updates, desc="training")):
        batch = scan(rng, photographs.crops(rng, images, 2, SIDE))
        parameters, state, value = update(parameters, state, *batch)
        bar.set_postfix_str(f"{-value:.1f} dB", refresh=False)
    return parameters


def total_variation(weight, samples):
    return jaxpd.solve(model(fn.Zero(), weight, samples), linear_solver="iterative").x


def main(updates: int = 1500):
    """Return the test images, which are tiles of the photographs, and each method's results."""
    rng, whole = np.random.default_rng(0), photographs.load(photographs.TEST, 3 * SIDE)
    tiles = whole.reshape(-1, 3, SIDE, 3, SIDE).swapaxes(2, 3).reshape(-1, SIDE, SIDE)
    clean, samples = scan(rng, np.roll(tiles, -1, 0))  # the first is the photographer's head
    weights = np.geomspace(0.002, 0.032, 9)
    grid = [np.stack([total_variation(weight, s) for s in samples]) for weight in weights]
    results = {
        "Zero filling": jax.vmap(lambda s: SCANNER.T @ s)(samples),
        "Total variation": max(grid, key=lambda images: photographs.decibels(images, clean)),
        "Network": reconstruct_all(train(rng, updates), samples),
    }
    for name, images in results.items():
        print(f"{name}: {photographs.decibels(images, clean):.2f} dB")
    return clean, results


if __name__ == "__main__":
    photographs.draw(*main()).savefig("training-mri.jpg")
