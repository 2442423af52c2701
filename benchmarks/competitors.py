"""The methods that the paper compares with, on min ‖x − b‖₁ + g(y) subject to x = My.

Each is a pytree with `init(problem)` and `step(problem, state)`, starts from zero, and unless it
says otherwise costs two products with M a step. A state has `x` and `y`, and `mean` where the
method's theory is about an average of them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import matmul


class Regression(NamedTuple):
    """Least absolute deviations with g(y) = l1 ‖y‖₁ + mu/2 ‖y‖². `norm` is L ≥ ‖M‖."""

    matrix: Array
    target: Array
    l1: Array
    mu: Array
    norm: Array

    def apply(self, y):
        return matmul(self.matrix, y)

    def adjoint(self, p):
        return matmul(p, self.matrix)

    def zeros(self):
        return jnp.zeros_like(self.target), jnp.zeros_like(self.matrix[0])

    def penalty_prox(self, v, step):
        return _shrink(v, step * self.l1) / (1 + step * self.mu)

    def loss_prox(self, v, step):
        return self.target + _shrink(v - self.target, step)

    def dual_step(self, p, image, rho):
        """The next multiplier, and the x at which it is a subgradient of the loss."""
        new = jnp.clip(p + rho * (image - self.target), -1, 1)
        return new, image + (p - new) / rho


def _shrink(v, threshold):
    return v - jnp.clip(v, -threshold, threshold)


def _method(cls):
    return jax.tree_util.register_dataclass(dataclass(frozen=True)(cls))


class Mean(NamedTuple):
    """A running weighted average of x and y."""

    x: Array
    y: Array
    weight: Array

    @classmethod
    def empty(cls, problem):
        return cls(*problem.zeros(), jnp.zeros((), problem.target.dtype))

    def add(self, x, y, weight):
        share = weight / (self.weight + weight)
        return Mean(
            self.x + share * (x - self.x), self.y + share * (y - self.y), self.weight + weight
        )


@_method
class ADMM:
    """ADMM on x = Mz and y = z, with one inverse of I + MMᵀ for all steps."""

    rho: float

    class State(NamedTuple):
        x: Array
        y: Array
        x_dual: Array
        y_dual: Array
        inverse: Array
        mean: Mean

    def init(self, problem):
        gram = matmul(problem.matrix, problem.matrix.T)
        inverse = jnp.linalg.inv(gram + jnp.eye(len(gram), dtype=gram.dtype))
        return self.State(*problem.zeros(), *problem.zeros(), inverse, Mean.empty(problem))

    def step(self, problem, s):
        near_x, near_y = s.x - s.x_dual, s.y - s.y_dual
        correction = matmul(s.inverse, near_x - problem.apply(near_y))
        to_x = near_x - correction + s.x_dual
        to_y = near_y + problem.adjoint(correction) + s.y_dual
        x, y = problem.loss_prox(to_x, 1 / self.rho), problem.penalty_prox(to_y, 1 / self.rho)
        return self.State(x, y, to_x - x, to_y - y, s.inverse, s.mean.add(x, y, 1.0))


@_method
class ChambollePock:
    """Chambolle and Pock's method, with dual step ρ and primal step 0.999/(ρL²)."""

    rho: float

    class State(NamedTuple):
        x: Array
        y: Array
        p: Array
        extrapolated: Array
        rho: Array
        tau: Array
        mean: Mean

    def init(self, problem):
        (x, y), rho = problem.zeros(), self._first_rho(problem.norm)
        return self.State(x, y, x, y, rho, 0.999 / (rho * problem.norm**2), Mean.empty(problem))

    def step(self, problem, s):
        p, x = problem.dual_step(s.p, problem.apply(s.extrapolated), s.rho)
        y = problem.penalty_prox(s.y - s.tau * problem.adjoint(p), s.tau)
        theta = self._extrapolation(problem, s.tau)
        mean = s.mean.add(x, y, s.rho)
        return self.State(x, y, p, y + theta * (y - s.y), s.rho / theta, s.tau * theta, mean)

    def _first_rho(self, norm):
        return jnp.asarray(self.rho, norm.dtype)

    def _extrapolation(self, problem, tau):
        return 1.0


@_method
class AcceleratedChambollePock(ChambollePock):
    """CP-scvx: the form for a strongly convex g. Its first dual step is `rho`/L."""

    def _first_rho(self, norm):
        return self.rho / norm

    def _extrapolation(self, problem, tau):
        return 1 / jnp.sqrt(1 + 2 * problem.mu * tau)


class _PDAState(NamedTuple):
    x: Array
    y: Array
    image: Array
    centre: Array
    y_hat: Array
    hat_image: Array
    y_tilde: Array
    tau: Array

    @classmethod
    def first(cls, problem):
        (x, y), one = problem.zeros(), jnp.ones_like(problem.norm)
        return cls(x, y, x, x, y, x, y, one)

    def next_centre(self, x, image, gain):
        return self.centre + gain * (image - x - (1 - self.tau) * (self.image - self.x))


