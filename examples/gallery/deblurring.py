"""Total-variation deblurring: min ½‖kernel ∗ x − blurred‖² + weight·Σ‖∇x‖ over 0 ≤ x ≤ 1."""

import jax
import numpy as np
import photograph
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
    clean = photograph.load(size)
    kernel = np.eye(shake) / shake  # the camera moved along a diagonal
    noise = photograph.noise(NOISE, clean.shape)
    blurred = ndimage.convolve(clean, kernel, mode="wrap") + noise
    solution = jaxpd.solve(model(blurred, kernel, WEIGHT))
    print(solution)
    return clean, kernel, blurred, solution


def draw(clean, kernel, blurred, solution):
    return photograph.compare(clean, {"Blurred": blurred, "Restored": solution.x})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-deblurring.jpg")
