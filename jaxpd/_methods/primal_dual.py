"""`PrimalDual`: Chambolle and Pock's steps, with sizes that the user gives or learns."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core.arrays import Numeric, PyTree, as_float
from jaxpd._core.layout import concatenate, split
from jaxpd._core.node import Checked, assign, fields_of, validate
from jaxpd._core.sharding import automatic_axes
from jaxpd._methods.half_steps import ascend, descend, in_bands
from jaxpd._methods.methods import Method
from jaxpd._methods.state import State
from jaxpd._packed import Point, pack, pack_point, unpack, unpack_point
from jaxpd._problem import Problem, check_problem, is_composite
from jaxpd.functions import Structured


class PrimalDual(Method, Checked):
    """The method of Chambolle and Pock (2011) for `composite(f, g, M)`, with free step sizes.

        λ⁺ = prox of σg* at λ + σMx̄      x⁺ = prox of τf at x − τMᵀλ⁺      x̄⁺ = x⁺ + θ(x⁺ − x)

    It has no scaling, norm estimate or restart. With constant sizes it converges if θ = 1 and
    τσ‖M‖² < 1; trained sizes often break that rule. Each argument is a number, or a vector with one
    entry for each step, whose last entry then stays. `step` may be given another problem at each
    call, so a `scan` over stacked weights is a learned primal-dual network.

    Args:
        primal_step: τ > 0.
        dual_step: σ > 0.
        extrapolation: θ.

    Examples:
        >>> lasso = jaxpd.composite(fn.L1(1.0), fn.SquaredError([3.0, 0.5]), np.eye(2))
        >>> state, _ = jaxpd.run(lasso, jaxpd.PrimalDual([2.0, 1.0], 0.9), 30)
        >>> print(np.round(state.x, 2))
        [2. 0.]
    """

    primal_step: Numeric
    dual_step: Numeric
    extrapolation: Numeric = 1.0

    def __post_init__(self) -> None:
        for name, value in fields_of(self).items():
            value = as_float(value, name)
            if value.ndim > 1 or not value.size:
                raise ValueError(
                    f"{name} must be a number or a vector with one entry for each step, but has "
                    f"shape {value.shape}."
                )
            assign(self, **{name: value})
        validate(self)

    def broken_rules(self) -> dict[str, Any]:
        names = "primal_step", "dual_step"
        return {f"{name} must be positive": getattr(self, name) <= 0 for name in names}

    def init(
        self, problem: Problem, x: PyTree = None, y: PyTree = None, multiplier: PyTree = None
    ) -> State:
        """The state at k = 1, with x̄ = x. What is not given starts at zero."""
        _check_composite(problem)
        point = pack_point(problem, x, y, multiplier)
        return _state(problem, point, jnp.zeros_like(point.positions[0]), jnp.ones((), jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        """The state one step later. Its y is the prox of g/σ that belongs to its multiplier."""
        _check_composite(problem)
        return _step(self, problem, state)

    def prepared(self, problem: Problem, state: State) -> State:
        _check_composite(problem)
        if state.factors:  # the velocity of another method means something else
            state = replace(state, x_velocity=None)
        return _state(problem, *_read(problem, state), jnp.asarray(state.k))


def _check_composite(problem: Problem) -> None:
    check_problem(problem)
    if not is_composite(problem):
        raise TypeError(
            "PrimalDual takes a problem from composite(f, g, M) or qp. Write Ax = b as "
            "composite(f, Box(b, b), A), or use Adaptive() for a general Problem."
        )


@jax.jit
@automatic_axes
def _step(method: PrimalDual, problem: Problem, state: State) -> State:
    (f, g), (M, _), b = pack(problem)
    ((x, _), multiplier), velocity = _read(problem, state)
    tau, sigma, theta = (_at(sizes, state.k, b.dtype) for sizes in fields_of(method).values())
    terms, bands = zip(*in_bands(g, M, b), strict=True)
    multipliers = split(multiplier.ravel(), [A.target.packed_shape for A in bands])

    ys = []
    for i, (term, A) in enumerate(zip(terms, bands, strict=True)):
        ascended = ascend(multipliers[i], sigma, [A], [x + velocity])
        multipliers[i] = term.conjugate_prox(ascended, sigma)
        ys.append(_partner(term, ascended, multipliers[i], sigma))
    new = descend(f, x, tau, bands, multipliers)

    y, multiplier = (concatenate(parts).reshape(b.shape) for parts in (ys, multipliers))
    return _state(problem, Point((new, y), multiplier), theta * (new - x), state.k + 1)


def _partner(g: Structured, ascended: Array, multiplier: Array, sigma: Array) -> Array:
    """The y at which the multiplier is a subgradient of g."""
    if g.entrywise:  # this prox is cheap, and puts y exactly on its bounds and kinks
        return g.prox_in_metric(ascended / sigma, 1 / sigma)
    return (ascended - multiplier) / sigma


def _at(sizes: Array, k: Array, dtype: Any) -> Array:
    sizes = jnp.asarray(sizes, dtype)
    return sizes[jnp.minimum(k, len(sizes)) - 1] if sizes.ndim else sizes


def _read(problem: Problem, state: State) -> tuple[Point, Array]:
    """The packed point, and x̄ − x."""
    point = pack_point(problem, state.x, state.y, state.multiplier, "state.")
    return point, pack_point(problem, state.x_velocity, None, None, "state.").positions[0]


def _state(problem: Problem, point: Point, velocity: Array, k: Array) -> State:
    x_velocity, _ = unpack(problem, (velocity, point.positions[1]))
    return State(*unpack_point(problem, point), k, x_velocity, None, {}, {})
