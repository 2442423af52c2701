"""A schedule with free parameters that always meets the theorems' conditions."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, as_count, cast, common_dtype, divide
from jaxpd._core.node import Node, assign, static
from jaxpd._methods.methods import Joint, Linearized, Scheduled, Splitting
from jaxpd._problem import Problem, check_problem
from jaxpd.schedules import Schedule, convex

_RANGE = 1e8
"""αβ and β₁ stay within this factor of 1, which keeps every schedule finite in float32."""


class Tunable(Node):
    """A method with a trainable schedule. Called on a problem, it gives the method for it.

    Its leaves are unconstrained. Whatever their values, the method passes `schedules.check` on the
    problem that it was given, for any number of steps: each leaf sets only a share of the growth
    that the theorems allow on that problem. After `num_steps` steps, β goes on growing as k, or
    as k² where strong convexity allows. ε is zero.

    Args:
        kind: `Joint`, `Splitting` or `Linearized`: the class itself.
        num_steps: How many steps have parameters of their own.
        swap: Whether `Splitting` or `Linearized` updates y first.
    """

    kind: type[Scheduled] = static()
    num_steps: int = static()
    swap: bool = static()
    _logs: dict[str, Array]
    """The logarithms of δ, of δγ − 1, and of αβ and β at k = 1."""
    _logits: dict[str, Array]
    """For each step, the shares of the allowed growth of β and αβ, and the share of αβ kept."""

    def __init__(self, kind: type[Scheduled], num_steps: int, swap: bool = False) -> None:
        if not any(kind is known for known in (Joint, Splitting, Linearized)):
            raise TypeError(
                f"kind must be the class Joint, Splitting or Linearized, not {kind!r:.60}."
            )
        if swap and kind is Joint:
            raise ValueError("swap is for Splitting and Linearized; Joint has no order.")
        if not (num_steps := as_count(num_steps, "num_steps")):
            raise ValueError("num_steps must be at least 1.")
        # The start is close to `schedules.convex()`.
        logs = {"delta": -0.5, "damping": -1.6, "step": 0.0, "beta": 0.0}
        logits = {"beta_growth": 0.4, "step_growth": -2.0, "step_kept": 5.0}
        assign(self, kind=kind, num_steps=num_steps, swap=bool(swap))
        assign(self, _logs={name: jnp.full((), v, float) for name, v in logs.items()})
        assign(self, _logits={name: jnp.full(num_steps, v, float) for name, v in logits.items()})

    def __call__(self, problem: Problem) -> Scheduled:
        """The method, with a schedule that meets the theorems' conditions on `problem`."""
        check_problem(problem)
        options: dict[str, Any] = {"swap": True} if self.swap else {}
        method = self.kind(convex(), **options)
        return method._replace(schedule=_schedule(self, method, problem))


@jax.jit
def _schedule(tunable: Tunable, method: Scheduled, problem: Problem) -> Schedule:
    """With s = αβ, the conditions are δ(β⁺ − β) ≤ s and (s⁺)² − s² ≤ allowance·s."""
    dtype = common_dtype(problem)
    logs, logits, limits = cast(
        (tunable._logs, tunable._logits, method.growth_limits(problem)), dtype
    )
    reach = jnp.log(jnp.asarray(_RANGE, dtype))
    first = {name: jnp.exp(jnp.clip(value, -reach, reach)) for name, value in logs.items()}
    delta = jnp.clip(first["delta"], 1e-3, 1e3)
    allowance = jnp.asarray(3 * _RANGE, dtype)
    for norm, mu in limits.values():
        # A little is held back, since a norm bound can round differently when computed again.
        allowance = jnp.minimum(allowance, divide(0.999 * mu, norm**2, allowance))

    def advance(now: tuple[Array, Array], share: dict[str, Array]) -> tuple[Any, Any]:
        step, beta = now
        most = jnp.sqrt(1 + jnp.minimum(allowance / step, 3))
        factor = share["step_kept"] * (1 + share["step_growth"] * (most - 1))
        next_step = jnp.clip(factor * step, jnp.minimum(step, 1 / _RANGE), _RANGE)
        return (next_step, beta + share["beta_growth"] * step / delta), now

    shares = jax.tree.map(jax.nn.sigmoid, logits)
    last, rows = jax.lax.scan(advance, (first["step"], first["beta"]), shares)
    steps, betas = map(jnp.append, rows, last)
    beta = _Beta(steps, betas, jnp.minimum(allowance / 3, last[0]), delta)
    return Schedule(_Alpha(beta), beta, jnp.zeros((), dtype), (1 + first["damping"]) / delta, delta)


class _Beta(Node):
    """k ↦ β from a table. Past its end, αβ grows by `slope` a step and β as fast as it may."""

    steps: Array
    betas: Array
    slope: Array
    delta: Array

    def step_and_beta(self, k: Numeric) -> tuple[Array, Array]:
        k = jnp.asarray(k, self.betas.dtype)
        row = jnp.minimum(k, len(self.betas))
        past, index = k - row, row.astype(jnp.int32) - 1
        step, beta = self.steps[index], self.betas[index]
        mean_step = step + self.slope * (past - 1) / 2
        return step + self.slope * past, beta + past * mean_step / self.delta

    def __call__(self, k: Numeric) -> Array:
        return self.step_and_beta(k)[1]


class _Alpha(Node):
    beta: _Beta

    def __call__(self, k: Numeric) -> Array:
        return jnp.divide(*self.beta.step_and_beta(k))
