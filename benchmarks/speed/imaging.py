"""The rows on images: total-variation denoising and deblurring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from benchmarks import data
from benchmarks.speed import imaging_peers, ours, references, tasks
from benchmarks.speed.contender import Contender, Outcome, compiled, iterations
from benchmarks.speed.targets import Row, Target, speed_up

STEP_SIZES = ("PDHG, τ = 3",)
"""The peers' primal step for deblurring: at 128², 2 and 4 tie and 1 and 8 are far slower."""
SQUARED_NORM = 9
"""A bound for the blur stacked on the gradient."""


@dataclass(frozen=True)
class Deblurring(tasks.Task):
    """min ½‖kernel ∗ x − image‖² + weight · the total variation of x, over 0 ≤ x ≤ 1."""

    side: int
    weight: float = 0.001
    accuracy = 1e-4

    @cached_property
    def data(self):
        """The kernel of a camera that moved along a diagonal, its transform, and the image."""
        kernel, shape = np.eye(9) / 9, (self.side, self.side)
        wrapped = np.zeros(shape)
        np.add.at(wrapped, np.ix_(*[np.arange(-4, 5) % self.side] * 2), kernel)
        transform = scipy.fft.rfft2(wrapped)
        noise = 0.01 * np.random.default_rng(0).standard_normal(shape)
        return kernel, transform, _filtered(transform, data.noisy_photograph(self.side, 0)) + noise

    def objective(self, x):
        _, transform, image = self.data
        x = np.clip(x, 0, 1)
        variation = np.hypot(*references._gradient(x)).sum()
        return np.sum((_filtered(transform, x) - image) ** 2) / 2 + self.weight * variation

    def tight_solve(self):
        """Relaxed Chambolle–Pock, with ever shorter primal steps."""
        _, transform, image = self.data
        x, fit, field = np.clip(image, 0, 1), np.zeros_like(image), np.zeros((2, *image.shape))

        def adjoint(fit, field):
            return _filtered(transform.conj(), fit) - references._divergence(field)

        for done in range(references.MAX_ROUNDS):
            tau = max(10 / (1 + done), 0.5)
            sigma = 1 / (2 * tau)  # half of the budget for each of the two terms
            for _ in range(50):
                new_x = np.clip(x - tau * adjoint(fit, field), 0, 1)
                ahead = 2 * new_x - x
                new_fit = (fit + sigma * (_filtered(transform, ahead) - image)) / (1 + sigma)
                new_field = field + sigma / 8 * references._gradient(ahead)
                new_field /= np.maximum(1, np.sqrt(np.sum(new_field**2, axis=0)) / self.weight)
                pairs = (x, new_x), (fit, new_fit), (field, new_field)
                x, fit, field = (old + 1.8 * (new - old) for old, new in pairs)
            bound = np.minimum(adjoint(new_fit, new_field), 0).sum()
            bound -= np.sum(new_fit * (image + new_fit / 2))
            if self.objective(new_x) - bound <= self.accuracy / 10 * bound:
                break
        return new_x, bound


def _filtered(transform, x):
    return scipy.fft.irfft2(transform * scipy.fft.rfft2(x), x.shape)


def _chambolle_pock(task, *_):
    """Their Algorithm 2 (2011) with half the modulus, stopped on the duality gap."""
    import jax
    import jax.numpy as jnp

    def gradient(x):
        return jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])

    def divergence(p, q):
        return jnp.diff(p, axis=0, prepend=0.0) + jnp.diff(q, axis=1, prepend=0.0)

    def denoise(image, weight):
        def step(_, carry):
            x, ahead, p, q, tau = carry
            p, q = (u + d / (8 * tau) for u, d in zip((p, q), gradient(ahead), strict=True))
            excess = jnp.maximum(1, jnp.sqrt(p * p + q * q) / weight)
            p, q, theta = p / excess, q / excess, 1 / jnp.sqrt(1 + tau)
            new = (x + tau * (divergence(p, q) + image)) / (1 + tau)
            return new, new + theta * (new - x), p, q, theta * tau

        def is_unfinished(carry):
            x, (down, across), v = carry[0], gradient(carry[0]), divergence(*carry[2:4])
            value = jnp.sum((x - image) ** 2 / 2 + weight * jnp.sqrt(down**2 + across**2))
            return value + jnp.sum(v * (image + v / 2)) > task.accuracy * value

        def twenty_steps(carry):
            return jax.lax.fori_loop(0, 20, step, carry)

        start = image, image, 0 * image, 0 * image, 1.0
        return jax.lax.while_loop(is_unfinished, twenty_steps, start)[0]

    return compiled(denoise, task.data, task.weight)


