"""Total-variation deblurring: min ½‖kernel ∗ x − blurred‖² + weight·Σ‖∇x‖ over 0 ≤ x ≤ 1.

The photograph is scikit-image's `camera`, by Lav Varshney (CC0).
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage
from scipy import ndimage

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

NOISE, WEIGHT = 0.01, 0.001


def model(blurred, kernel, weight):
    terms = fn.Separable({"fit": fn.SquaredError(blurred), "edges": fn.L21(weight)})
    blur, gradient = op.Convolution(kernel, blurred.shape), op.Gradient(blurred.shape)
    return jaxpd.composite(fn.Box(0, 1), terms, op.vstack({"fit": blur, "edges": gradient}))


def main(small: bool = False):
    """Return the photograph, the kernel, the blurred copy and the solution."""
    size, shake = (16, 3) if small else (256, 9)
    clean = skimage.transform.resize(skimage.data.camera(), (size, size))
    kernel = np.eye(shake) / shake  # the camera moved along a diagonal
    noise = NOISE * np.random.default_rng(0).standard_normal(clean.shape)
    blurred = ndimage.convolve(clean, kernel, mode="wrap") + noise
    solution = jaxpd.solve(model(blurred, kernel, WEIGHT))
    print(solution)
    return clean, kernel, blurred, solution


def draw(clean, kernel, blurred, solution):
    figure, axes = plt.subplots(1, 2, figsize=(5.4, 2.9), layout="constrained")
    for ax, title, image in zip(axes, ["Blurred", "Restored"], [blurred, solution.x], strict=True):
        psnr = -10 * np.log10(np.mean((image - clean) ** 2))
        ax.imshow(image, cmap="gray", vmin=0, vmax=1)
        ax.set_title(f"{title}: {psnr:.1f} dB")
        ax.set_axis_off()
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-deblurring.jpg")
