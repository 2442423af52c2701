"""What is solved: min f(x) + g(y) subject to Ax + By = b, and two common ways to write it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpd._core.arrays import Numeric, PyTree, as_float, common_dtype
from jaxpd._core.layout import Layout
from jaxpd._core.node import Node, assign, describe, is_built_in, static, walk
from jaxpd._core.pairs import (
    as_numeric_variable,
    is_complex,
    paired,
    spread_over_pairs,
)
from jaxpd.functions import (
    Box,
    Function,
    Linear,
    Quadratic,
    Structured,
    has_complex_data,
    structured,
    with_code_read,
)
from jaxpd.functions import on_pairs as function_on_pairs
from jaxpd.operators import Columnwise, Identity, Operator, as_operator
from jaxpd.operators import on_pairs as operator_on_pairs


class Problem(Node):
    """Minimise f(x) + g(y) subject to A x + B y = b.

    The Lagrangian is f + g + ⟨multiplier, Ax + By − b⟩. If an operator or any data are complex,
    so are x, y and the multiplier, and ⟨u, v⟩ is the real part of Σ conj(u)·v.

    Args:
        f: A convex function of x.
        g: A convex function of y. Without `g` and `B` there is no y.
        A: An operator, or a NumPy, JAX, SciPy-sparse or BCOO matrix.
        B: The same, for y.
        b: The right-hand side, or one number for all of it.

    Examples:
        >>> least_norm = jaxpd.Problem(fn.L1(1.0), A=[[1.0, 2.0]], b=4.0)  # basis pursuit
        >>> print(np.round(jaxpd.solve(least_norm).x, 2))
        [0. 2.]
    """

    f: Function
    g: Function | None
    A: Operator
    B: Operator | None
    b: PyTree
    _y_is_hidden: bool = static()
    """Whether y only stands for Ax, so that its norm does not count."""
    _is_complex: bool = static(default=False)

    def __init__(
        self, f: Function, g: Function | None = None, A: Any = None, B: Any = None, b: PyTree = 0.0
    ) -> None:
        if A is None:
            raise TypeError("Problem needs A; for min f(x) + g(Mx), call composite(f, g, M).")
        if (g is None) != (B is None):
            raise TypeError("g and B go together: give both or neither.")
        A, B = as_operator(A, "A"), None if B is None else as_operator(B, "B")
        b = as_numeric_variable(0.0 if b is None else b, "b")
        _check_fit(f, "f", A.source, f"A {_inputs(A)}")
        if B is not None:
            _check_fit(g, "g", B.source, f"B {_inputs(B)}")
            if B.target != A.target:
                raise ValueError(f"A {_outputs(A)} but B {_outputs(B)}.")
        if Layout.of(b).shape != () and Layout.of(b) != A.target:
            hint = _flatten_hint(b, A.target)
            raise ValueError(f"A {_outputs(A)} but b has shape {Layout.of(b).shape}.{hint}")
        operators = [A] if B is None else [A, B]
        given = has_complex_data((f, g)) or is_complex(b) or any(M.is_complex for M in operators)
        assign(self, f=f, g=g, A=A, B=B, b=b, _y_is_hidden=False, _is_complex=given)
        for name, function, M in zip("fg", (f, g), operators, strict=False):
            if given:
                jax.eval_shape(
                    lambda h, M=M: function_on_pairs(h, M.source), function
                )  # may refuse
            if not is_built_in(function):
                _check_own_function(function, name, M.source, given)
        if not given:
            assign(self, **_with_code_read(self))

    def __repr__(self) -> str:
        if self._y_is_hidden:
            title, parts = "f(x) + g(Mx)", {"f": self.f, "g": self.g, "M": self.A}
        elif self.g is None:
            title, parts = "f(x) subject to Ax = b", {"f": self.f, "A": self.A, "b": self.b}
        else:
            title = "f(x) + g(y) subject to Ax + By = b"
            parts = {name: getattr(self, name) for name in "fgABb"}
        lines = [f"  {name} = {describe(part)}" for name, part in parts.items()]
        return "\n".join([f"Problem: minimise {title}", *lines])


def composite(f: Function, g: Function, M: Any) -> Problem:
    """Minimise f(x) + g(Mx), as the problem with the constraint Mx − y = 0.

    If M is m × n and g has a target of shape (m, k) with k > 1, or is a `Multinomial` of k classes,
    then x has shape (n, k) and M acts on each column.

    Examples:
        >>> median = jaxpd.composite(fn.Zero(), fn.AbsoluteError([1, 2, 90]), np.ones((3, 1)))
        >>> print(np.round(jaxpd.solve(median).x, 2))
        [2.]
    """
    if isinstance(M, Function) and not isinstance(g, Function):
        raise TypeError("composite takes f, g and then M, but its last two arguments are swapped.")
    M = _on_columns(f, g, as_operator(M, "M"))
    _check_fit(f, "f", M.source, f"M {_inputs(M)}")
    _check_fit(g, "g", M.target, f"M {_outputs(M)}")
    return Problem(f, g, M, -Identity(M.target))._replace(_y_is_hidden=True)


def _on_columns(f: Any, g: Any, M: Operator) -> Operator:
    """M, or M on each column of a matrix if that is what the functions' parameters call for."""
    if not (isinstance(f, Function) and isinstance(g, Function)):
        return M
    widths = _widths(g, M.target) or _widths(f, M.source)
    if not widths or (_fits(f, M.source) and _fits(g, M.target)):
        return M
    wide = Columnwise(M, widths[0])
    # Beside a square matrix of parameters, a vector of targets would repeat over the wrong axis.
    is_ambiguous = not _widths(g, M.target) and any(map(jnp.ndim, jax.tree.leaves(g)))
    return M if is_ambiguous and (widths[0],) in M.target.shapes else wide


