"""Moving a function's invariant arithmetic out of the loops that call it, into few kernels."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal

from jaxpd._core.reductions import SHORT, together, unhoisted


def hoisted(function: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """The same function of a short array, with all that does not depend on that array done now.

    XLA would make a kernel of each such result, and each call would trace its Python again.
    A derivative rule within it must close over no traced value, since it runs after this trace.
    """
    if like.size > SHORT:
        return function
    traced = jax.make_jaxpr(function)(like)
    whole, early, late = traced.jaxpr, list[Any](), list[Any]()
    varying = set(whole.invars)
    for equation in whole.eqns:
        if equation.effects or not varying.isdisjoint(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)
    read = _variables([*(atom for equation in late for atom in equation.invars), *whole.outvars])
    needed = [variable for variable in read if variable not in varying]
    known = dict(zip(whole.constvars, traced.consts, strict=True))
    computed = [variable for variable in needed if variable not in known]
    # From copies, or XLA would share results with other code and store each of those on its own.
    values = _run(whole, early, dict(zip(known, unhoisted(traced.consts), strict=True)), computed)
    known.update(zip(computed, together(values), strict=True))
    known = {variable: known[variable] for variable in needed}
    return lambda z: _run(whole, late, {**known, whole.invars[0]: z}, whole.outvars)[0]


def _variables(atoms: Any) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _run(whole: Any, equations: list[Any], inputs: dict[Any, Array], outputs: Any) -> list[Array]:
    part = whole.replace(constvars=[], invars=list(inputs), outvars=outputs, eqns=equations)
    return jax.core.eval_jaxpr(part, [], *inputs.values())
