"""Training with optax: a prox after each update, and schedules learned from example problems."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpd._core.arrays import (
    Numeric,
    PyTree,
    as_count,
    as_float,
    cast,
    divide,
    dot,
    eps,
    is_concrete,
    select,
)
from jaxpd._core.node import Node, static
from jaxpd._drivers.family import read_family
from jaxpd._drivers.run import run
from jaxpd._methods.methods import Joint, Linearized, Method, Splitting
from jaxpd._methods.state import State
from jaxpd.functions import Function
from jaxpd.functions.array_function import with_value
from jaxpd.problem import Problem, check_problem
from jaxpd.schedules import Schedule, convex

__all__ = ["Tunable", "proximal", "tune"]


def proximal(
    function: Function, step_size: Numeric | Callable[[Array], Numeric]
) -> optax.GradientTransformation:
    """Apply `function.prox` to the updated parameters. Put it last in an `optax.chain`.

    After `optax.apply_updates`, the prox's zeros are exact. An entry that the prox puts on a bound
    is exactly on it if any update can put it there, and otherwise a rounding error inside. Only a
    first step from outside the domain can end a rounding error outside, and for a `Box` only if
    it is narrower than that error.

    Args:
        function: A function of the whole pytree of parameters. To treat leaves differently, use
            `functions.Separable` or `optax.masked`.
        step_size: The prox's step: a number, or a schedule of the count 0, 1, …. After
            `optax.sgd` with the same step size, this is the proximal gradient method. A set's
            projection does not depend on it.
    """
    if not isinstance(function, Function):
        raise TypeError(
            f"function must be a jaxpd function such as functions.L1(0.1), not {function!r:.60}."
        )
    if not callable(step_size):
        step = as_float(step_size, "step_size")
        if step.ndim or (is_concrete(step) and not 0 <= float(step) < float("inf")):
            raise ValueError(f"step_size must be a number ≥ 0 or a schedule, not {step_size}.")

    def init(params: PyTree) -> optax.ScaleByScheduleState:
        if not all(
            jnp.issubdtype(jnp.result_type(p), jnp.floating) for p in jax.tree.leaves(params)
        ):
            raise TypeError("params must be real floats; leave the others out with optax.masked.")
        return optax.ScaleByScheduleState(jnp.zeros((), jnp.int32))

    def update(
        updates: PyTree, state: optax.ScaleByScheduleState, params: PyTree = None
    ) -> tuple[PyTree, optax.ScaleByScheduleState]:
        if params is None:
            raise ValueError("proximal needs params: call update(updates, state, params).")
        step = as_float(step_size(state.count) if callable(step_size) else step_size, "step_size")
        moved = jax.tree.map(_rounded, optax.apply_updates(params, updates))
        targets = anchors = _prox(function, moved, step)
        if not function._finite:
            anchors = _prox(*jax.lax.stop_gradient((function, params)), 0.0)
        updates = jax.tree.map(_update_to, targets, anchors, params, updates)
        return updates, optax.ScaleByScheduleState(optax.safe_increment(state.count))

    return optax.GradientTransformation(init, update)


def _prox(function: Function, params: PyTree, step: Numeric) -> PyTree:
    def restored(array: Array, given: PyTree) -> PyTree:
        # A function reads a list of scalars as one array.
        structure: Any = jax.tree.structure(given)
        return structure.unflatten([array] if structure.num_nodes == 1 else list(array.ravel()))

    return jax.tree.map(restored, function.prox(params, step), params)


def _update_to(target: Array, anchor: Array, param: Array, update: Array) -> Array:
    """The update from `param` to `target`, rounded towards `anchor`, which is in the domain."""
    param, dtype = jnp.asarray(param), jnp.result_type(param, update)
    # If the target is the projection of `param`, the domain lies beyond it.
    inward = jnp.where(anchor == target, anchor - param.astype(anchor.dtype), anchor - target)
    inward = jnp.sign(jax.lax.stop_gradient(inward))

    def nudged(value: Array, result: Array) -> Array:
        """`value`, or the next float inward if its result lies outward of the target."""
        held = jax.lax.stop_gradient(value)
        far = jnp.where(inward > 0, jnp.inf, -jnp.inf).astype(value.dtype)
        is_out = inward * (target - _rounded(result.astype(param.dtype)).astype(target.dtype)) > 0
        return _rounded(value + jnp.where(is_out, jnp.nextafter(held, far) - held, 0))

    nearest, start = _rounded(target.astype(param.dtype)), param.astype(dtype)
    difference = _rounded(nudged(nearest, nearest).astype(dtype) - start)
    difference, update = nudged(difference, start + difference), jnp.asarray(update, dtype)
    # Where the prox changed nothing, the difference can miss what the original update hits.
    hits = _rounded((start + update).astype(param.dtype)).astype(target.dtype) == target
    return with_value(difference, jnp.where(hits, update, difference))


def _rounded(x: Array) -> Array:
    # XLA may otherwise carry a 16-bit float in 32 bits from one operation to the next.
    info = jnp.finfo(x.dtype)
    if info.bits > 16:
        return x
    return jax.lax.reduce_precision(x.astype(jnp.float32), 8, info.nmant).astype(x.dtype)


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

    kind: type[Method] = static()
    num_steps: int = static()
    swap: bool = static()
    logs: dict[str, Array]
    """The logarithms of δ, of δγ − 1, and of αβ and β at k = 1."""
    logits: dict[str, Array]
    """For each step, the shares of the allowed growth of β and αβ, and the share of αβ kept."""

    def __init__(self, kind: type[Method], num_steps: int, swap: bool = False) -> None:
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
        self._set(kind=kind, num_steps=num_steps, swap=bool(swap))
        self._set(logs={name: jnp.full((), v, float) for name, v in logs.items()})
        self._set(logits={name: jnp.full(num_steps, v, float) for name, v in logits.items()})

    def __call__(self, problem: Problem) -> Method:
        """The method, with a schedule that meets the theorems' conditions on `problem`."""
        check_problem(problem)
        options: dict[str, Any] = {"swap": True} if self.swap else {}
        method = self.kind(convex(), **options)
        return method._replace(schedule=_schedule(self, method, problem))


@jax.jit
def _schedule(tunable: Tunable, method: Method, problem: Problem) -> Schedule:
    """With s = αβ, the conditions are δ(β⁺ − β) ≤ s and (s⁺)² − s² ≤ allowance·s."""
    dtype = problem._dtype
    logs, logits, limits = cast((tunable.logs, tunable.logits, method._limits(problem)), dtype)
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
    _, values, _ = read_family(make_problem, values)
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
    packed = problem._pack()
    positions, multiplier = problem._pack_point(state.x, state.y, state.multiplier)
    residuals = [packed.residual(positions)]
    for f, A, x in zip(packed.functions, packed.operators, positions, strict=True):
        residuals.append(x - f._prox_tied(x - A._adjoint(multiplier), jnp.ones((), x.dtype)))
    return jnp.log(sum(dot(r, r) for r in residuals) + eps(multiplier) ** 2) / 2