def _widths(function: Function, layout: Layout) -> list[int]:
    """Each k > 1 for which a parameter has a shape of the layout and a last axis of length k."""
    nodes = [node for node in walk(function) if isinstance(node, Structured)]
    leaves = jax.tree.leaves(function, is_leaf=lambda node: isinstance(node, Operator))
    shapes = [shape for node in nodes for shape in node.matrix_shapes()]
    shapes += [jnp.shape(leaf) for leaf in leaves if not isinstance(leaf, Operator)]
    return [
        shape[-1] for shape in shapes if shape and shape[:-1] in layout.shapes and shape[-1] > 1
    ]


def _fits(function: Function, layout: Layout) -> bool:
    try:
        _check_fit(function, "", layout, "")
        if not is_built_in(function):
            _check_own_function(function, "", layout)
    except (ValueError, TypeError):  # a user's own function fails in JAX's broadcasting
        return False
    return True


def qp(P: Any, q: Numeric, A: Any = None, lower: Numeric = None, upper: Numeric = None) -> Problem:
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper.

    `P=None` is a linear program. Bounds may be infinite, and `None` is no bound. The solution's
    y is Ax, kept within its bounds. Without A, the bounds are on x itself.

    Examples:
        >>> nearest = jaxpd.qp(np.eye(2), [0, -1], [[1, 1]], lower=2, upper=2)
        >>> print(np.round(jaxpd.solve(nearest).x, 2))
        [0.5 1.5]
    """
    q = as_float(q, "q")
    if A is None:
        return _bounded(Linear(q) if P is None else Quadratic(P, q), Box(lower, upper))
    A = as_operator(A, "A")
    if q.shape not in ((), A.source.packed_shape):
        raise ValueError(f"A {_inputs(A)} but q has shape {q.shape}.{_flatten_hint(q, A.source)}")
    f = Linear(q) if P is None else Quadratic(P, q)
    g = Box(lower, upper)
    _check_fit(f, "P", A.source, f"A {_inputs(A)}")
    _check_fit(g, "the bounds", A.target, f"A {_outputs(A)}")
    return composite(f, g, A)


def _bounded(f: Linear | Quadratic, box: Box) -> Problem:
    """`qp` without A, where P, q or a bound gives the variable's shape."""
    if isinstance(f, Quadratic):
        layout = f.P.source
    else:
        layout = Layout.from_shape(f.c.shape or box.lower.shape or box.upper.shape or 1)
    _check_fit(box, "the bounds", layout, f"x has shape {layout.shape}")
    return composite(f, box, Identity(layout))


