"""The exact argmin, by the cheapest means that the structure allows."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpd._core import lapack
from jaxpd._core.arrays import like, matmul
from jaxpd._core.sharding import may_be_spread
from jaxpd._linalg.choice import choose_sparse, dense_cost
from jaxpd._linalg.dense import DenseCholesky
from jaxpd._linalg.gram import columns, in_panels, stored, times
from jaxpd._linalg.iterative import ConjugateGradients
from jaxpd._linalg.protocol import LinearSolver
from jaxpd._packed import Packed, Point
from jaxpd._subproblems.protocol import Subproblem, SubproblemSolver
from jaxpd._subproblems.semismooth import Semismooth
from jaxpd._subproblems.spaces import spaces
from jaxpd._subproblems.structure import newton_structure
from jaxpd.operators import Operator, rely_on_patterns

MAX_FACTOR_SIZE = 4000
"""The side of the largest dense matrix that is ever factorised."""
T = TypeVar("T")
Eigenpairs = dict[str, Array]
"""An eigendecomposition, or an empty dictionary where none helps."""


def decompose(problem: Packed) -> Eigenpairs:
    """The one eigendecomposition that serves every θ, if there is one."""
    kind = _structure(problem)
    if kind == "newton":
        _linear_solver(problem)  # a problem that is too large is refused before any step
    if kind not in ("spectrum of P", "spectrum of A"):
        return {}
    (f,), (A,), (x,) = problem.functions, problem.operators, problem.zeros()
    if kind == "spectrum of P":
        matrix = _known(f.constant_hessian(x)).to_dense(x.dtype)
    elif may_be_spread(A):
        K = stored(A.T if _is_wide(A) else A, x.dtype)
        matrix = in_panels(lambda numbers: times(columns(K, numbers, x.dtype), K), K.source.size)
    else:
        rows = A.to_dense(x.dtype)
        matrix = matmul(rows, rows.T) if _is_wide(A) else matmul(rows.T, rows)
    values, vectors = lapack.eigh(jax.lax.stop_gradient(matrix))
    return {"values": jnp.maximum(values, 0), "vectors": vectors}


def exact_solver(problem: Packed, spectrum: Eigenpairs) -> SubproblemSolver:
    """For subproblems with scalar ρ and θ. `spectrum` is from `decompose`."""
    kind = _structure(problem)
    if kind != "newton":
        return ClosedForm(kind, spectrum)
    return Semismooth.of(problem, spaces(problem)[0].block, _linear_solver(problem))


def _linear_solver(problem: Packed) -> LinearSolver:
    """A step may be traced into any program, so a sparse factor stays inside it."""
    space, other = spaces(problem)[0], max(problem.b.size, *(x.size for x in problem.zeros()))
    fits = space.size <= MAX_FACTOR_SIZE
    is_dense = fits and all(A.can_be_factorised for A in problem.operators)
    rival = dense_cost(space.size, other) if is_dense else math.inf
    sparse = choose_sparse(*newton_structure(problem, space.block), None, True, rival, False)
    if not isinstance(sparse, str):
        rely_on_patterns(problem)
        return sparse.solver
    if not fits:
        raise ValueError(
            f"An exact step would factorise a {space.size} × {space.size} matrix, and the limit is "
            f"{MAX_FACTOR_SIZE} if it is dense. Use Linearized, or call solve without a method."
        )
    return DenseCholesky() if is_dense else ConjugateGradients()


class ClosedForm(NamedTuple):
    """One block's argmin as one prox, or as one linear solve."""

    kind: str
    spectrum: Eigenpairs

    def solve(self, sub: Subproblem) -> Point:
        ((f, A, x, rho, linear),) = sub.parts
        force = linear - A.apply_adjoint(sub.multiplier + sub.theta * sub.offset)
        if self.kind == "prox":
            stiffness = rho + sub.theta * like(A.gram_diagonal(), x)
            position = f.prox_in_metric(x + force / stiffness, 1 / stiffness)
        else:
            position = x + _solve_quadratic(sub, force - jax.grad(f)(x), self.kind, self.spectrum)
        return Point((position,), sub.multiplier + sub.theta * (sub.offset + A.apply(position - x)))


def _structure(problem: Packed) -> str:
    if len(problem.functions) == 1:
        (f,), (A,), (x,) = problem.functions, problem.operators, problem.zeros()
        gram, hessian, one = A.gram_diagonal(), f.constant_hessian(x), jnp.ones((), x.dtype)
        if gram is not None and not gram.ndim and hessian is not None and not f.entrywise:
            return "spectrum of P" if x.size <= MAX_FACTOR_SIZE else "prox"
        if gram is not None and (f.entrywise or not gram.ndim):
            return "prox"
        curvature = None if hessian is None else hessian.diagonal()
        if curvature is not None and not curvature.ndim:
            if jax.eval_shape(A.solve_gram, one, one, x) is not None:
                return "transform"
            if A.can_be_dense and min(x.size, problem.b.size) <= MAX_FACTOR_SIZE:
                return "spectrum of A"
    return "newton"


def _solve_quadratic(sub: Subproblem, rhs: Array, kind: str, spectrum: Eigenpairs) -> Array:
    """(∇²f + ρ + θAᵀA)⁻¹ rhs."""
    ((f, A, x, rho, _),) = sub.parts
    hessian, theta = _known(f.constant_hessian(x)), sub.theta

    def shifted_inverse(shift: Array, scale: Array | float, v: Array) -> Array:
        vectors = spectrum["vectors"]
        scaled = matmul(v.ravel(), vectors) / (shift + scale * spectrum["values"])
        return matmul(vectors, scaled).reshape(v.shape)

    def inverse(v: Array) -> Array:
        if kind == "spectrum of P":
            return shifted_inverse(rho + theta * like(A.gram_diagonal(), x), 1.0, v)
        shift = rho + like(hessian.diagonal(), x)
        if kind == "transform":
            return _known(A.solve_gram(shift, theta, v))
        if _is_wide(A):
            return (v - theta * A.apply_adjoint(shifted_inverse(shift, theta, A.apply(v)))) / shift
        return shifted_inverse(shift, theta, v)

    def multiply(d: Array) -> Array:
        return hessian.apply(d) + rho * d + theta * A.apply_adjoint(A.apply(d))

    def refined(multiply: Callable[[Array], Array], v: Array) -> Array:
        d = inverse(v)
        return d + inverse(v - multiply(d))

    return jax.lax.custom_linear_solve(multiply, rhs, refined, symmetric=True)


def _is_wide(A: Operator) -> bool:
    return A.target.size < A.source.size


def _known(value: T | None) -> T:
    assert value is not None
    return value
