"""CVXPY models as layers: a batch of solutions with gradients, beside cvxpylayers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from benchmarks.speed import tasks
from benchmarks.speed.contender import Contender, Outcome, compiled, decades
from benchmarks.speed.targets import Row, speed_up


@dataclass(frozen=True)
class QpModel(tasks.QpBatch):
    """The batch of QPs, with every matrix and vector a parameter."""

    differentiated = (1, 3)

    @property
    def values(self):
        P, q, G, h = self.data
        return np.linalg.cholesky(P).mT, q, G, h

    def model(self):
        import cvxpy as cp

        root, q, G, h = parameters = [cp.Parameter(array.shape[1:]) for array in self.data]
        x = cp.Variable(self.variables)
        objective = cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x)
        return cp.Problem(objective, [G @ x <= h]), parameters, [x]

    @property
    def probe(self):
        return np.ones(self.variables)


@dataclass(frozen=True)
class CappedSoftmax(tasks.Task):
    """max ⟨scores, x⟩ − Σ x log x with Σ x = 1 and x ≤ cap. An answer is x and a gradient."""

    count: int
    variables: int = 20
    cap: float = 0.15

    accuracy = 1e-4
    differentiated = (0,)

    @cached_property
    def data(self):
        return np.random.default_rng(0).normal(size=(self.count, self.variables))

    @property
    def values(self):
        return (self.data,)

    def model(self):
        import cvxpy as cp

        x, scores = cp.Variable(self.variables), cp.Parameter(self.variables)
        objective = cp.Maximize(scores @ x + cp.sum(cp.entr(x)))
        return cp.Problem(objective, [cp.sum(x) == 1, x <= self.cap]), [scores], [x]

    @property
    def probe(self):
        return np.cos(np.arange(self.variables))

    def reference(self):
        """x is min(cap, exp(scores − level)), and its entries below the cap are a softmax."""

        def solved(scores):
            def shares(level):
                return np.minimum(self.cap, np.exp(scores - level))

            x = shares(brentq(lambda level: shares(level).sum() - 1, -50, 50, xtol=1e-14))
            free = np.where(x < self.cap, x, 0)
            return np.r_[x, free * (self.probe - free @ self.probe / free.sum())]

        return np.array([solved(scores) for scores in self.data])

    def error(self, answer, reference):
        """The largest error in x; infinite if the gradients are wrong."""
        x, gradients = np.hsplit(reference, 2)
        distance = np.linalg.norm(answer[1] - gradients, axis=1)
        agree = distance <= 1e-2 * np.linalg.norm(gradients, axis=1)
        return float(np.abs(answer[0] - x).max()) if agree.mean() >= 0.95 else np.inf


def _ours(task, *_):
    import jax

    from jaxpd.cvxpy import Layer

    layer = Layer(*task.model())

    def total(*values):
        result = layer.solve(*values)
        return result.variables[0] @ task.probe, (result.variables[0], result.converged)

    run = compiled(jax.vmap(jax.grad(total, task.differentiated, has_aux=True)), *task.values)

    def call():
        gradients, (x, converged) = run()
        return Outcome((x, *gradients), converged=converged.all())

    return call


def _with_gradients(task, layer, options):
    import jax

    def total(*values):
        (x,) = layer(*values, solver_args=options)
        return (x @ task.probe).sum(), x

    def answer(*values):
        gradients, x = jax.grad(total, task.differentiated, has_aux=True)(*values)
        return x, *gradients

    return answer


def _diffcp(task, form, tol):
    import jax
    from cvxpylayers.jax import CvxpyLayer

    names = ("eps",) if form == "SCS" else ("tol_feas", "tol_gap_abs", "tol_gap_rel")
    options = {"solve_method": form, "mode": "dense", **dict.fromkeys(names, tol)}
    answer = _with_gradients(task, CvxpyLayer(*task.model()), options)
    values = jax.device_put(task.values)
    return lambda: jax.device_get(answer(*values))


def _moreau(task, _, tol):
    from cvxpylayers.jax import CvxpyLayer

    settings = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), tol)
    layer = CvxpyLayer(*task.model(), solver="MOREAU", solver_args={"ipm_settings": settings})
    run = compiled(_with_gradients(task, layer, None), *task.values)
    run.layer = layer  # the compiled program holds its solver only weakly
    return run


OURS = Contender("jaxpd", "jaxpd", _ours, uses_jax=True)
DIFFCP = Contender(
    "cvxpylayers with diffcp", "cvxpylayers", _diffcp, ("Clarabel", "SCS"), decades(5, 10), True
)
MOREAU = Contender(
    "cvxpylayers with Moreau", "moreau", _moreau, ladder=decades(5, 10), uses_jax=True
)


def rows(quick=False):
    """Every row by name. `quick` makes them tiny."""
    count = 8 if quick else 256
    qps, softmax = QpModel(count), CappedSoftmax(count)
    titles = {
        "layer-qp": (qps, f"QPs of {qps.constraints} × {qps.variables}"),
        "layer-entropy": (softmax, f"capped softmaxes of {softmax.variables} scores"),
    }
    return {
        name: Row(
            f"`Layer` on {count} {title}, with gradients",
            [(task, contender) for contender in (OURS, DIFFCP, MOREAU)],
            [speed_up([DIFFCP], 5), speed_up([MOREAU], 1)],
        )
        for name, (task, title) in titles.items()
    }
