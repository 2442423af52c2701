"""Total variation on photographs: a batch solved to `tol`, and training through ten steps."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

import jaxpd
from benchmarks.gpu.photographs import crops
from benchmarks.gpu.row import Contender, Row
from benchmarks.speed import references
from jaxpd import functions as fn
from jaxpd import operators as op

WEIGHT = 0.08


def _problem(image, weight=WEIGHT):
    return jaxpd.composite(fn.SquaredError(image), fn.L21(weight, 0), op.Gradient(image.shape))


def _differences(x, xp=jnp):
    return xp.stack([xp.diff(x, axis=0, append=x[-1:]), xp.diff(x, axis=1, append=x[:, -1:])])


def _divergence(field, xp=jnp):
    return xp.diff(field[0], axis=0, prepend=0) + xp.diff(field[1], axis=1, prepend=0)


def _step(image, weight, state, tau, sigma, theta=1.0, xp=jnp):
    """Chambolle and Pock's, as a user would write it."""
    x, ahead, field = state
    field = field + sigma * _differences(ahead, xp)
    field = field * weight / xp.sqrt(xp.maximum(xp.sum(field**2, axis=0), weight**2))
    new = (x + tau * (_divergence(field, xp) + image)) / (1 + tau)
    return new, new + theta * (new - x), field


def denoising(small):
    count, side = (2, 64) if small else (256, 256)
    _, noisy = crops(count, (side, side))

    def ours(images):
        batch = jax.vmap(lambda image: jaxpd.solve(_problem(image)))(images)
        return batch.x, batch.converged, batch.steps

    def by_loop(image):
        def step(_, carry):
            state, tau = carry
            theta = jax.lax.rsqrt(1 + 0.7 * tau)
            return _step(image, WEIGHT, state, tau, 1 / (8 * tau), theta), theta * tau

        start = image, image, jnp.zeros((2, side, side))
        return jax.lax.fori_loop(0, 150, step, (start, jnp.float32(1)))[0][0]

    def by_scikit_image(images):
        from skimage.restoration import denoise_tv_chambolle

        return denoise_tv_chambolle(images[0], WEIGHT, eps=1e-7, max_num_iter=1000)[None]

    bound = cache(lambda: references.denoising(np.float64(noisy[0]), WEIGHT, 1e-5)[1])
    return Row(
        f"Denoising {count} images of {side}²",
        (noisy,),
        ours,
        [
            Contender("JAX loop", jax.vmap(by_loop), part="150 steps, with no stopping rule"),
            Contender("scikit-image", by_scikit_image, "skimage.restoration", True, "one image"),
        ],
        lambda x: references.denoising_objective(noisy[0], WEIGHT, np.float64(x[0])) / bound() - 1,
    )


def training(small):
    """An answer is the gradient of the squared error in the weight and in each step's sizes."""
    count, side, steps = (2, 16, 3) if small else (256, 128, 10)
    clean, noisy = crops(count, (side, side))
    parameters = np.float32([WEIGHT, *np.geomspace(2, 0.2, steps), *np.geomspace(0.06, 0.6, steps)])

    def by_jaxpd(p, image):
        method = jaxpd.PrimalDual(p[1 : steps + 1], p[steps + 1 :])
        return jaxpd.run(_problem(image, p[0]), method, steps)[0].x

    def by_loop(p, image):
        def step(state, sizes):
            return _step(image, p[0], state, *sizes), None

        start = 0 * image, 0 * image, jnp.zeros((2, side, side))
        return jax.lax.scan(step, start, p[1:].reshape(2, steps).T)[0][0]

    def gradient(network):
        return jax.grad(lambda p, a, b: jnp.mean((jax.vmap(network, (None, 0))(p, a) - b) ** 2))

    def error(p):
        total = 0.0
        for image, truth in zip(np.float64(noisy), clean, strict=True):
            state = 0 * image, 0 * image, np.zeros((2, side, side))
            for tau, sigma in p[1:].reshape(2, steps).T:
                state = _step(image, p[0], state, tau, sigma, xp=np)
            total += np.mean((state[0] - truth) ** 2) / count
        return total

    direction = parameters * np.random.default_rng(0).uniform(0.5, 1.5, len(parameters))
    slope = cache(
        lambda: error(parameters + 1e-5 * direction) - error(parameters - 1e-5 * direction)
    )
    return Row(
        f"The gradient of {steps} unrolled steps on {count} images of {side}²",
        (parameters, noisy, clean),
        lambda *data: (gradient(by_jaxpd)(*data), True, steps),
        [Contender("JAX loop", gradient(by_loop))],
        lambda found: abs(2e-5 * found @ direction / slope() - 1),
    )
