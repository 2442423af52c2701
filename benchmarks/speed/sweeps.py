"""Sweeps over one matrix, and problems that a working set suits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, xlogy

from benchmarks import data
from benchmarks.speed import references
from benchmarks.speed.contender import Contender, Outcome, compiled, half_decades
from benchmarks.speed.targets import Row, Target, speed_up
from benchmarks.speed.tasks import Task


@dataclass(frozen=True)
class Family(Task):
    """`count` problems on one matrix, one for each of `values`. An answer has a row for each."""

    rows: int
    columns: int
    count: int

    def objective(self, answer):
        return np.array([self.member_objective(*p) for p in zip(self.values, answer, strict=True)])

    def tight_solve(self):
        return tuple(map(np.array, zip(*map(self.member_solve, self.values), strict=True)))


@dataclass(frozen=True)
class Penalties(Family):
    """min ½‖Mx − b‖² + λ(‖x‖₁ + ridge/2‖x‖²), with λ from where x is zero to `least` of that."""

    least: float = 1e-3
    ridge: float = 0.0

    @cached_property
    def data(self):
        return data.lad_data(self.rows, self.columns)

    @property
    def values(self):
        M, b = self.data
        return np.abs(b @ M).max() * np.geomspace(1, self.least, self.count)

    def member_objective(self, penalty, x):
        return _squares_objective(*self.data, penalty, self.ridge * penalty, x)

    def tight_solve(self):
        (M, b), path, bounds = self.data, [], []
        for l1, x in zip(self.values, _sklearn_path(self, "", 1e-4)(), strict=True):
            path.append(_polished(M, lambda y: (y - b, np.ones_like(y)), l1, self.ridge * l1, x))
            bounds.append(_squares_bound(M, b, l1, self.ridge * l1, path[-1]))
        return np.array(path), np.array(bounds)

    def problem(self, jaxpd, fn, M, b, penalty):
        f = fn.ElasticNet(penalty, self.ridge * penalty) if self.ridge else fn.L1(penalty)
        return jaxpd.composite(f, fn.SquaredError(b), M)


@dataclass(frozen=True)
class Targets(Family):
    """Lassos with one penalty and `count` targets."""

    @cached_property
    def data(self):
        return (data.lad_data(self.rows, self.columns)[0],)

    @cached_property
    def values(self):
        rng, shape = np.random.default_rng(1), (self.count, self.columns)
        signal = rng.standard_normal(shape) * (rng.random(shape) < 0.1) @ self.data[0].T
        return signal + 0.1 * rng.standard_normal(signal.shape)

    @property
    def penalty(self):
        return 0.05 * self.rows / self.columns

    def member_objective(self, b, x):
        return _squares_objective(*self.data, b, self.penalty, 0, x)

    def member_solve(self, b):
        return references.lasso(*self.data, b, self.penalty)

    def problem(self, jaxpd, fn, M, b):
        return jaxpd.composite(fn.L1(self.penalty), fn.SquaredError(b), M)


@dataclass(frozen=True)
class RidgeLogistic(Family):
    """Logistic regression with λ/2‖x‖², for λ from 100 down to 0.01."""

    @cached_property
    def data(self):
        return _labelled(self.rows, self.columns)

    @property
    def values(self):
        return np.geomspace(100, 0.01, self.count)

    def member_objective(self, penalty, x):
        return _logistic_loss(*self.data, x) + penalty / 2 * x @ x

    def member_solve(self, penalty):
        from sklearn.linear_model import LogisticRegression

        M, labels = self.data
        options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-12}
        x = LogisticRegression(C=1 / penalty, **options).fit(M, labels).coef_[0]
        shares = expit(-labels * (M @ x))
        return x, _entropy(shares) - np.sum((labels * shares @ M) ** 2) / (2 * penalty)

    def problem(self, jaxpd, fn, M, labels, penalty):
        return jaxpd.composite(fn.SquaredL2(penalty), fn.Logistic(labels), M)


@dataclass(frozen=True)
class SparseLogistic(Family):
    """Logistic regression with λ‖x‖₁, for λ a tenth of the least that makes x zero."""

    count: int = 1

    @cached_property
    def data(self):
        return _labelled(self.rows, self.columns)

    @cached_property
    def values(self):
        M, labels = self.data
        return np.array([np.abs(labels @ M).max() / 20])

    def member_objective(self, penalty, x):
        return _logistic_loss(*self.data, x) + penalty * np.abs(x).sum()

    def member_solve(self, penalty):
        (M, labels), (x,) = self.data, _sklearn_sparse_logistic(self, "liblinear", 1e-4)()

        def derivatives(y):
            shares = expit(-labels * y)
            return -labels * shares, shares * (1 - shares)

        x = _polished(M, derivatives, penalty, 0, x)
        shares = expit(-labels * (M @ x))
        return x, _entropy(shares / max(1, np.abs(labels * shares @ M).max() / penalty))

    def problem(self, jaxpd, fn, M, labels, penalty):
        return jaxpd.composite(fn.L1(penalty), fn.Logistic(labels), M)


@dataclass(frozen=True)
class Quantiles(Family):
    """Quantile regressions without a penalty, for quantiles from 0.05 to 0.95."""

    @cached_property
    def data(self):
        return data.tall_data(self.rows, self.columns)

    @property
    def values(self):
        return np.linspace(0.05, 0.95, self.count)

    def member_objective(self, quantile, x):
        residual = self.data[1] - self.data[0] @ x
        return np.maximum(quantile * residual, (quantile - 1) * residual).sum()

    def member_solve(self, quantile):
        from scipy.optimize import linprog

        M, b = self.data
        dual = linprog(-b, A_eq=M.T, b_eq=np.zeros(self.columns), bounds=(quantile - 1, quantile))
        return -dual.eqlin.marginals, -dual.fun

    def problem(self, jaxpd, fn, M, b, quantile):
        return jaxpd.composite(fn.Zero(), fn.Pinball(b, quantile), M)


@dataclass(frozen=True)
class LadLassos(Family):
    """‖Mx − b‖₁ + λ‖x‖₁ on the paper's data, for λ from 1 down to 0.02."""

    @cached_property
    def data(self):
        return data.lad_data(self.rows, self.columns)

    @property
    def values(self):
        return np.geomspace(1, 0.02, self.count)

    def member_objective(self, penalty, x):
        return references.lad_objective(*self.data, penalty, 0, x)

    def member_solve(self, penalty):
        return references.lad_by_interior_point(*self.data, penalty)

    def problem(self, jaxpd, fn, M, b, penalty):
        return jaxpd.composite(fn.L1(penalty), fn.AbsoluteError(b), M)


