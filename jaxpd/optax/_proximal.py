"""A prox as an optax transformation, exact in spite of the rounding of an update."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float, is_concrete, with_value
from jaxpd.functions import Function, traits_of
from jaxpd.optax._alignment import aligned


def proximal(
    function: Function, step_size: Numeric | Callable[[Array], Numeric]
) -> optax.GradientTransformation:
    """Apply `function.prox` to the updated parameters. Put it last in an `optax.chain`.

    After `optax.apply_updates`, the prox's zeros are exact. An entry that the prox puts on a bound
    is exactly on it if any update can put it there, and otherwise a rounding error inside. Only a
    first step from outside the domain can end a rounding error outside, and for a `Box` only if
    it is narrower than that error. A constraint that couples entries, such as a sum or a norm,
    holds to rounding. An update costs one prox, and one more projection for a set or a function of
    your own.

    Args:
        function: A function of the whole pytree of parameters. To treat leaves differently, use
            `functions.Separable` or `optax.masked`. If a mask leaves one array, the function gets
            that array. A `Separable` may name leaves that a mask leaves out, and may be written
            in dictionaries for a Flax NNX state.
        step_size: The prox's step: a number, or a schedule of the count 0, 1, …. After
            `optax.sgd` with the same step size, this is the proximal gradient method. A set's
            projection does not depend on it. `optax.inject_hyperparams(proximal)` puts it in the
            optimiser's state.
    """
    if isinstance(function, _NotASchedule):
        function = function.function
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
        following = optax.ScaleByScheduleState(optax.safe_increment(state.count))
        if not jax.tree.leaves(params):
            return updates, following
        fitted = aligned(function, params)
        step = as_float(step_size(state.count) if callable(step_size) else step_size, "step_size")
        moved = jax.tree.map(_rounded, optax.apply_updates(params, updates))
        targets = anchors = _prox(fitted, moved, step)
        if not traits_of(function).finite:
            anchors = _prox(*jax.lax.stop_gradient((fitted, params)), 0.0)
        return jax.tree.map(_update_to, targets, anchors, params, updates), following

    return optax.GradientTransformation(init, update)


class _NotASchedule(NamedTuple):
    function: Function


class _Signature(inspect.Signature):
    """`optax.inject_hyperparams` binds the arguments, and takes each callable for a schedule."""

    def bind(self, /, *arguments: Any, **keywords: Any) -> inspect.BoundArguments:
        bound = super().bind(*arguments, **keywords)
        bound.arguments["function"] = _NotASchedule(bound.arguments["function"])
        return bound


vars(proximal)["__signature__"] = _Signature.from_callable(proximal)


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
