"""Training a `Tunable` on example problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpd._core.arrays import PyTree, as_count, dot, eps, is_concrete, select
from jaxpd._drivers.family import read_family
from jaxpd._drivers.run import run
from jaxpd._methods.state import State
from jaxpd._problem import Problem, pack, pack_point
from jaxpd.optax._tunable import Tunable


def tune(
    tunable: Tunable,
    make_problem: Callable[[PyTree], Problem],
    values: PyTree,
    *,
    loss: Callable[[State, PyTree], Array] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    num_updates: int = 200,
) -> tuple[Tunable, Array]:
    """Learn a schedule for a family of problems, through `tunable.num_steps` unrolled steps.

    Args:
        tunable: Where to start, such as `Tunable(Linearized, 50)` or an earlier result.
        make_problem: Makes one problem from one value.
        values: The training set: an array, or a pytree of arrays with a common first axis.
        loss: `loss(state, value)` scores the last state on one problem, and its mean is minimised.
            The default is the logarithm of the norm of the KKT residuals.
        optimizer: The default is Adam, with a rate that decays from 0.2.
        num_updates: How many updates to make. Each runs every problem.

    Returns:
        The `Tunable` with the least mean loss seen, and the mean loss before each update.
    """
    if not isinstance(tunable, Tunable):
        raise TypeError(
            f"tunable must be one such as Tunable(Linearized, 50), not {tunable!r:.60}."
        )
    if not (loss is None or callable(loss)):
        raise TypeError(f"loss must be a function of (state, value), not {loss!r:.60}.")
    if not (num_updates := as_count(num_updates, "num_updates")):
        raise ValueError("num_updates must be at least 1.")
    values = read_family(make_problem, values)[1]
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.2, num_updates), b2=0.9)

    def score(tunable: Tunable, value: PyTree) -> Array:
        problem = make_problem(value)
        state, _ = run(problem, tunable(problem), tunable.num_steps)
        result = _log_residual(problem, state) if loss is None else loss(state, value)
        if jnp.shape(result):
            raise ValueError(f"loss must give a scalar, but gives shape {jnp.shape(result)}.")
        return jnp.asarray(result, float)

    @jax.jit
    def train(start: Tunable, values: PyTree) -> tuple[Tunable, Array]:
        def mean_score(tunable: Tunable) -> Array:
            return jnp.mean(jax.vmap(score, (None, 0))(tunable, values))

        def improve(carry: Any, _: None) -> tuple[Any, Array]:
            now, state, best, least = carry
            value, gradient = jax.value_and_grad(mean_score)(now)
            best, least = select(value < least, (now, value), (best, least))
            with jax.numpy_dtype_promotion("standard"):  # Adam mixes integers and floats
                updates, state = optimizer.update(gradient, state, now)
            return (optax.apply_updates(now, updates), state, best, least), value

        carry = (start, optimizer.init(start), start, jnp.asarray(jnp.inf, float))
        (_, _, best, _), losses = jax.lax.scan(improve, carry, length=num_updates)
        return best, losses

    best, losses = train(tunable, values)
    if is_concrete(losses) and not jnp.isfinite(losses[:2]).all():
        raise ValueError(
            "The loss or its gradient is not finite at the start. Look for NaN in values, and "
            "keep the argument of a logarithm or a root in loss above zero."
        )
    return best, losses


def _log_residual(problem: Problem, state: State) -> Array:
    packed = pack(problem)
    positions, multiplier = pack_point(problem, state.x, state.y, state.multiplier)
    residuals = [packed.residual(positions)]
    for f, A, x in zip(packed.functions, packed.operators, positions, strict=True):
        residuals.append(
            x - f.prox_in_metric(x - A.apply_adjoint(multiplier), jnp.ones((), x.dtype))
        )
    return jnp.log(sum(dot(r, r) for r in residuals) + eps(multiplier) ** 2) / 2
