"""The atoms of a CVXPY objective that are kept as functions of the catalogue.

CVXPY would write each with more variables and constraints. So it is shown a variable t in the
atom's place, and the equation t = argument. The cost of t is then the atom's weight, and the
equation's row is its argument.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from jaxpd import functions as fn

_LINEAR = AddExpression, NegExpression, MulExpression, DivExpression, Sum, cp.reshape
"""Through these an atom's entries reach the objective with no constraint."""
_NORMS = cp.norm1, cp.Pnorm
_HUBER = type(cp.huber(0))  # its name differs between CVXPY 1.9 and 1.10
_ENTRYWISE: dict[type, str] = {
    cp.abs: "absolute",
    cp.kl_div: "divergence",
    cp.rel_entr: "relative",
    cp.logistic: "logistic",
}


class Kind(NamedTuple):
    """A function of z − target, given the target, the weights and the atom's setting.

    Attributes:
        piecewise: Whether it is piecewise quadratic with one kink. Only those take interior steps
            beside cones.
        grouped: Whether it couples the entries that have the same setting.
        constant: What the function leaves out of the atom's value.
    """

    function: Callable[[Any, Any, Any], fn.Function]
    piecewise: bool = False
    grouped: bool = False
    constant: Callable[[Any, Any], Any] = lambda weight, setting: 0.0


class _Excess(fn.Piecewise):
    """Σ weight·max(x − cap, 0)."""

    cap: Any
    weight: Any

    _per_entry = ("cap", "weight")
    _nonnegative = ("weight",)

    def _describe(self) -> fn.Pieces:
        return fn.Pieces(self.cap, 0.0, self.weight)


def _excess(cap: Any, weights: Any, _: None) -> fn.Function:
    has_cap = cap != np.inf
    return _Excess(jnp.where(has_cap, cap, 0), has_cap * weights)


def _norms(at: Any, weights: Any, labels: np.ndarray) -> fn.Function:
    return fn.GroupL2(weights[np.unique(labels, return_index=True)[1]], labels).shift(at)


KINDS = {
    "absolute": Kind(lambda at, w, _: fn.AbsoluteError(at, w), True),
    "positive": Kind(_excess, True),
    "norm": Kind(_norms, grouped=True),
    "entropy": Kind(lambda at, w, _: fn.NegativeEntropy(w).shift(at)),
    "divergence": Kind(lambda at, w, q: fn.KullbackLeibler(q, w).shift(at)),
    "relative": Kind(
        lambda at, w, q: (fn.KullbackLeibler(q, w) + fn.Linear(w)).shift(at),
        constant=lambda w, q: -(w * q).sum(),
    ),
    "square": Kind(lambda at, w, _: fn.SquaredError(at, w), True),
    # CVXPY allows a width of zero.
    "huber": Kind(lambda at, w, width: fn.Huber(at, width + 1e-30, 2 * w)),
    "logistic": Kind(lambda at, w, _: fn.Logistic(-1.0, w).shift(at)),
}
"""Where several are functions of one variable, the first keeps it: its zeros are then exact."""


class StandIn(NamedTuple):
    """The variables that equal an atom's argument and, if it has one, its setting."""

    kind: str
    variables: list[Any]


def with_stand_ins(problem: Any, kinds: Collection[str]) -> tuple[Any, list[StandIn]]:
    """A new problem, in whose objective variables stand for the atoms of these kinds."""
    found: list[StandIn] = []
    equations: list[Any] = []
    entries = 0

    def rewritten(expression: Any) -> Any:
        nonlocal entries
        if expression.is_affine():
            return expression
        if isinstance(expression, _LINEAR):
            return expression.copy([rewritten(part) for part in expression.args])
        kind, arguments, value = _read(expression, entries)
        if kind not in kinds or any(part.is_complex() for part in arguments):
            return expression
        if any(setting.variables() for setting in arguments[1:]):
            return expression
        shape = arguments[0].shape if isinstance(expression, _NORMS) else expression.shape
        variables = [cp.Variable(shape) for _ in arguments]
        own = [cp.Zero(part - t) for part, t in zip(arguments, variables, strict=True)]
        if not all(equation.is_dpp() for equation in own):  # an argument is not affine
            return expression
        found.append(StandIn(kind, variables))
        equations.extend(own)
        entries += variables[0].size
        return value(variables[0])

    objective = type(problem.objective)(rewritten(problem.objective.expr))
    return cp.Problem(objective, [*problem.constraints, *equations]), found


def _read(atom: Any, first_label: int) -> tuple[str, list[Any], Callable[[Any], Any]]:
    """The atom's kind or "", that function's arguments, and the atom in terms of its entries."""
    if isinstance(atom, cp.norm1):
        return "absolute", atom.args, lambda t: cp.sum(t, atom.axis, atom.keepdims)
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        numbers = first_label + np.arange(atom.args[0].size).reshape(atom.args[0].shape)
        labels = cp.Constant(0 * numbers + numbers.min(atom.axis, keepdims=True))
        return "norm", [*atom.args, labels], lambda t: cp.sum(t, atom.axis, atom.keepdims)
    if isinstance(atom, cp.entr):
        return "entropy", atom.args, lambda t: -t
    if isinstance(atom, _HUBER):
        return "huber", [*atom.args, atom.M], lambda t: t
    if isinstance(atom, cp.maximum | cp.minimum) and len(atom.args) == 2:
        sign = 1 if isinstance(atom, cp.maximum) else -1
        varying, level = sorted(atom.args, key=lambda part: part.is_constant())
        # Another level would join the objective's constant, and a far one would swamp the rest.
        if isinstance(level, cp.Constant) and level.is_zero():
            return "positive", [sign * varying], lambda t: sign * t
    return _ENTRYWISE.get(type(atom), ""), atom.args, lambda t: t
