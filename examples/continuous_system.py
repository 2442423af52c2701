"""Trace the differential equation that the methods discretise.

With a constant α, step k of a method is the state at time t = (k − 1)α of

    ẍ + (γ + μδβ) ẋ + β (∇f(x) + Aᵀλ + εx) = 0,      λ̇ = β (A(x + δẋ) − b),

up to an error proportional to α. Here f is a quadratic in the plane and the constraint is a line.
"""

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxpd
from jaxpd import functions as fn

CENTRE, A, B = np.array([2.0, 1.0]), np.array([[1.0, 2.0]]), np.array([1.0])
START = np.array([-1.0, 2.0])
MU, GAMMA, DELTA, DURATION = 0.5, 2.0, 0.6, 8


def beta(t):
    return 1 + t


def epsilon(t):
    return (1 + t) ** -3


def by_steps(alpha):
    """x at t = 1, 2, …, DURATION, by the joint method."""
    problem = jaxpd.Problem(f=fn.SquaredError(CENTRE, weight=MU), A=A, b=B)
    schedule = jaxpd.Schedule(
        alpha, lambda k: beta((k - 1) * alpha), lambda k: epsilon((k - 1) * alpha), GAMMA, DELTA
    )
    method, per_unit = jaxpd.Joint(schedule), round(1 / alpha)
    state = method.init(problem, x=START)
    _, path = jaxpd.run(problem, method, DURATION * per_unit, state=state, observe=lambda s: s.x)
    return np.asarray(path[per_unit - 1 :: per_unit])


def by_ode_solver():
    """The same points, by SciPy."""

    def derivative(t, state):
        x, velocity, multiplier = np.split(state, [2, 4])
        force = MU * (x - CENTRE) + multiplier @ A + epsilon(t) * x
        acceleration = -(GAMMA + MU * DELTA * beta(t)) * velocity - beta(t) * force
        return np.concatenate([velocity, acceleration, beta(t) * (A @ (x + DELTA * velocity) - B)])

    times, start = np.arange(1, DURATION + 1), np.concatenate([START, np.zeros(3)])
    return solve_ivp(derivative, (0, DURATION), start, t_eval=times, rtol=1e-10, atol=1e-10).y[:2].T


def main(small: bool = False):
    """Print the trajectories side by side, and return each α's largest distance from SciPy's."""
    exact = by_ode_solver()
    paths = {alpha: by_steps(alpha) for alpha in ((0.1, 0.01) if small else (0.1, 0.01, 0.001))}
    distances = {alpha: np.linalg.norm(path - exact, axis=1).max() for alpha, path in paths.items()}

    def row(label, cells):
        print(f"{label:>8}" + "".join(f"{cell:>20}" for cell in cells))

    row("t", [*(f"α = {alpha}" for alpha in paths), "ODE solver"])
    for t, points in enumerate(zip(*paths.values(), exact, strict=True), start=1):
        row(t, [f"({x:.4f}, {y:7.4f})" for x, y in points])
    row("distance", [f"{distance:.1e}" for distance in distances.values()])
    return distances


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
