"""A fixed number of steps, differentiated by unrolling them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import PyTree, as_count, eps, norm
from jaxpd._core.pairs import from_pairs, to_pairs
from jaxpd._core.sharding import automatic_axes
from jaxpd._methods.methods import Method, check_method
from jaxpd._methods.state import State
from jaxpd._packed import point_on_pairs
from jaxpd._problem import Problem, check_problem, has_complex_variables, real_form

STORED_WHOLE = 32
"""Reverse mode stores every step of a run this short, and so repeats none."""


def run(
    problem: Problem,
    method: Method,
    num_steps: int,
    *,
    state: State | None = None,
    observe: Callable[[State], PyTree] | None = None,
) -> tuple[State, PyTree]:
    """Take `num_steps` steps of `method`.

    Derivatives go through the unrolled steps. Reverse mode stores up to 32 steps whole. Of a
    longer run it stores about 2√num_steps, and computes the steps a second time.

    Args:
        problem: The problem.
        method: `PrimalDual`, `Adaptive`, or `Joint`, `Splitting` or `Linearized` with a schedule.
        num_steps: How many steps to take. It is static under `jax.jit`.
        state: Where to go on from. The default is `method.init(problem)`. Its norms, scalings and
            decompositions are made again only if their data have changed.
        observe: What to record of the state after each step.

    Returns:
        The last state, and the observations stacked along a first axis (`None` without `observe`).

    Examples:
        >>> lasso = jaxpd.composite(fn.L1(1.0), fn.SquaredError([3.0, 0.5]), np.eye(2))
        >>> state, first = jaxpd.run(lasso, jaxpd.Adaptive(), 50, observe=lambda state: state.x[0])
        >>> print(first.shape, np.round(first[-1], 2))
        (50,) 2.0
    """
    check_problem(problem)
    check_method(method)
    if state is not None and not isinstance(state, State):
        raise TypeError(
            f"state must be a State, not {type(state).__name__}; to start from a point, pass "
            "method.init(problem, x, y, multiplier)."
        )
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of the state, not {observe!r:.60}.")
    count = as_count(num_steps, "num_steps")
    return _run(problem, method, count, state, observe)


@partial(jax.jit, static_argnums=(2, 4))
@automatic_axes
def _run(
    problem: Problem,
    method: Method,
    num_steps: int,
    state: State | None,
    observe: Callable[[State], PyTree] | None,
) -> tuple[State, PyTree]:
    if not has_complex_variables(problem):
        return _unrolled(problem, method, num_steps, state, observe)
    if state is not None:
        point_on_pairs(problem, state.x, state.y, state.multiplier, "state.")  # for its errors
        state = _converted(to_pairs, state)
    as_complex = partial(_converted, from_pairs)
    watch = None if observe is None else lambda state: observe(as_complex(state))
    state, trace = _unrolled(real_form(problem), method, num_steps, state, watch)
    return as_complex(state), trace


def _converted(convert: Callable[[PyTree], PyTree], state: State) -> State:
    names = "x", "y", "multiplier", "x_velocity", "y_velocity"
    return replace(state, **{name: convert(getattr(state, name)) for name in names})


def _unrolled(
    problem: Problem,
    method: Method,
    num_steps: int,
    state: State | None,
    observe: Callable[[State], PyTree] | None,
) -> tuple[State, PyTree]:
    state = method.init(problem) if state is None else _resumed(problem, method, state)
    # What the compiler knows of a fresh state would round its steps unlike a resumed run's.
    state = jax.lax.optimization_barrier(state)
    factors = state.factors  # left out of the carry, so that no checkpoint holds a copy

    def step(state: State, _: None) -> tuple[State, PyTree]:
        state = method.step(problem, replace(state, factors=factors))
        return replace(state, factors={}), None if observe is None else observe(state)

    def stretch(length: int, state: State, _: None = None) -> tuple[State, PyTree]:
        return jax.lax.scan(step, state, length=length)

    if num_steps <= STORED_WHOLE:
        state, trace = stretch(num_steps, replace(state, factors={}))
        return replace(state, factors=factors), trace
    length = _stretch_length(num_steps)
    count, rest = divmod(num_steps, length)
    remembered = jax.checkpoint(partial(stretch, length), prevent_cse=False)
    state, trace = jax.lax.scan(remembered, replace(state, factors={}), length=count)
    trace = jax.tree.map(lambda leaf: leaf.reshape(count * length, *leaf.shape[2:]), trace)
    if rest:
        state, tail = stretch(rest, state)
        trace = jax.tree.map(lambda head, tail: jnp.concatenate([head, tail]), trace, tail)
    return replace(state, factors=factors), trace


def _stretch_length(num_steps: int) -> int:
    """About √num_steps. A divisor is preferred, since a remainder compiles the step twice."""
    root = math.isqrt(num_steps)
    divisors = [n for n in range(root // 2, 2 * root + 1) if num_steps % n == 0]
    return min(divisors, key=lambda n: abs(n - root), default=root)


def _resumed(problem: Problem, method: Method, state: State) -> State:
    """The state with products and factors for this problem, to the last bit if they were."""
    fresh = method.prepared(problem, state)
    old, new = (state.products, state.factors), (fresh.products, fresh.factors)
    if jax.tree.map(jnp.shape, old) != jax.tree.map(jnp.shape, new):
        return fresh

    def keep_bits(old: Array, new: Array) -> Array:
        if not jnp.issubdtype(new.dtype, jnp.floating):
            return new
        old = jax.lax.stop_gradient(jnp.asarray(old, new.dtype))
        same = norm(old - new) <= 64 * eps(new) * norm(new)
        return jnp.where(same, old + (new - jax.lax.stop_gradient(new)), new)

    products, factors = jax.tree.map(keep_bits, old, new)
    return replace(fresh, products=products, factors=factors)