def is_composite(problem: Problem) -> bool:
    """Whether y only stands for Ax, as in `composite` and `qp`."""
    return problem._y_is_hidden


def layouts(problem: Problem) -> tuple[Layout, ...]:
    """Those of x, and of y if there is one."""
    return tuple(A.source for A in (problem.A, problem.B) if A is not None)


def has_complex_variables(problem: Problem) -> bool:
    return problem._is_complex


def real_form(problem: Problem) -> Problem:
    """A complex problem as a real one, in the variables of `to_pairs`. A real one is unchanged."""
    if not problem._is_complex:
        return problem
    changes: dict[str, Any] = {"_is_complex": False}
    for f, A in ("f", "A"), ("g", "B"):
        if (operator := getattr(problem, A)) is not None:
            changes[f] = function_on_pairs(getattr(problem, f), operator.source)
            changes[A] = operator_on_pairs(operator)
    if not is_composite(problem):
        rows = problem.A.target
        b = rows.pack(problem.b) if Layout.of(problem.b) == rows else problem.b
        changes["b"] = paired(rows).unpack(spread_over_pairs(b, rows))
    real = problem._replace(**changes)
    return real._replace(**_with_code_read(real))


def _with_code_read(problem: Problem) -> dict[str, Function]:
    """f and g, with nothing hidden in the code of a user's."""
    blocks = zip("fg", filter(None, (problem.f, problem.g)), layouts(problem), strict=False)
    return {name: with_code_read(h, layout, common_dtype(problem)) for name, h, layout in blocks}


def check_problem(problem: Problem, name: str = "problem") -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{name} must come from Problem, composite or qp, not be a {type(problem).__name__}."
        )


def _check_fit(function: Any, name: str, layout: Layout, fact: str) -> None:
    if not isinstance(function, Function):
        cure = "Wrap a differentiable callable in functions.Smooth."
        if function is None or isinstance(function, type):
            cure = "Call a class to make one, and write functions.Zero() for none."
        raise TypeError(
            f"{name} must be a jaxpd function such as functions.L1(0.1), not {function!r:.60}. "
            + cure
        )
    try:
        structured(function, layout)
    except ValueError as misfit:
        raise ValueError(f"{fact} but {misfit}.{_flatten_hint(function, layout)}") from None


def _flatten_hint(parameters: PyTree, layout: Layout) -> str:
    shapes = map(jnp.shape, jax.tree.leaves(parameters))
    is_column = layout.is_array and (*layout.shape, 1) in shapes
    return " Flatten a column with np.ravel." if is_column else ""


def _check_own_function(function: Any, name: str, layout: Layout, is_complex: bool = False) -> None:
    """A user's function has no shape rules of its own, so a stray broadcast would pass."""
    dtype = common_dtype(function)
    variable = layout.abstract(np.result_type(dtype, np.complex64) if is_complex else dtype)
    value, prox = jax.eval_shape(lambda x: (function(x), function.prox(x, 1.0)), variable)
    if Layout.of(value).shape != () or Layout.of(prox) != layout:
        raise ValueError(
            f"For a variable of shape {layout.shape}, {name} must give a scalar and a prox of that "
            f"shape, but gives {Layout.of(value).shape} and {Layout.of(prox).shape}."
        )


def _inputs(A: Operator) -> str:
    return _extent(A.source, "has {} columns", "takes shape {}")


def _outputs(A: Operator) -> str:
    return _extent(A.target, "has {} rows", "gives shape {}")


def _extent(layout: Layout, of_vector: str, otherwise: str) -> str:
    if layout.is_array and len(layout.shape) == 1:
        return of_vector.format(layout.size)
    return otherwise.format(layout.shape)
