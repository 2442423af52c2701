"""Basis pursuit: recover a sparse signal from few measurements, by min ‖x‖₁ subject to Ax = b."""

import jax
import numpy as np

import jaxpd
from jaxpd import functions as fn


def model(sensing, measurements):
    return jaxpd.Problem(f=fn.L1(), A=sensing, b=measurements)


def main(small: bool = False):
    """Return the signal, the sensing matrix and the solution."""
    rows, length, spikes = (30, 80, 5) if small else (200, 1000, 30)
    rng = np.random.default_rng(0)
    signal = np.zeros(length)
    signal[rng.choice(length, spikes, replace=False)] = rng.standard_normal(spikes)
    sensing = rng.standard_normal((rows, length))

    solution = jaxpd.solve(model(sensing, sensing @ signal))
    print(solution)
    print(f"{np.count_nonzero(solution.x)} nonzeros; the signal has {spikes}")
    print(f"largest error {np.abs(solution.x - signal).max():.1e}")
    return signal, sensing, solution


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
