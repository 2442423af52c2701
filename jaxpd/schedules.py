"""The parameters α, β, ε, γ and δ of the methods, and the conditions that the theorems need."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, as_float, common_dtype, is_concrete
from jaxpd._core.coefficients import Coefficients
from jaxpd._core.layout import Layout
from jaxpd._core.node import Checked, Node, assign, fields_of, validate
from jaxpd._core.traced import Traced
from jaxpd._problem import Problem, check_problem

__all__ = ["Schedule", "check", "convex", "geometric", "minimum_norm", "strongly_convex"]


class Schedule(Node, Checked):
    """The parameters of a method at each step k = 1, 2, ….

    `alpha`, `beta` and `epsilon` are numbers or callables of k, which arrives as a float of the
    problem's dtype.

    Args:
        alpha: The step size.
        beta: The time scale. Errors fall as 1/β.
        epsilon: The weight of the Tikhonov term.
        gamma: The damping.
        delta: How far ahead the multiplier looks.
    """

    alpha: Numeric | Callable[[Array], Numeric]
    beta: Numeric | Callable[[Array], Numeric]
    epsilon: Numeric | Callable[[Array], Numeric] = 0.0
    gamma: Numeric = 1.0
    delta: Numeric = 1.0

    def __post_init__(self) -> None:
        for name, value in fields_of(self).items():
            if name in ("gamma", "delta") or not callable(value):
                assign(self, **{name: _scalar(value, name)})
            elif jax.tree_util.all_leaves([value]):
                assign(self, **{name: Traced.of(value, Layout.from_shape(()))})
        validate(self)

    def broken_rules(self) -> dict[str, Any]:
        numbers = {name: value for name, value in fields_of(self).items() if not callable(value)}
        epsilon = numbers.pop("epsilon", 0.0)
        rules = {f"{name} must be positive": value <= 0 for name, value in numbers.items()}
        return {**rules, "epsilon must not be negative": epsilon < 0}


def _scalar(value: Numeric, name: str) -> Array:
    number = as_float(value, name)
    if number.ndim:
        raise ValueError(f"{name} must be a scalar, not shape {number.shape}; sweep with jax.vmap.")
    return number


def _positive(value: Numeric, name: str) -> Array:
    number = _scalar(value, name)
    if is_concrete(number) and not float(number) > 0:
        raise ValueError(f"{name} must be positive, but is {float(number)}.")
    return number


class _PowerLaw(Node):
    """k ↦ scale·k^exponent."""

    scale: Numeric
    exponent: Numeric

    def __call__(self, k: Array) -> Array:
        return self.scale * k**self.exponent


class _Exponential(Node):
    """k ↦ base^k."""

    base: Numeric

    def __call__(self, k: Array) -> Array:
        return self.base**k


def convex(gamma: Numeric = 2.0, delta: Numeric = 0.6) -> Schedule:
    """α = 1/k, β = k, ε = 1/k³: errors fall as 1/k. Needs δ ≤ 1."""
    return Schedule(_PowerLaw(1.0, -1.0), _PowerLaw(1.0, 1.0), _PowerLaw(1.0, -3.0), gamma, delta)


def strongly_convex(
    mu: Numeric, norm: Numeric, gamma: Numeric = 3.4, delta: Numeric = 0.3
) -> Schedule:
    """α = 1/k, β = μk²/(3·norm²), ε = 1/(αβk³): errors fall as 1/k². Needs δ ≤ 1/3.

    Args:
        mu: The strong convexity of the block that is linearized or updated second.
        norm: At least the `norm_bound` of that block's operator.
        gamma: The damping.
        delta: How far ahead the multiplier looks.
    """
    mu, norm = _positive(mu, "mu"), _positive(norm, "norm")
    scale = mu / (3 * norm**2)
    return Schedule(
        _PowerLaw(1.0, -1.0), _PowerLaw(scale, 2.0), _PowerLaw(1 / scale, -4.0), gamma, delta
    )


def minimum_norm(gamma: Numeric = 2.0, delta: Numeric = 0.7) -> Schedule:
    """α = 1/k, β = k, ε = 1/√k: the iterates approach the solution of least ‖x‖² + ‖y‖²."""
    return Schedule(_PowerLaw(1.0, -1.0), _PowerLaw(1.0, 1.0), _PowerLaw(1.0, -0.5), gamma, delta)


def geometric(alpha: Numeric) -> Schedule:
    """Constant α, β = (1 + α)^k, ε = 0, γ = δ = 1: errors fall as 1/β. For `Joint` only."""
    alpha = _positive(alpha, "alpha")
    return Schedule(alpha, _Exponential(1 + alpha))


class _Method(Protocol):
    @property
    def schedule(self) -> Schedule: ...

    def growth_limits(self, problem: Problem) -> dict[str, tuple[Array, Array]]: ...


def check(method: _Method, problem: Problem, num_steps: int) -> None:
    """Check the theorems' per-step conditions for k = 1, …, `num_steps`, allowing for rounding.

    Raises:
        ValueError: Naming the first condition that is broken, and the k at which it is.
    """
    if not hasattr(method, "schedule"):
        raise TypeError(f"method must be one such as Joint(schedule), not {method!r:.60}.")
    check_problem(problem)
    steps = jnp.arange(1, as_count(num_steps, "num_steps") + 2)
    values = jax.vmap(lambda k: Coefficients.at(method.schedule, k, common_dtype(problem)))(steps)
    now = jax.tree.map(lambda value: np.asarray(value, float)[:-1], values)
    then = jax.tree.map(lambda value: np.asarray(value, float)[1:], values)
    slack = 1 + 32 * float(jnp.finfo(common_dtype(problem)).eps)
    with np.errstate(all="ignore"):
        step, next_step = now.alpha * now.beta, then.alpha * then.beta
        finite = np.isfinite([*now[:3], *then[:3]]).all(axis=0)
        conditions = {
            "alpha, beta and epsilon are finite at k and k+1": finite,
            "alpha and beta are positive": (now.alpha > 0) & (now.beta > 0),
            "epsilon is not negative": now.epsilon >= 0,
            "delta·gamma ≥ 1": now.delta * now.gamma * slack >= 1,
            "beta is nondecreasing": now.beta <= then.beta * slack,
            "delta·beta(k+1) ≤ (delta + alpha(k))·beta(k), the limit on the growth of beta": (
                now.delta * then.beta <= now.theta * slack
            ),
            "epsilon is nonincreasing": then.epsilon <= now.epsilon * slack,
        }
        for block, (norm, mu) in method.growth_limits(problem).items():
            name = (
                "norm²·((alpha·beta)²(k+1) − (alpha·beta)²(k)) ≤ alpha·beta·mu, the splitting "
                f"condition on {block} (norm = {float(norm):.6g}, strong convexity mu = "
                f"{float(mu):.6g})"
            )
            growth = float(norm) ** 2 * ((next_step / step) ** 2 - slack)
            conditions[name] = growth <= float(mu) / step * slack
    broken = ~np.array(list(conditions.values()))
    if broken.any():
        k = broken.any(axis=0).argmax()
        name = list(conditions)[broken[:, k].argmax()]
        raise ValueError(f"At k = {k + 1} the schedule breaks this condition: {name}.")