def _labelled(rows, columns):
    M, b = data.lad_data(rows, columns)
    return M, np.where(b + b.std() / 2 * np.random.default_rng(1).logistic(size=rows) > 0, 1.0, -1)


def _polished(M, derivatives, l1, l2, x):
    """Newton steps on the support of a rough x, which mend the support as they go."""
    x = x.copy()
    for _ in range(50):
        slopes, curvatures = derivatives(M @ x)
        gradient = slopes @ M + l2 * x
        signs = np.where(x != 0, np.sign(x), -np.sign(gradient) * (np.abs(gradient) > l1))
        used = np.flatnonzero(signs)
        residual, columns = gradient[used] + l1 * signs[used], M[:, used]
        if np.abs(residual).max(initial=0) <= 1e-10 * l1:
            break
        hessian = columns.T * curvatures @ columns + l2 * np.eye(len(used))
        x[used] -= np.linalg.solve(hessian, residual)
        x[x * signs < 0] = 0
    return x


def _squares_objective(M, b, l1, l2, x):
    return np.sum((M @ x - b) ** 2) / 2 + l1 * np.abs(x).sum() + l2 / 2 * x @ x


def _squares_bound(M, b, l1, l2, x):
    """The dual objective at the residual of x, once that has been made feasible."""
    u = b - M @ x
    if l2:
        return b @ u - u @ u / 2 - np.sum(np.maximum(np.abs(u @ M) - l1, 0) ** 2) / (2 * l2)
    u /= max(1, np.abs(u @ M).max() / l1)
    return b @ u - u @ u / 2


def _logistic_loss(M, labels, x):
    return np.logaddexp(0, -labels * (M @ x)).sum()


def _entropy(shares):
    return -np.sum(xlogy(shares, shares) + xlogy(1 - shares, 1 - shares))


def _ours(task, form, _):
    """From NumPy data to a NumPy answer, by the driver that `form` names."""
    import jax

    import jaxpd
    from jaxpd import functions as fn

    def answer(solution):
        return solution.x, solution.converged

    def fit(*arguments):
        return answer(jaxpd.solve(task.problem(jaxpd, fn, *arguments)))

    def along(value):
        return task.problem(jaxpd, fn, *task.data, value)

    def loop():
        shared = jax.device_put(task.data)
        return zip(*(one(*shared, value) for value in task.values), strict=True)

    values, one = task.values, jax.jit(fit)
    if form == "vmap":
        run = compiled(jax.vmap(fit, (None,) * len(task.data) + (0,)), *task.data, values)
    else:
        run = {
            "loop": loop,
            "path": lambda: answer(jaxpd.path(along, values)),
            "solve": lambda: zip(fit(*task.data, values[0]), strict=True),
        }[form]

    def call():
        x, converged = map(np.asarray, run())
        return Outcome(x, converged=bool(converged.all()))

    return call


def _sklearn_path(task, _, tol):
    """Its path is warm-started, and works from the Gram matrix of a tall M."""
    from sklearn.linear_model import enet_path

    M, b = np.asfortranarray(task.data[0]), task.data[1]
    options = {"l1_ratio": 1 / (1 + task.ridge), "tol": tol, "max_iter": 10**5, "copy_X": False}
    alphas = task.values * (1 + task.ridge) / task.rows
    return lambda: enet_path(M, b, alphas=alphas, **options)[1].T


def _sklearn_targets(task, form, tol):
    from sklearn.linear_model import Lasso

    M, targets = np.asfortranarray(task.data[0]), task.values.T
    options = {"fit_intercept": False, "precompute": form == "Gram", "copy_X": False}
    model = Lasso(task.penalty / task.rows, tol=tol, **options)
    return lambda: model.fit(M, targets).coef_


