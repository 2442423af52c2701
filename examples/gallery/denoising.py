"""Total-variation denoising of a photograph: min ½‖x − noisy‖² + weight·Σ‖∇x‖.

The photograph is scikit-image's `camera`, by Lav Varshney (CC0).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

NOISE, WEIGHT = 0.1, 0.08


def model(noisy, weight):
    return jaxpd.composite(fn.SquaredError(noisy), fn.L21(weight), op.Gradient(noisy.shape))


def main(small: bool = False):
    """Return the photograph, its noisy copy and the solution."""
    size = 16 if small else 256
    clean = skimage.transform.resize(skimage.data.camera(), (size, size))
    noisy = clean + NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    solution = jaxpd.solve(model(noisy, WEIGHT))
    print(solution)
    return clean, noisy, solution


def draw(clean, noisy, solution):
    figure, axes = plt.subplots(1, 2, figsize=(5.4, 2.9), layout="constrained")
    for ax, title, image in zip(axes, ["Noisy", "Denoised"], [noisy, solution.x], strict=True):
        psnr = -10 * np.log10(np.mean((image - clean) ** 2))
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{title}: {psnr:.1f} dB")
        ax.set_axis_off()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-denoising.jpg")