def _solve(task, *_):
    import jaxpd
    from jaxpd import functions as fn
    from jaxpd import operators as op

    kernel, _, image = task.data

    def call():
        terms = fn.Separable((fn.SquaredError(image), fn.L21(task.weight)))
        stack = op.vstack((op.Convolution(kernel, image.shape), op.Gradient(image.shape)))
        solution = jaxpd.solve(jaxpd.composite(fn.Box(0, 1), terms, stack), tol=task.accuracy)
        return Outcome(np.asarray(solution.x), f"{solution.steps} steps", bool(solution.converged))

    return call


def _step_sizes(form):
    tau = float(form.rpartition(" ")[2])
    return tau, 1 / (SQUARED_NORM * tau)


def _pyproximal(task, form, count):
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    _, transform, image = task.data
    shape, pixels = image.shape, image.ravel()
    blur = pylops.FunctionOperator(
        lambda x: _filtered(transform, x.reshape(shape)).ravel(),
        lambda u: _filtered(transform.conj(), u.reshape(shape)).ravel(),
        image.size,
        image.size,
    )
    stack = pylops.VStack([blur, pylops.Gradient(shape, kind="forward", edge=False)])
    terms = [pyproximal.L2(b=pixels), pyproximal.L21(ndim=2, sigma=task.weight)]
    g, box = pyproximal.VStack(terms, nn=[image.size, 2 * image.size]), pyproximal.Box(0, 1)
    return lambda: PrimalDual(box, g, stack, pixels, *_step_sizes(form), niter=count).reshape(shape)


def _scico(task, form, count):
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import PDHG

    class Box(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, v, lam=1.0, **_):
            return jnp.clip(v, 0, 1)

    kernel, image = jnp.asarray(task.data[0]), jnp.asarray(task.data[2])
    blur = linop.CircularConvolve(kernel, image.shape, input_dtype=image.dtype, h_center=(4, 4))
    gradient = linop.FiniteDifference(image.shape, input_dtype=image.dtype, append=0)
    stack = linop.VerticalStack((blur, gradient))
    terms = [loss.SquaredL2Loss(y=image), task.weight * functional.L21Norm()]
    g = functional.SeparableFunctional(terms)
    quiet = {"fields": {"Iter": "%d"}, "itstat_func": lambda s: (s.itnum,)}

    def solve(steps=count):
        sizes = _step_sizes(form)
        solver = PDHG(Box(), g, stack, *sizes, x0=image, maxiter=steps, itstat_options=quiet)
        return np.asarray(solver.solve())

    solve(2)  # its operations compile here
    return solve


CHAMBOLLE_POCK = Contender("Chambolle–Pock in JAX", "jax", _chambolle_pock, uses_jax=True)
SOLVE = Contender("jaxpd", "jaxpd", _solve, uses_jax=True)
PYPROXIMAL = Contender("PyProximal", "pyproximal", _pyproximal, STEP_SIZES, iterations(160))
SCICO = Contender("SCICO", "scico", _scico, STEP_SIZES, iterations(160), uses_jax=True)


def rows(quick=False):
    side = 51 if quick else 512
    libraries = [imaging_peers.SCIKIT_IMAGE, imaging_peers.PYPROXIMAL, imaging_peers.SCICO]
    by_hand = Target("time over that of plain JAX", ("jaxpd",), CHAMBOLLE_POCK.name, 1.3, True)
    memory = Target("peak memory", ("jaxpd",), None, None, True, "memory")

    def row(title, task, contenders, targets):
        entries = [(task, contender) for contender in contenders]
        return Row(f"Total-variation {title}, {task.side:,}², to 1e-4", entries, targets)

    return {
        "tv": row(
            "denoising",
            tasks.Denoising(side),
            [ours.SOLVE, CHAMBOLLE_POCK, *libraries],
            [speed_up([imaging_peers.SCIKIT_IMAGE], 25), by_hand],
        ),
        "tv-large": row(
            "denoising",
            tasks.Denoising(4 * side),
            [ours.SOLVE, CHAMBOLLE_POCK],
            [by_hand._replace(bound=None), memory],
        ),
        "deblurring": row(
            "deblurring",
            Deblurring(side),
            [SOLVE, PYPROXIMAL, SCICO],
            [speed_up([PYPROXIMAL, SCICO], 2)],
        ),
    }
