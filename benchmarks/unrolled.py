"""Training through `PrimalDual`, beside a hand-written JAX loop of the same steps.

    python -m benchmarks.unrolled [deblurring] [mri] [filters]

Each pair is timed in turn, and the figure is the median of the paired ratios. A compile time
includes tracing. The photographs are scikit-image's.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.ndimage
import skimage

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op
from jaxpd.optax import tune


def photograph(name, side):
    image = getattr(skimage.data, name)()
    return skimage.transform.resize(image, (side, side)).astype(np.float32)


def differences(x):
    return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])


def divergence(p):
    down, right = jnp.pad(p[0, :-1], ((1, 1), (0, 0))), jnp.pad(p[1, :, :-1], ((0, 0), (1, 1)))
    return jnp.diff(down, axis=0) + jnp.diff(right, axis=1)


def total_variation_by_hand(forward, adjoint, data, weight, x, sizes):
    """Steps on ½‖forward(x) − data‖² + weight·TV(x). `sizes` holds τ, σ and θ for each."""

    def step(carry, sizes):
        (x, ahead, u, p), (tau, sigma, theta) = carry, sizes
        u = (u + sigma * (forward(ahead) - data)) / (1 + sigma)
        p = p + sigma * differences(ahead)
        p = p * (weight / jnp.sqrt(jnp.maximum(jnp.sum((p * p.conj()).real, 0), weight**2)))
        new = x - tau * (adjoint(u) - divergence(p))
        return (new, new + theta * (new - x), u, p), None

    first = x, x, jnp.zeros_like(data), jnp.zeros((2, *x.shape), x.dtype)
    return jax.lax.scan(step, first, sizes)[0][0]


def total_variation(A, data, weight):
    terms = fn.Separable([fn.SquaredError(data), fn.L21(weight)])
    return jaxpd.composite(fn.Zero(), terms, op.vstack([A, op.Gradient(A.input_shape)]))


def unrolled(problem, x, sizes):
    method = jaxpd.PrimalDual(*sizes)
    return jaxpd.run(problem, method, len(sizes[0]), state=method.init(problem, x))[0].x


def deblurring(side=96, steps=10, updates=200, weight=0.003):
    """The peak signal-to-noise ratio on an unseen photograph, after training the step sizes."""
    bell = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))
    kernel = (np.outer(bell, bell) / bell.sum() ** 2).astype(np.float32)
    clean = np.stack([photograph(name, side) for name in ("coins", "moon", "text", "camera")])
    blurred = scipy.ndimage.convolve(clean, kernel[None], mode="wrap")
    blurred += 0.01 * np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    train, test = (blurred[:-1], clean[:-1]), (blurred[-1], clean[-1])
    first = tuple(jnp.full(steps, size) for size in (0.33, 0.33, 1.0))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, updates), b2=0.9)

    def decibels(x, clean):
        return 10 * jnp.log10(jnp.mean((x - clean) ** 2))

    def problem(pair):
        return total_variation(op.Convolution(kernel, (side, side)), pair[0], weight)

    tuned, _ = tune(
        jaxpd.PrimalDual(*first),
        problem,
        train,
        loss=lambda state, pair: decibels(state.x, pair[1]),
        start=lambda pair: pair[0],
        num_updates=updates,
    )

    transfer = np.fft.rfft2(np.roll(np.pad(kernel, (0, side - 9)), (-4, -4), (0, 1)))

    def blur(x):
        return jnp.fft.irfft2(transfer * jnp.fft.rfft2(x))

    def loss(free, data, clean):
        sizes = jnp.exp(free[0]), jnp.exp(free[1]), free[2]
        return decibels(total_variation_by_hand(blur, blur, data, weight, data, sizes), clean)

    @jax.jit
    def update(free, state):
        gradient = jax.grad(lambda free: jax.vmap(loss, (None, 0, 0))(free, *train).mean())(free)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(free, change), state

    free = jnp.log(first[0]), jnp.log(first[1]), first[2]
    state = optimizer.init(free)
    for _ in range(updates):
        free, state = update(free, state)
    untrained, ours = (
        -decibels(unrolled(problem(test), test[0], sizes), test[1])
        for sizes in (first, jax.tree.leaves(tuned))
    )
    print(
        f"{steps} steps of deblurring: {untrained:.2f} dB untrained, {ours:.2f} dB by tune, "
        f"{-loss(free, *test):.2f} dB by hand"
    )


def mri(side=128, steps=30):
    """Two losses of the same arguments, ours and one by hand, for four coils."""
    rng, (rows, columns) = np.random.default_rng(0), np.indices((side, side)) / side
    corners = [(rows - a) ** 2 + (columns - b) ** 2 for a, b in np.ndindex(2, 2)]
    coils = np.exp((1j - 2) * np.stack(corners))
    coils = (coils / np.linalg.norm(coils, axis=0)).astype(np.complex64)
    mask = np.broadcast_to(rng.random(side) < 0.3, (side, side)).astype(np.float32)
    clean = photograph("shepp_logan_phantom", side)

    def forward(x):
        return mask * jnp.fft.fft2(coils * x, norm="ortho")

    def adjoint(u):
        return jnp.sum(coils.conj() * jnp.fft.ifft2(mask * u, norm="ortho"), 0)

    def error(x):
        return jnp.mean(((x - clean) * (x - clean).conj()).real)

    def ours(parameters, data):
        problem = total_variation(op.FromFunction(forward, (side, side)), data, parameters[0])
        return error(unrolled(problem, adjoint(data), parameters[1]))

    def by_hand(parameters, data):
        weight, sizes = parameters
        return error(total_variation_by_hand(forward, adjoint, data, weight, adjoint(data), sizes))

    sizes = tuple(jnp.full(steps, size) for size in (0.33, 0.33, 1.0))
    return ours, by_hand, ((jnp.float32(0.01), sizes), forward(clean))


def filters(count=24, side=64, batch=8, steps=6):
    """The same for denoising a batch with 5 × 5 filters."""
    rng, clean = np.random.default_rng(0), photograph("camera", side)
    noisy = clean + 0.1 * rng.standard_normal((batch, side, side), np.float32)

    def restore(kernels, image):
        bank = op.FilterBank(kernels, image.shape)
        problem = jaxpd.composite(fn.SquaredError(image), fn.L1(), bank)
        return unrolled(problem, image, [jnp.full(steps, size) for size in (0.5, 5.0, 1.0)])

    def restore_by_hand(kernels, image):
        def bank(x):
            padded, flipped = jnp.pad(x, 2, "wrap")[None, None], kernels[:, None, ::-1, ::-1]
            return jax.lax.conv(padded, flipped, (1, 1), "VALID", precision="highest")[0]

        def step(carry, _):
            x, ahead, u = carry
            u = jnp.clip(u + 5.0 * bank(ahead), -1, 1)
            new = (x - 0.5 * (jax.linear_transpose(bank, x)(u)[0] - image)) / 1.5
            return (new, 2 * new - x, u), None

        first = image, image, jnp.zeros((count, side, side), image.dtype)
        return jax.lax.scan(step, first, length=steps)[0][0]

    def loss_of(restore):
        return lambda k, noisy: jnp.mean((jax.vmap(restore, (None, 0))(k, noisy) - clean) ** 2)

    kernels = 0.01 * rng.standard_normal((count, 5, 5), np.float32)
    return loss_of(restore), loss_of(restore_by_hand), jax.device_put((kernels, noisy))


def seconds(work):
    begin = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - begin, result


def race(title, ours, by_hand, arguments, compiles=3, calls=21):
    """Print the times of both gradients, after checking that they agree."""

    def compiled(loss):
        jax.clear_caches()
        return seconds(lambda: jax.jit(jax.grad(loss)).lower(*arguments).compile())

    pairs = [[compiled(loss) for loss in (ours, by_hand)] for _ in range(compiles)]
    programs = [program for _, program in pairs[-1]]
    found, expected = (np.hstack(jax.tree.leaves(p(*arguments))).ravel() for p in programs)
    np.testing.assert_allclose(found, expected, atol=1e-2 * np.abs(expected).max())
    compiling = np.array([[elapsed for elapsed, _ in pair] for pair in pairs])
    running = np.array(
        [[seconds(lambda p=p: p(*arguments))[0] for p in programs] for _ in range(calls)]
    )
    for name, times in {"compiling": compiling, "a gradient": running}.items():
        (own, hand), ratios = np.median(times, 0), times[:, 0] / times[:, 1]
        print(
            f"{title}, {name}: {own:.3g} s, by hand {hand:.3g} s; ratio {np.median(ratios):.2f} "
            f"({ratios.min():.2f} to {ratios.max():.2f})"
        )


WORK = {
    "deblurring": deblurring,
    "mri": lambda: race("30 steps of four-coil MRI", *mri()),
    "filters": lambda: [race(f"{count} filters", *filters(count)) for count in (4, 24)],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of {', '.join(WORK)}")
    rows = parser.parse_args().rows or WORK
    if unknown := set(rows) - set(WORK):
        parser.error(f"there is no row {unknown.pop()}")
    for row in rows:
        WORK[row]()