@_method
class NewPDA1:
    """Algorithm 1 of Tran-Dinh and Zhu (arXiv 1903.05282), with τ = c/(k + c).

    `ratio` is ‖p*‖/‖y*‖: the recommended first ρ needs the solution.
    """

    c: float
    ratio: float
    gamma: float = 0.999

    def init(self, problem):
        return _PDAState.first(problem)

    def step(self, problem, s):
        rho = jnp.sqrt(self.gamma / (1 - self.gamma)) * self.ratio / (problem.norm * s.tau)
        beta, tau = self.gamma / (problem.norm**2 * rho), 1 / (1 / s.tau + 1 / self.c)
        p, x = problem.dual_step(s.centre, s.hat_image, rho)
        y = problem.penalty_prox(s.y_hat - beta * problem.adjoint(p), beta)
        image, momentum = problem.apply(y), tau * (1 - s.tau) / s.tau
        centre = s.next_centre(x, image, (1 - self.gamma) * rho)
        y_hat, hat_image = y + momentum * (y - s.y), image + momentum * (image - s.image)
        return _PDAState(x, y, image, centre, y_hat, hat_image, s.y_tilde, tau)


@_method
class NewPDA2:
    """Their Algorithm 2, for a strongly convex g. It needs a third product a step.

    With `c`, τ = c/(k + c). Without, τ follows Nesterov's recursion.
    """

    gamma: float
    c: float | None = None

    def init(self, problem):
        return _PDAState.first(problem)

    def step(self, problem, s):
        if self.c is None:
            share, tau = 1 / 2, s.tau / 2 * (jnp.sqrt(s.tau**2 + 4) - s.tau)
        else:
            share, tau = self.c * (self.c - 1) / (2 * self.c - 1), 1 / (1 / s.tau + 1 / self.c)
        big_gamma = 2 - 1 / self.gamma
        rho = share * big_gamma * problem.mu / (problem.norm * s.tau) ** 2
        short = 1 / (rho * problem.norm**2)
        long = big_gamma * short / s.tau
        p, x = problem.dual_step(s.centre, s.hat_image, rho)
        slope = problem.adjoint(p)
        y_tilde = problem.penalty_prox(s.y_tilde - long * slope, long)
        y = problem.penalty_prox(s.y_hat - short * slope, short)
        image, y_hat = problem.apply(y), (1 - tau) * y + tau * y_tilde
        centre = s.next_centre(x, image, (1 - self.gamma) * rho)
        return _PDAState(x, y, image, centre, y_hat, problem.apply(y_hat), y_tilde, tau)


@_method
class SemiAPD:
    """Scheme (43) of Luo and Zhang (arXiv 2109.13467v2). β starts at mu, or at 1 if that is 0."""

    class State(NamedTuple):
        x: Array
        y: Array
        v: Array
        w: Array
        multiplier: Array
        y_image: Array
        w_image: Array
        theta: Array
        beta: Array

    def init(self, problem):
        (x, y), one = problem.zeros(), jnp.ones_like(problem.norm)
        beta = jnp.where(problem.mu > 0, problem.mu, one)
        return self.State(x, y, x, y, x, x, x, one, beta)

    def step(self, problem, s):
        # The scheme's γ equals θ throughout, since the loss is not strongly convex.
        alpha = jnp.sqrt(s.theta * s.beta) / problem.norm
        sigma, gain = (1 + alpha) / s.theta, alpha / s.theta
        eta_g = (1 + alpha) * s.beta + problem.mu * alpha
        e, t = (1 + alpha) * s.theta / alpha**2, alpha**2 / eta_g
        x_tilde = s.x + alpha / (1 + alpha) * (s.v - s.x)
        y_tilde = s.y + alpha * s.beta / eta_g * (s.w - s.y)
        hat = s.multiplier - (s.x - s.y_image) / s.theta - gain * (s.w_image - s.y_image)

        x = problem.loss_prox(
            (sigma * s.y_image + e * x_tilde - hat) / (sigma + e), 1 / (sigma + e)
        )
        v = x + (x - s.x) / alpha
        slope = problem.adjoint(s.multiplier + gain * (v - s.w_image))
        y = problem.penalty_prox(y_tilde + t * slope, t)
        y_image = problem.apply(y)
        w, w_image = y + (y - s.y) / alpha, y_image + (y_image - s.y_image) / alpha
        multiplier = s.multiplier + gain * (v - w_image)
        theta, beta = s.theta / (1 + alpha), (s.beta + problem.mu * alpha) / (1 + alpha)
        return self.State(x, y, v, w, multiplier, y_image, w_image, theta, beta)