def _sklearn_ridge_logistic(task, form, tol):
    from sklearn.linear_model import LogisticRegression

    def call():
        options = {"fit_intercept": False, "warm_start": True, "max_iter": 10**4}
        model = LogisticRegression(solver=form, tol=tol, **options)
        return [model.set_params(C=1 / p).fit(*task.data).coef_[0].copy() for p in task.values]

    return call


def _sklearn_sparse_logistic(task, form, tol):
    from sklearn.linear_model import LogisticRegression

    options = {"l1_ratio": 1, "fit_intercept": False, "max_iter": 10**4, "random_state": 0}
    model = LogisticRegression(C=1 / task.values[0], solver=form, tol=tol, **options)
    return lambda: model.fit(*task.data).coef_


def _skglm_path(task, _, tol):
    from skglm import Lasso

    M, b, alphas = np.asfortranarray(task.data[0]), task.data[1], task.values / task.rows
    model = Lasso(fit_intercept=False, tol=tol * alphas[-1], max_iter=1000)
    model.path(np.asfortranarray(M[:, :50]), b, alphas[-2:])  # Numba compiles here
    return lambda: model.path(M, b, alphas)[1].T


def _skglm_sparse_logistic(task, _, tol):
    from skglm import SparseLogisticRegression

    M, labels, alpha = np.asfortranarray(task.data[0]), task.data[1], task.values[0] / task.rows
    model = SparseLogisticRegression(alpha, fit_intercept=False, tol=tol * alpha, max_iter=1000)
    model.fit(np.asfortranarray(M[:, :50]), labels)  # Numba compiles here
    return lambda: model.fit(M, labels).coef_


VMAP, PATH, SOLVE = (
    Contender("jaxpd", "jaxpd", _ours, (form,), uses_jax=True) for form in ("vmap", "path", "solve")
)
LOOP = VMAP._replace(name="a loop of solves", forms=("loop",))

SKLEARN_PATH = Contender("scikit-learn", "scikit-learn", _sklearn_path, ladder=half_decades(2, 9))
SKLEARN_TARGETS = SKLEARN_PATH._replace(prepare=_sklearn_targets, forms=("Gram", "columns"))
SKLEARN_RIDGE_LOGISTIC = SKLEARN_PATH._replace(
    prepare=_sklearn_ridge_logistic, forms=("lbfgs", "newton-cholesky")
)
SKLEARN_SPARSE_LOGISTIC = SKLEARN_PATH._replace(
    prepare=_sklearn_sparse_logistic, forms=("liblinear",)
)
SKGLM_PATH = Contender("skglm", "skglm", _skglm_path, ladder=half_decades(1, 8))
SKGLM_SPARSE_LOGISTIC = SKGLM_PATH._replace(prepare=_skglm_sparse_logistic)


def rows(quick=False):
    """These rows by name. `quick` makes them tiny, to try the benchmark itself."""

    def cut(*sizes):
        return [size // 10 if quick else size for size in sizes]

    tall, wide = cut(2000, 100, 64), cut(1000, 10_000)
    logistic = RidgeLogistic(*cut(2000, 100, 32))
    return {
        "vmap-lasso": _batch("lassos", Penalties(*tall), SKLEARN_PATH, 1),
        "vmap-elastic": _batch("elastic nets", Penalties(*tall, ridge=1.0), SKLEARN_PATH, 1),
        "vmap-targets": _batch("targets of a lasso", Targets(*tall), SKLEARN_TARGETS, 1),
        "vmap-logistic": _batch("ridge logistic fits", logistic, SKLEARN_RIDGE_LOGISTIC, 1.5),
        "vmap-quantiles": _batch("quantiles", Quantiles(*cut(5000, 21, 32))),
        "vmap-lad": _batch("LAD-lassos", LadLassos(*cut(300, 3000, 32))),
        "lasso-path": _race(
            "Path of lassos", Penalties(*wide, *cut(50), 0.1), PATH, [SKGLM_PATH, SKLEARN_PATH]
        ),
        "sparse-logistic": _race(
            "ℓ₁ logistic regression",
            SparseLogistic(*wide),
            SOLVE,
            [SKGLM_SPARSE_LOGISTIC, SKLEARN_SPARSE_LOGISTIC],
        ),
    }


def _batch(members, task, peer=None, bound=None):
    title = f"{task.count} {members} under `vmap`, {task.rows:,} × {task.columns:,}"
    over_loop = Target("speed-up over a loop of jitted solves", (LOOP.name,), VMAP.name, 1)
    row = Row(title, [(task, VMAP), (task, LOOP)], [over_loop])
    if peer is not None:
        row.entries.append((task, peer))
        row.targets.insert(0, speed_up([peer], bound))
    return row


def _race(title, task, own, peers):
    entries = [(task, contender) for contender in (own, *peers)]
    return Row(f"{title}, {task.rows:,} × {task.columns:,}", entries, [speed_up(peers, 1)])
