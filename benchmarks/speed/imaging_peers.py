"""The peers on total-variation denoising. None stops on a gap, so each gets an iteration count."""

import numpy as np

from benchmarks.speed.contender import Contender, iterations

STEP_SIZES = ("PDHG, τ = 0.02", "PDHG, τ = 0.01")
"""The primal steps that are tried. The dual step is the largest that goes with each."""


def _step_sizes(form):
    primal = float(form.rpartition(" ")[2])
    return primal, 1 / (8 * primal)


def _scikit_image(task, _, count):
    from skimage.restoration import denoise_tv_chambolle

    return lambda: denoise_tv_chambolle(task.data, task.weight, eps=0, max_num_iter=count)


def _pyproximal(task, form, count):
    import pylops
    import pyproximal
    from pyproximal.optimization.primaldual import PrimalDual

    shape, pixels = task.data.shape, task.data.ravel()
    if form == "TV.prox":
        variation = pyproximal.TV(shape, task.weight, niter=count, rtol=0)
        return lambda: variation.prox(pixels, 1.0).reshape(shape)
    fit, norm = pyproximal.L2(b=pixels), pyproximal.L21(ndim=2, sigma=task.weight)
    gradient = pylops.Gradient(shape, kind="forward", edge=False)
    steps = _step_sizes(form)
    return lambda: PrimalDual(fit, norm, gradient, pixels, *steps, niter=count).reshape(shape)


def _scico(task, form, count):
    import jax.numpy as jnp
    from scico import functional, linop, loss
    from scico.optimize import PDHG

    image = jnp.asarray(task.data)
    gradient = linop.FiniteDifference(image.shape, input_dtype=image.dtype, append=0)
    fit, norm = loss.SquaredL2Loss(y=image), task.weight * functional.L21Norm()
    options = {"x0": image, "maxiter": count}
    options["itstat_options"] = {"fields": {"Iter": "%d"}, "itstat_func": lambda s: (s.itnum,)}

    def solve(**changes):
        return np.asarray(
            PDHG(fit, norm, gradient, *_step_sizes(form), **options | changes).solve()
        )

    solve(maxiter=2)  # its operations compile here
    return solve


SCIKIT_IMAGE = Contender(
    "scikit-image", "scikit-image", _scikit_image, ("Chambolle",), iterations(600)
)
PYPROXIMAL = Contender(
    "PyProximal", "pyproximal", _pyproximal, (*STEP_SIZES, "TV.prox"), iterations(100)
)
SCICO = Contender("SCICO", "scico", _scico, STEP_SIZES, iterations(100), uses_jax=True)
