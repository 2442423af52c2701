"""Minimising a weighted loss plus an elastic net over a `Design`: once, or for a whole grid."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

import jaxpd
from jaxpd._drivers.diagnosis import quietly
from jaxpd.functions import Box, ElasticNet, Function
from jaxpd.operators import Dense, Operator, Sparse
from jaxpd.sklearn._design import Design

TIGHT_TOL, LOOSE_TOL = 1e-10, 1e-4
"""With a factorisation in float64 the last digits cost little. Otherwise, most of the time."""


class Settings(NamedTuple):
    """The options of a solve. `None` leaves one to its default."""

    tol: float | None
    max_steps: int | None
    progress: bool


class Fits(NamedTuple):
    """The leading axes of each field run over the fits.

    Attributes:
        coef: Along its last axis the features, after the classes if there are several.
        error: The largest of the relative residuals and the gap.
    """

    coef: np.ndarray
    intercept: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    error: np.ndarray
    tol: np.ndarray

    def at(self, index: Any) -> "Fits":
        return Fits(*(field[index] for field in self))


class _Model(NamedTuple):
    """What all fits share, on the device. `bounds` is `None` if the coefficients have none."""

    matrix: Operator
    loss: Any
    is_penalised: Array
    bounds: Function | None

    def problem(self, shares: Any, l1: Any, l2: Any) -> jaxpd.Problem:
        penalty: Function = ElasticNet(l1 * self.is_penalised, l2 * self.is_penalised)
        if self.bounds is not None:
            penalty += self.bounds
        return jaxpd.composite(penalty, dataclasses.replace(self.loss, weight=shares), self.matrix)


class Fitter:
    """Minimises Σ weightᵢ·lossᵢ / Σ weightᵢ + l1·‖coef‖₁ + l2/2·‖coef‖², in the design's dtype.

    A loss is given as a function that makes it, so that its arrays get that dtype too.
    """

    def __init__(self, design: Design, positive: bool = False) -> None:
        self.design, self._positive = design, positive
        matrix = design.matrix
        with self._precision():
            self._operator = Sparse(matrix) if scipy.sparse.issparse(matrix) else Dense(matrix)

    def fit(self, loss: Any, weight: np.ndarray, l1: float, l2: float, at: Settings) -> Fits:
        """One fit."""
        with self._precision():
            problem = self._model(loss()).problem(self._shares(weight), l1, l2)
            tol = _tolerance(problem, self.design.dtype, at.tol)
            # The estimator words its own warning, in scikit-learn's terms.
            solution = quietly(jaxpd.solve, problem, tol=tol, max_steps=at.max_steps)
        return self._fits(_report(jax.device_get(solution)), tol, ())

    def sweep(self, loss: Any, weights: list[np.ndarray], l1: Any, l2: Any, at: Settings) -> Fits:
        """The fits under each set of weights at each penalty, as one call over the one matrix.

        The first axis of `l1` and `l2` broadcasts against the weights. The others are the grid's.
        """
        folds = np.arange(len(weights), dtype=np.int32).reshape(-1, *[1] * (np.ndim(l1) - 1))
        grid = np.broadcast_arrays(folds, *np.asarray([l1, l2], self.design.dtype))
        shares, values = np.stack(list(map(self._shares, weights))), [a.ravel() for a in grid]
        with self._precision():
            report, tol = jax.device_get(_sweep(self._model(loss()), shares, values, *at))
        jax.effects_barrier()
        return self._fits(report, tol, grid[0].shape)

    def _precision(self) -> Any:
        return jax.enable_x64(self.design.dtype == np.float64)

    def _model(self, loss: Any) -> _Model:
        is_penalised: Any = self.design.is_feature.astype(self.design.dtype)
        if hasattr(loss, "classes"):
            is_penalised = is_penalised[:, None]
        lower = np.where(is_penalised, 0, -np.inf).astype(self.design.dtype)
        bounds = Box(lower, np.inf) if self._positive else None
        return _Model(self._operator, loss, is_penalised, bounds)

    def _shares(self, weight: np.ndarray) -> np.ndarray:
        return self.design.column(weight / weight.sum())

    def _fits(self, report: tuple[Any, ...], tol: Any, shape: tuple[int, ...]) -> Fits:
        x, status, steps, error = (
            np.reshape(part, shape + part.shape[bool(shape) :]) for part in report
        )
        coef, intercept = self.design.coefficients(np.moveaxis(x, len(shape), -1))
        return Fits(coef, intercept, status, steps, error, np.full(shape, tol))


@partial(jax.jit, static_argnames="progress")
def _sweep(
    model: _Model, shares: Array, values: list[Array], tol: Any, max_steps: Any, progress: bool
) -> tuple[tuple[Array, ...], Any]:
    """Under `jit` a failure gives no warning, and no fit's vectors as long as y are kept."""

    def problem(value: list[Array]) -> jaxpd.Problem:
        fold, l1, l2 = value
        return model.problem(shares[fold], l1, l2)

    tol = _tolerance(problem([value[0] for value in values]), shares.dtype, tol)
    solutions = jaxpd.sweep(problem, values, tol=tol, max_steps=max_steps, progress=progress)
    return _report(solutions, jnp), tol


def _tolerance(problem: jaxpd.Problem, dtype: Any, tol: Any) -> Any:
    if tol is not None:
        return tol
    return TIGHT_TOL if dtype == np.float64 and jaxpd.explain(problem).factorises else LOOSE_TOL


def _report(solution: jaxpd.Solution, xp: Any = np) -> tuple[Any, ...]:
    errors = xp.stack([solution.primal_residual, solution.dual_residual, solution.gap])
    return solution.x, solution.status, solution.steps, errors.max(axis=0)
