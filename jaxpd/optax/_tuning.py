"""Training a `Tunable` or a `PrimalDual` on example problems."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpd._core.arrays import PyTree, as_count, eps, is_concrete, select
from jaxpd._core.node import build
from jaxpd._drivers.family import read_family
from jaxpd._drivers.run import run
from jaxpd._methods.primal_dual import PrimalDual
from jaxpd._methods.state import State
from jaxpd._packed import pack, pack_point
from jaxpd._problem import Problem
from jaxpd.optax._tunable import Tunable

Trainable = TypeVar("Trainable", Tunable, PrimalDual)


def tune(
    tunable: Trainable,
    make_problem: Callable[[PyTree], Problem],
    values: PyTree,
    *,
    loss: Callable[[State, PyTree], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_updates: int = 200,
    num_steps: int | None = None,
    start: Callable[[PyTree], PyTree] | None = None,
) -> tuple[Trainable, Array]:
    """Learn a schedule or step sizes for a family of problems, through unrolled steps.

    Args:
        tunable: Where to start, such as `Tunable(Linearized, 50)`, a `PrimalDual` or an earlier
            result. A `PrimalDual` keeps its shapes, so a number stays one for all steps. Its two
            step sizes are trained by their logarithms.
        make_problem: Makes one problem from one value.
        values: The training set: an array, or a pytree of arrays with a common first axis.
        loss: `loss(state, value)` scores the last state on one problem, and its mean is minimised.
            The default is the logarithm of the norm of the KKT residuals.
        optimizer: The default is Adam, with a rate that decays from 0.2.
        num_updates: How many updates to make. Each runs every problem.
        num_steps: How many steps to unroll. The default is as many as have their own parameters.
        start: `start(value)` is the x at which the steps begin. The default is zero.

    Returns:
        The `Tunable` or `PrimalDual` with the least mean loss seen, and the mean loss before each
        update.
    """
    if not isinstance(tunable, Tunable | PrimalDual):
        raise TypeError(
            "tunable must be one such as Tunable(Linearized, 50) or PrimalDual(primal_steps, "
            f"dual_steps), not {tunable!r:.60}."
        )
    if not (start is None or callable(start)):
        raise TypeError(f"start must be a function from a value to x, not {start!r:.60}.")
    count = _own_steps(tunable) if num_steps is None else as_count(num_steps, "num_steps")
    if not (loss is None or callable(loss)):
        raise TypeError(f"loss must be a function of (state, value), not {loss!r:.60}.")
    if not (num_updates := as_count(num_updates, "num_updates")):
        raise ValueError("num_updates must be at least 1.")
    values = read_family(make_problem, values)[1]
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.2, num_updates), b2=0.9)

    def score(free: Trainable, value: PyTree) -> Array:
        problem = make_problem(value)
        method = free(problem) if isinstance(free, Tunable) else _with_steps(jnp.exp, free)
        first = None if start is None else method.init(problem, start(value))
        state, _ = run(problem, method, count, state=first)
        result = _log_residual(problem, state) if loss is None else loss(state, value)
        if jnp.shape(result):
            raise ValueError(f"loss must give a scalar, but gives shape {jnp.shape(result)}.")
        return jnp.asarray(result, float)

    @jax.jit
    def train(tunable: Trainable, values: PyTree) -> tuple[Trainable, Array]:
        def mean_score(free: Trainable) -> Array:
            return jnp.mean(jax.vmap(score, (None, 0))(free, values))

        def improve(carry: Any, _: None) -> tuple[Any, Array]:
            now, state, best, least = carry
            value, gradient = jax.value_and_grad(mean_score)(now)
            best, least = select(value < least, (now, value), (best, least))
            with jax.numpy_dtype_promotion("standard"):  # Adam mixes integers and floats
                updates, state = optimizer.update(gradient, state, now)
            return (optax.apply_updates(now, updates), state, best, least), value

        free = _with_steps(jnp.log, tunable)
        carry = (free, optimizer.init(free), free, jnp.asarray(jnp.inf, float))
        (_, _, best, _), losses = jax.lax.scan(improve, carry, length=num_updates)
        return _with_steps(jnp.exp, best), losses

    best, losses = train(tunable, values)
    if is_concrete(losses) and not jnp.isfinite(losses[:2]).all():
        raise ValueError(
            "The loss or its gradient is not finite at the start. Look for NaN in values, and "
            "keep the argument of a logarithm or a root in loss above zero."
        )
    return best, losses


def _own_steps(tunable: Tunable | PrimalDual) -> int:
    if isinstance(tunable, Tunable):
        return tunable.num_steps
    lengths = [len(leaf) for leaf in jax.tree.leaves(tunable) if leaf.ndim]
    if not lengths:
        raise ValueError(
            "This PrimalDual has the same sizes for every step, so tune needs num_steps. To learn "
            "sizes for each of 10 steps, pass vectors such as np.full(10, 0.3)."
        )
    return max(lengths)


def _with_steps(change: Callable[[Array], Array], tunable: Trainable) -> Trainable:
    """A `PrimalDual` with its step sizes changed. The leaves of a `Tunable` are free already."""
    if isinstance(tunable, Tunable):
        return tunable
    tau, sigma = change(tunable.primal_step), change(tunable.dual_step)
    return build(PrimalDual, primal_step=tau, dual_step=sigma, extrapolation=tunable.extrapolation)


def _log_residual(problem: Problem, state: State) -> Array:
    point = pack_point(problem, state.x, state.y, state.multiplier)
    return jnp.log(pack(problem).squared_kkt_residual(point) + eps(point.multiplier) ** 2) / 2
