"""Total-variation denoising of a photograph: min ½‖x − noisy‖² + weight·Σ‖∇x‖."""

import jax
import photograph

import jaxpd
from jaxpd import functions as fn
from jaxpd import operators as op

NOISE, WEIGHT = 0.1, 0.08


def model(noisy, weight):
    return jaxpd.composite(fn.SquaredError(noisy), fn.L21(weight), op.Gradient(noisy.shape))


def main(small: bool = False):
    """Return the photograph, its noisy copy and the solution."""
    size = 16 if small else 256
    clean = photograph.load(size)
    noisy = clean + photograph.noise(NOISE, clean.shape)
    solution = jaxpd.solve(model(noisy, WEIGHT))
    print(solution)
    return clean, noisy, solution


def draw(clean, noisy, solution):
    return photograph.compare(clean, {"Noisy": noisy, "Denoised": solution.x})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(*main()).savefig("gallery-denoising.jpg")
