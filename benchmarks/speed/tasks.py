"""What is solved, and the judge of an answer. Nothing here uses jaxpd or JAX.

A task is a small description, from which any process can make the same `data`. Its `reference`
is slow and is cached. `error` takes an answer and the reference, and must be within `accuracy`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from benchmarks import data
from benchmarks.speed import references


class Task:
    accuracy = 1e-6

    def reference(self):
        """A lower bound on the optimum, proved by duality to be within a tenth of `accuracy`."""
        answer, bound = self.tight_solve()
        gap = self.error(answer, bound)
        if not gap <= self.accuracy / 10:
            raise RuntimeError(f"The reference for {self} has a duality gap of {gap:.1e}.")
        return bound

    def error(self, answer, reference):
        """The largest relative objective error. It is NaN if the answer is not finite."""
        return float(np.max(np.abs(self.objective(np.asarray(answer)) / reference - 1)))

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "data"}


@dataclass(frozen=True)
class Lad(Task):
    """min ‖Mx − b‖₁ + l1‖x‖₁ + l2/2‖x‖², on the paper's data."""

    rows: int
    columns: int
    l1: float = 0.2
    l2: float = 0.0

    @cached_property
    def data(self):
        return data.lad_data(self.rows, self.columns)

    def objective(self, x):
        return references.lad_objective(*self.data, self.l1, self.l2, x)

    def tight_solve(self):
        if self.l2:
            return references.lad_by_first_order(*self.data, self.l1, self.l2, self.accuracy / 100)
        return references.lad_by_interior_point(*self.data, self.l1)

    def grown(self, factor):
        return _with_longer_sides(self, factor)


@dataclass(frozen=True)
class Median(Lad):
    """Median regression: no penalty, and many more rows than columns."""

    l1: float = 0.0

    @cached_property
    def data(self):
        return data.tall_data(self.rows, self.columns)

    def grown(self, factor):
        return replace(self, rows=self.rows * factor)


@dataclass(frozen=True)
class Randhie(Median):
    """Median regression on the first rows of `randhie`."""

    @cached_property
    def data(self):
        features, visits = data.randhie()
        return features[: self.rows, : self.columns].copy(), visits[: self.rows]


@dataclass(frozen=True)
class SparseLad(Lad):
    """A LAD-lasso with a sparse matrix."""

    nonzeros: int = 10**6
    accuracy = 1e-4

    @cached_property
    def data(self):
        return data.sparse_lad_data(self.rows, self.columns, self.nonzeros)

    def tight_solve(self):
        return references.lad_by_first_order(*self.data, self.l1, self.l2, self.accuracy / 40)


@dataclass(frozen=True)
class LadPath(Task):
    """LAD-lassos with `count` penalties from 1 down to 0.02. An answer has a row for each."""

    rows: int
    columns: int
    count: int

    @cached_property
    def data(self):
        return data.lad_data(self.rows, self.columns)

    @property
    def penalties(self):
        return np.geomspace(1, 0.02, self.count)

    def objective(self, path):
        pairs = zip(self.penalties, path, strict=True)
        return np.array([references.lad_objective(*self.data, l1, 0, x) for l1, x in pairs])

    def tight_solve(self):
        solves = [references.lad_by_interior_point(*self.data, l1) for l1 in self.penalties]
        return tuple(map(np.array, zip(*solves, strict=True)))


@dataclass(frozen=True)
class Lasso(Task):
    """min ½‖Mx − b‖² + l1‖x‖₁, with l1 a tenth of the least that makes x zero."""

    rows: int
    columns: int

    @cached_property
    def data(self):
        M, b = data.lad_data(self.rows, self.columns)
        return M, b, np.abs(b @ M).max() / 10

    def objective(self, x):
        M, b, l1 = self.data
        return np.sum((M @ x - b) ** 2) / 2 + l1 * np.abs(x).sum()

    def tight_solve(self):
        return references.lasso(*self.data)

    def grown(self, factor):
        return _with_longer_sides(self, factor)


@dataclass(frozen=True)
class Denoising(Task):
    """min ½‖x − image‖² + weight · the isotropic total variation of x."""

    side: int
    weight: float = 0.1
    accuracy = 1e-4

    @cached_property
    def data(self):
        return data.noisy_photograph(self.side)

    def objective(self, x):
        return references.denoising_objective(self.data, self.weight, x)

    def tight_solve(self):
        return references.denoising(self.data, self.weight, self.accuracy / 10)

    def grown(self, factor):
        return replace(self, side=round(self.side * factor**0.5))


@dataclass(frozen=True)
class QpBatch(Task):
    """QPs with Gx ≤ h. An answer is x, and the gradients of the sum of x in q and in h."""

    count: int
    variables: int = 20
    constraints: int = 40

    @cached_property
    def data(self):
        return data.qp_batch(self.count, self.variables, self.constraints)

    def objective(self, x):
        P, q, _, _ = self.data
        return np.einsum("bi,bij,bj->b", x, P, x) / 2 + np.sum(q * x, axis=1)

    def reference(self):
        """Each problem's x and gradients, side by side."""
        return np.array([references.qp_with_gradients(*qp) for qp in zip(*self.data, strict=True)])

    def error(self, answer, reference):
        """The worst objective error or violation; infinite if the gradients are wrong."""
        _, _, G, h = self.data
        x, gradients = np.asarray(answer[0]), np.hstack(answer[1:])
        best_x, true_gradients = np.hsplit(reference, [self.variables])
        optimum = self.objective(best_x)
        objective_error = np.abs(self.objective(x) - optimum) / np.maximum(1, np.abs(optimum))
        violation = (np.einsum("bij,bj->bi", G, x) - h).max(axis=1) / np.abs(h).max(axis=1)
        # The gradient jumps where a constraint is about to turn active, so a few may differ.
        distance = np.linalg.norm(gradients - true_gradients, axis=1)
        agree = distance <= 1e-2 * np.linalg.norm(true_gradients, axis=1)
        if agree.mean() < 0.95 or not np.isfinite(gradients).all():
            return np.inf
        return float(np.max([objective_error, violation]))

    def grown(self, factor):
        return replace(self, count=self.count * factor)


def _with_longer_sides(task, factor):
    rows, columns = (round(side * factor**0.5) for side in (task.rows, task.columns))
    return replace(task, rows=rows, columns=columns)
